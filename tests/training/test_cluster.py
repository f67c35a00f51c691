"""The same mathematics on any number of devices and processes."""

import contextlib
import sys
import time

import jax
import numpy as np
import pytest

import iqa_jax
from iqa_jax.training import cluster
from tests.helpers import COMMAND, read_csv, read_json, small
from tests.training.processes import finish, free_address, started, training, wait_for


def test_losses_and_gradients_agree(rated, tmp_path):
    script, address = [sys.executable, "-m", "tests.training.gradients", rated], free_address()
    with (
        started([*script, tmp_path / "1.npz"]) as one,
        started([*script, tmp_path / "4.npz"], 4) as four,
    ):
        finish(one), finish(four)
    pair = [[*script, tmp_path / "2x2.npz", address, 2, index] for index in range(2)]
    with started(pair[0], 2) as first, started(pair[1], 2) as second:
        finish(first), finish(second)
    expected = dict(np.load(tmp_path / "1.npz"))
    assert (expected.pop("devices"), len(expected)) == (1, 7 * 3)
    for layout in ("4", "2x2"):
        found = np.load(tmp_path / f"{layout}.npz")
        assert found["devices"] == 4
        for name, values in expected.items():
            error = np.linalg.norm(found[name] - values) / np.linalg.norm(values)
            assert error < 1e-4, (layout, name)


@contextlib.contextmanager
def two_hosts(words):
    hosts = ["--coordinator", free_address(), "--num-processes", 2, "--process-id"]
    with started([*words, *hosts, 0], 2) as first, started([*words, *hosts, 1], 2) as second:
        yield first, second


def test_a_host_dies_and_the_run_resumes(rated, workdir, tmp_path):
    keys = small(rated, splits=2, epochs=20)
    with two_hosts(training(tmp_path, keys | {"checkpoint_seconds": 0})) as (first, second):
        wait_for(second, tmp_path, "split_0/checkpoints/3")
        second.kill()
        died = time.monotonic()
        first.communicate(timeout=120)
        assert first.returncode
        assert time.monotonic() - died < 2 * cluster.HEARTBEAT_SECONDS
    with two_hosts(training(tmp_path, keys)) as (first, second):
        (table, log), (nothing, _) = finish(first), finish(second)
    assert "Resuming from step" in log
    assert "SRCC" in table
    assert "SRCC" not in nothing
    found, expected = (read_csv(run / "predictions.csv") for run in (tmp_path, workdir))
    assert [row["name"] for row in found] == [row["name"] for row in expected]
    np.testing.assert_allclose(
        *([float(r["mos"]) for r in rows] for rows in (found, expected)), atol=0.1
    )
    assert read_json(tmp_path / "metrics.json")["splits"][0]["images"] == 12


def test_scoring_on_several_devices(rated, workdir, tmp_path):
    paths = sorted(rated.glob("*.png"))[:7]
    words = [*COMMAND, "score", *paths, "--checkpoint", workdir, "--output", tmp_path / "a.csv"]
    with started(words, 3) as process:
        finish(process)
    expected = [score.mos for score in iqa_jax.load(workdir).score(paths)]
    np.testing.assert_allclose(
        [float(r["mos"]) for r in read_csv(tmp_path / "a.csv")], expected, atol=1e-3
    )


@pytest.mark.parametrize(
    ("environment", "joins", "method"),
    [
        ({}, 0, None),
        ({"SLURM_JOB_ID": "1", "SLURM_STEP_NUM_TASKS": "1"}, 0, None),
        ({"SLURM_JOB_ID": "1", "SLURM_STEP_NUM_TASKS": "8"}, 1, "slurm"),
        ({"TPU_WORKER_HOSTNAMES": "one"}, 0, None),
        ({"TPU_WORKER_HOSTNAMES": "one,two"}, 1, None),
    ],
)
def test_a_cluster_is_recognised_by_its_environment(environment, joins, method, monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
    monkeypatch.setattr(cluster.os, "environ", environment)
    cluster.join(None, None, None)
    assert [call.get("cluster_detection_method") for call in calls] == [method] * joins
