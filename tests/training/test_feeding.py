"""The host runs ahead of the devices, and its batches stay the same."""

import contextlib
import io
import itertools
import multiprocessing
import os
import signal
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from etils import epath
from PIL import Image

from iqa_jax import Preprocessing, UserError, checkpoints, train_and_evaluate
from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.images.preprocessing import KeptImage
from iqa_jax.methods.sampling import with_references
from iqa_jax.training import cluster, multi_step, trainer
from iqa_jax.training.batches import RandomViews, training_batches
from iqa_jax.training.loop import Loop
from tests.helpers import picture, small, small_config
from tests.training.processes import finish, started, training, wait_for, wait_until
from tests.training.test_cluster import two_hosts
from tests.training.test_resuming import outputs
from tests.waits import counted_waits

FROZEN = {"backbone__mode": "frozen", "protocol__validation": 0.0}
VIEWS = [
    Preprocessing(16, flip=True),
    Preprocessing(16, stretch=24, squares=2, mirror=True),
    Preprocessing(16, False, crops=5, train_crops=1, viewing_size=25),
    Preprocessing(
        16, crops=3, stretch=30, stretch_height=20, bilinear=True, mirror=True, flip=True
    ),
    Preprocessing(16, False, crops=-1, train_crops=4, halo=2, viewing_size=40, flip=True),
    Preprocessing(16, crops=2, trim=True, viewing_size=16, mirror=True),
    Preprocessing(16, False, crops=1, native=True),
]


@pytest.mark.parametrize("views", VIEWS)
def test_a_kept_image_gives_the_originals_views(views):
    for size in ((131, 97), (97, 200), (9, 20)):
        kept = KeptImage(views, image := picture(1, size))
        for seed in range(4):
            expected = views.cut(image, np.random.default_rng(seed))
            np.testing.assert_array_equal(kept.cut(np.random.default_rng(seed)), expected)


def test_images_are_kept_at_the_size_that_is_used_as_far_as_they_fit():
    files, rng = [picture(seed, (128, 96)) for seed in range(5)], np.random.default_rng(0)
    for views, each in ((VIEWS[0], 16 * 16 * 3), (VIEWS[2], 33 * 25 * 4)):
        load = RandomViews(files.copy(), views, memory_gb=3.5 * each / 1e9)
        for row in range(5):
            load(row, rng)
        assert {row: image.nbytes for row, image in load.kept.items()} == dict.fromkeys(
            range(3), each
        )
        load.database.clear()
        assert load(2, rng).shape == (1, 16, 16, 3)


@pytest.mark.slow
def test_threads_and_processes_give_the_same_batches_until_one_dies(rated):
    database, views = Mixture([open_database("folder", path=str(rated))]), VIEWS[3]
    others = set(multiprocessing.active_children())

    def batches(load, workers=0):
        about = database.labels("auto", 0.1), np.arange(14), with_references
        options = {"batch_size": 2, "seed": 3, "steps": range(2, 999), "shard": (1, 2)}
        return training_batches(load, *about, workers=workers, **options)

    plain = batches(lambda row, rng: views.cut(Image.open(io.BytesIO(database[row])), rng))
    threads, processes = (batches(RandomViews(database, views), workers) for workers in (0, 2))
    for expected in itertools.islice(plain, 20):
        for batch in map(next, (threads, processes)):
            np.testing.assert_array_equal(batch.inputs, expected.inputs)
            np.testing.assert_array_equal(batch.labels.mos, expected.labels.mos)
    first, second = set(multiprocessing.active_children()) - others
    first.terminate(), second.terminate()  # as a launcher does to all of a job's processes
    assert all(next(processes) for _ in range(30))
    first.kill()
    with pytest.raises(UserError, match=r"input\.workers=0"):
        list(processes)
    second.join(30)
    assert not second.is_alive()


def descendants(process):
    files = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [Path("/proc", number) for file in files for number in file.read_text().split()]


@pytest.mark.slow
@pytest.mark.skipif(not Path(f"/proc/self/task/{os.getpid()}/children").exists(), reason="no /proc")
def test_workers_end_with_a_trainer_that_is_killed(rated, tmp_path):
    keys = small(rated, **FROZEN, max_steps=10**6, input__workers=1, checkpoint_seconds=0)
    with started(training(tmp_path, keys)) as process:
        wait_for(process, tmp_path, "split_0/checkpoints/2")
        workers = descendants(process)
    assert workers

    def is_running(worker):
        with contextlib.suppress(OSError):
            return "zombie" not in (worker / "status").read_text()

    deadline = time.monotonic() + 30
    while any(map(is_running, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["frozen", "cached", "cached on the host"])
def test_a_hundred_steps_wait_at_most_five_times(rated, tmp_path, monkeypatch, mode):
    monkeypatch.setattr(multi_step, "_SPAN_SECONDS", 1e4)  # or a busy machine's steps were slow
    if "host" in mode:
        monkeypatch.setattr("iqa_jax.training.features._BYTES_ON_A_DEVICE", 0)
    spans, counts = Loop._spans, []

    def counted(loop, step):
        counts.append(stack.enter_context(counted_waits()))
        return spans(loop, step)

    select = Loop._select

    def until_the_end(loop):
        if loop.progress.finished:
            stack.close()
        select(loop)

    monkeypatch.setattr(Loop, "_spans", counted)
    monkeypatch.setattr(Loop, "_select", until_the_end)
    keys = FROZEN | {"backbone__mode": mode.split()[0], "max_steps": 100}
    with contextlib.ExitStack() as stack:
        train_and_evaluate(small_config(rated, **keys), tmp_path)
    assert 1 <= len(counts[0]) <= 5


@pytest.mark.parametrize(("backend", "expected"), [("cpu", 4), ("gpu", 1)])
def test_only_a_cpu_takes_large_steps_in_turn(monkeypatch, backend, expected):
    def step(state, batch, number):
        large = jnp.sort(jnp.outer(batch, batch))
        return state + large[0], {"loss": large.sum()}

    monkeypatch.setattr(multi_step, "_SMALL_STEP_BYTES", 100)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    steps, ones = multi_step.SingleSteps(jax.jit(step)), np.ones(64, np.float32)
    with counted_waits() as waits:
        ((_, terms),) = steps(ones, [ones] * 3, [range(3)])
    assert (terms, len(waits)) == ([{"loss": 64**2}] * 3, expected)


def test_a_span_of_slow_steps_is_short():
    longest = multi_step.SingleSteps(None).longest
    assert [longest(seconds) for seconds in (np.inf, 8, 1, 0.02)] == [1, 1, 5, 50]


@pytest.mark.slow
def test_running_ahead_changes_no_result(rated, tmp_path):
    for name, seconds in (("ahead", 120), ("one by one", 0)):
        config = small_config(rated, **FROZEN, max_steps=6, checkpoint_seconds=seconds)
        train_and_evaluate(config, tmp_path / name)
    assert outputs(tmp_path / "ahead") == outputs(tmp_path / "one by one")


@pytest.mark.slow
def test_a_bad_loss_within_a_span_is_named_and_not_saved(rated, tmp_path, monkeypatch):
    def spoilt(*arguments, **options):
        for step, batch in enumerate(training_batches(*arguments, **options), 1):
            shares = batch.labels.distribution * (np.nan if step == 7 else 1)
            yield batch._replace(labels=batch.labels._replace(distribution=shares))

    monkeypatch.setattr(trainer, "training_batches", spoilt)
    monkeypatch.setattr(multi_step.SingleSteps, "longest", lambda self, seconds: 5)
    monkeypatch.setattr(cluster, "largest", lambda stop, overdue, pace: (stop, True, pace))
    with pytest.raises(UserError, match="At step 7, the term 'emd' is nan"):
        train_and_evaluate(small_config(rated, **FROZEN, max_steps=20), tmp_path)
    assert [path.name for path in (tmp_path / "split_0/checkpoints").iterdir()] == ["5"]


@pytest.mark.slow
def test_a_signal_to_one_host_stops_both_at_one_step(rated, tmp_path):
    keys = small(rated, **FROZEN, max_steps=10**6, checkpoint_seconds=1)
    with two_hosts(training(tmp_path, keys)) as hosts:
        folder = epath.Path(tmp_path / "split_0/checkpoints")
        wait_until(hosts[0], lambda: any(int(x.name) > 5 for x in checkpoints.steps(folder)))
        hosts[1].terminate()
        logs = [finish(host, 128 + signal.SIGTERM)[1] for host in hosts]
    step = checkpoints.open_model(tmp_path)[0]["progress"]["step"]
    assert all(f"Stopped and saved at step {step}." in log for log in logs)
