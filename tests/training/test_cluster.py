"""The same mathematics on any number of devices and processes, which live and stop together."""

import contextlib
import re
import shutil
import signal
import time

import filelock
import jax
import numpy as np
import pytest
from etils import epath

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.databases.database import open_database
from tests.helpers import TINY, read_csv, read_json, small
from tests.training.gradients import of_all_methods
from tests.training.processes import finish, free_port, started, training, wait_for, wait_until

pytestmark = pytest.mark.slow


def test_losses_and_gradients_agree(rated, tmp_path):
    expected = of_all_methods(rated)
    assert (jax.device_count(), len(expected)) == (1, len(TINY) * 3)
    script, address = ["tests.training.gradients", rated], f"127.0.0.1:{free_port()}"
    with started([*script, tmp_path / "4.npz"], 4) as four:
        finish(four)
    pair = [[*script, tmp_path / "2x2.npz", address, 2, index] for index in range(2)]
    with started(pair[0], 2) as first, started(pair[1], 2) as second:
        finish(first), finish(second)
    for layout in ("4", "2x2"):
        found = np.load(tmp_path / f"{layout}.npz")
        assert found["devices"] == 4
        for name, values in expected.items():
            error = np.linalg.norm(found[name] - values) / np.linalg.norm(values)
            assert error < 1e-4, (layout, name)


@contextlib.contextmanager
def two_hosts(words, second=()):
    words = [*words, f"--coordinator=127.0.0.1:{free_port()}", "--num-processes=2", "--process-id"]
    with started([*words, 0], 2) as one, started([*words, 1, *second], 2) as other:
        yield one, other


def test_a_host_dies_and_the_run_resumes(rated, workdir, tmp_path):
    keys = small(rated, splits=2, epochs=20)
    with two_hosts(training(tmp_path, keys | {"checkpoint_seconds": 0})) as (first, second):
        wait_for(second, tmp_path, "split_0/checkpoints/3")
        second.kill()
        died = time.monotonic()
        first.join(120)
        assert first.exitcode
        assert time.monotonic() - died < 60
        assert re.search("Lost contact with another|stopped sending heartbeats", first.errors())
    saved = checkpoints.steps(epath.Path(tmp_path / "split_0/checkpoints"))[0]
    shutil.rmtree(saved / "model/d")
    with two_hosts(training(tmp_path, keys)) as (first, second):
        (table, log), (nothing, other_log) = finish(first), finish(second)
    assert "Resuming from step" in log
    assert f"{saved} is damaged" in other_log
    assert len(list(saved.parent.glob("damaged-*"))) == 1
    assert "SRCC" in table
    assert "SRCC" not in nothing
    found, expected = (read_csv(run / "predictions.csv") for run in (tmp_path, workdir))
    assert [row["name"] for row in found] == [row["name"] for row in expected]
    np.testing.assert_allclose(
        *([float(r["mos"]) for r in rows] for rows in (found, expected)), atol=0.1
    )
    assert read_json(tmp_path / "metrics.json")["splits"][0]["images"] == 12


def test_sigterm_is_heard_while_hosts_wait_for_their_data(rated, tmp_path, monkeypatch):
    monkeypatch.setenv("IQA_JAX_CACHE", str(tmp_path))
    lock = open_database("folder", path=rated).builder.data_path.parent / ".lock"
    with filelock.FileLock(lock), two_hosts(training(tmp_path / "run", small(rated))) as hosts:
        for host in hosts:
            wait_until(host, lambda host=host: "has 2 of the devices: 4 cpu" in host.errors())
        hosts[1].terminate()
        for host in hosts:
            log = finish(host, 128 + signal.SIGTERM)[1]
            assert re.search("error in process 1, on .*: Stopped by SIGTERM", log)


def test_hosts_with_different_configs_are_refused(rated, tmp_path):
    words = training(tmp_path, small(rated))
    with two_hosts(words, second=["--config.seed=1"]) as hosts:
        for host in hosts:
            assert "seed: 0 there, 1 now" in finish(host, 2)[1]
    assert not (tmp_path / "config.json").exists()


def test_a_host_that_nobody_joins_gives_up(rated, tmp_path, monkeypatch):
    monkeypatch.setenv("JOIN", "1")
    hosts = [f"--coordinator=127.0.0.1:{free_port()}", "--num-processes=2", "--process-id=0"]
    words = ["tests.training.troubled_host", *training(tmp_path, small(rated))[1:], *hosts]
    with started(words) as alone:
        assert "not all came within 1 s" in finish(alone, 1)[1]
    assert not any(tmp_path.iterdir())


def test_scoring_on_several_devices(rated, workdir, tmp_path):
    paths = sorted(rated.glob("*.png"))[:7]
    words = ["iqa_jax", "score", *paths, "--checkpoint", workdir, "--output", tmp_path / "a.csv"]
    with started(words, 3) as process:
        finish(process)
    expected = [score.mos for score in iqa_jax.load(workdir).score(paths)]
    np.testing.assert_allclose(
        [float(r["mos"]) for r in read_csv(tmp_path / "a.csv")], expected, atol=1e-3
    )
