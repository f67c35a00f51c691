"""Nothing is lost, and nothing is mixed."""

import errno
import shutil
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from etils import epath
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem

import iqa_jax
from iqa_jax import checkpoints, losses
from iqa_jax.checkpoints import storage
from iqa_jax.databases import catalogue
from iqa_jax.training.loop import Loop
from iqa_jax.training.workdir import Workdir
from tests.helpers import picture, read_csv, read_json, small, small_config, tiny_config
from tests.training.faults import contents
from tests.training.processes import finish, started, training, wait_for

pytestmark = pytest.mark.filterwarnings("ignore:coroutine 'PyTreeHandler")


def outputs(workdir):
    return [(workdir / name).read_text() for name in ("metrics.json", "predictions.csv")]


def run_until(step, config, workdir):
    """Saves at every step, and breaks off after `step`."""
    save = Loop._save

    def save_and_stop(loop):
        save(loop)
        if loop.progress.step == step:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Loop, "_save", save_and_stop)
        iqa_jax.train_and_evaluate(config, workdir)


@pytest.fixture(scope="module")
def three_steps(rated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    run_until(3, small_config(rated, splits=2, epochs=20, checkpoint_seconds=0), folder)
    return folder


@pytest.fixture
def stopped(rated, three_steps, workdir, tmp_path):
    """The `workdir` fixture's run, with its first split stopped after three steps; its config."""
    shutil.copytree(three_steps, tmp_path, dirs_exist_ok=True)
    shutil.copytree(workdir / "split_1", tmp_path / "split_1")
    return small_config(rated, splits=2, epochs=20)


@pytest.mark.slow
def test_kills_change_nothing(rated, workdir, tmp_path, monkeypatch):
    monkeypatch.setenv("IQA_JAX_CACHE", str(tmp_path))
    keys = small(rated, splits=2, epochs=20)
    # While the feature cache fills; inside a save; in the second split.
    for moment in (
        "features-v2/*/*.npy",
        "run/split_0/checkpoints/4*tmp*",
        "run/split_1/tensorboard",
    ):
        often = {"checkpoint_seconds": 0} if "tmp" in moment else {}
        with started(training(tmp_path / "run", keys | often)) as process:
            wait_for(process, tmp_path, moment)
    with started(training(tmp_path / "run", keys)) as process:
        finish(process)
    assert outputs(tmp_path / "run") == outputs(workdir)


@pytest.mark.slow
def test_sigterm_saves_and_another_device_count_resumes(rated, workdir, tmp_path):
    keys = small(rated, splits=2, epochs=20)
    with started(training(tmp_path, keys), devices=4) as process:
        wait_for(process, tmp_path, "split_0/tensorboard/events*")
        process.terminate()
        assert "Stopped and saved" in finish(process, 128 + signal.SIGTERM)[1]
    assert 0 < checkpoints.open_model(tmp_path)[0]["progress"]["step"] < 100
    iqa_jax.train_and_evaluate(iqa_jax.load_config("gcn_mapper", keys), tmp_path)
    scores = (
        [float(r["mos"]) for r in read_csv(run / "predictions.csv")] for run in (tmp_path, workdir)
    )
    np.testing.assert_allclose(*scores, atol=0.1)


@pytest.mark.slow
def test_features_too_large_for_a_device_give_the_same_run(rated, workdir, tmp_path, monkeypatch):
    monkeypatch.setattr("iqa_jax.training.features._BYTES_ON_A_DEVICE", 0)
    iqa_jax.train_and_evaluate(small_config(rated, splits=2, epochs=20), tmp_path)
    scores = (
        [float(r["mos"]) for r in read_csv(run / "predictions.csv")] for run in (tmp_path, workdir)
    )
    np.testing.assert_allclose(*scores, atol=0.1)


@pytest.mark.slow
def test_crops_noise_and_statistics_resume_exactly(rated, tmp_path, monkeypatch):
    config, save = tiny_config(rated, "dfss", max_steps=4, checkpoint_seconds=0), Loop._save

    def save_and_copy(loop):
        save(loop)
        if loop.progress.step == 2:
            shutil.copytree(tmp_path / "whole", tmp_path / "stopped")

    monkeypatch.setattr(Loop, "_save", save_and_copy)
    for name in ("whole", "stopped"):
        iqa_jax.train_and_evaluate(config, tmp_path / name)
    assert outputs(tmp_path / "stopped") == outputs(tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:-60] + bytes(60)])
def test_a_damaged_checkpoint_falls_back(stopped, workdir, tmp_path, caplog, damage):
    files = [path for path in (tmp_path / "split_0/checkpoints/3").rglob("*") if path.is_file()]
    for file in files:
        if "/d/" in file.as_posix():
            file.write_bytes(damage(file.read_bytes()))
    with caplog.at_level("INFO", "iqa_jax"):
        iqa_jax.train_and_evaluate(stopped, tmp_path)
    assert "3 is damaged" in caplog.text
    assert "Resuming from step 2" in caplog.text
    kept = sorted(path.name[:9] for path in (tmp_path / "split_0/checkpoints").iterdir())
    assert kept == ["100", "damaged-3"]
    assert outputs(tmp_path) == outputs(workdir)


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint(stopped, workdir, tmp_path, monkeypatch):
    def full(path, *arguments, **options):
        path.with_name(f"{path.name}.orbax-checkpoint-tmp").mkdir()
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(iqa_jax.UserError, match="disk is full"):
        patch.setattr(checkpoints.single.ocp, "save_checkpointables", full)
        iqa_jax.train_and_evaluate(stopped, tmp_path)
    assert checkpoints.open_model(tmp_path)[0]["progress"]["step"] == 3
    iqa_jax.train_and_evaluate(stopped, tmp_path)
    assert outputs(tmp_path) == outputs(workdir)


@pytest.mark.slow
def test_read_errors_do_not_cost_a_finished_model(rated, workdir, tmp_path, monkeypatch):
    run, config = (
        shutil.copytree(workdir, tmp_path / "run"),
        small_config(rated, splits=2, epochs=20),
    )
    before, errors = contents(run / "split_0/checkpoints"), []
    load = checkpoints.single.ocp.load_checkpointables

    def failing(*arguments):
        if errors:
            raise errors.pop()
        return load(*arguments)

    monkeypatch.setattr(storage, "PAUSES", (0, 0))
    monkeypatch.setattr(checkpoints.single.ocp, "load_checkpointables", failing)
    errors += [OSError("Forbidden: b/bucket/o")] * 3
    with pytest.raises(iqa_jax.UserError, match=r"Could not read .*100: Forbidden"):
        iqa_jax.train_and_evaluate(config, run)
    errors += [OSError(errno.ESTALE, "Stale file handle")] * 2
    iqa_jax.train_and_evaluate(config, run)
    assert not errors
    assert contents(run / "split_0/checkpoints") == before
    assert outputs(run) == outputs(workdir)


@pytest.mark.slow
def test_patterns_in_the_paths_of_the_workdir_the_data_and_the_cache(
    rated, three_steps, workdir, tmp_path, monkeypatch
):
    home = tmp_path / "[lr=1e-3] **?"
    monkeypatch.setenv("IQA_JAX_CACHE", str(home / "cache"))
    images = shutil.copytree(rated, home / "images[0:1]")
    shutil.copytree(three_steps, home / "run")
    shutil.copytree(workdir / "split_1", home / "run/split_1")
    with pytest.raises(iqa_jax.UserError, match="seed: 0 there, 1 now"):
        iqa_jax.train_and_evaluate(small_config(images, splits=2, epochs=20, seed=1), home / "run")
    iqa_jax.train_and_evaluate(small_config(images, splits=2, epochs=20), home / "run")
    assert outputs(home / "run") == outputs(workdir)
    assert (home / "run/split_0/checkpoints/100/model/manifest.ocdbt").exists()
    assert iqa_jax.load(home / "run").score(picture()) == iqa_jax.load(workdir).score(picture())
    assert f"Prepared: 60 images from {images}" in catalogue.describe("folder")


@pytest.mark.slow
def test_a_loss_that_is_not_finite_stops_the_run(stopped, tmp_path, monkeypatch):
    monkeypatch.setattr(losses, "earth_movers", lambda predicted, target: predicted * jnp.nan)
    with pytest.raises(iqa_jax.UserError, match="At step 4, the term 'emd' is nan"):
        iqa_jax.train_and_evaluate(stopped, tmp_path)
    assert checkpoints.open_model(tmp_path)[0]["progress"]["step"] == 3


def test_another_config_or_other_images_are_refused(rated, workdir, tmp_path):
    before = outputs(workdir)
    with pytest.raises(
        iqa_jax.UserError, match=r"epochs: 20 there, 10 now\n  seed: 0 there, 1 now"
    ):
        iqa_jax.train_and_evaluate(small_config(rated, splits=2, seed=1), workdir)
    changed = shutil.copytree(rated, tmp_path / "changed")
    picture(99).save(changed / "r0_blur_1.png")
    with pytest.raises(iqa_jax.UserError, match="the images or their labels"):
        iqa_jax.train_and_evaluate(small_config(changed, splits=2, epochs=20), workdir)
    assert outputs(workdir) == before


def test_a_live_workdir_is_refused(rated, tmp_path):
    with Workdir(tmp_path).lock(), pytest.raises(iqa_jax.UserError, match="Another run is using"):
        iqa_jax.train_and_evaluate(small_config(rated), tmp_path)


def test_someone_elses_files_are_not_overwritten(rated, tmp_path):
    (tmp_path / "config.json").write_text("[1]")
    with pytest.raises(iqa_jax.UserError, match="not ours"):
        iqa_jax.train_and_evaluate(small_config(rated), tmp_path)
    assert read_json(tmp_path / "config.json") == [1]


@pytest.mark.slow
def test_a_workdir_in_an_object_store(rated, three_steps, workdir, tmp_path, monkeypatch):
    """With a folder in place of the bucket: nothing may go round epath or Orbax."""

    def local(path):
        return str(path).replace("gs://bucket", str(tmp_path / "bucket"))

    class Bucket(DirFileSystem):
        """Like gcsfs, it lists a folder's placeholder in the folder, and remembers listings."""

        def _join(self, path):
            return local(path)

        def ls(self, path, **options):
            names = [path, *(f"{path}/{entry.name}" for entry in Path(local(path)).iterdir())]
            return self.dircache.setdefault(path, names)

        def invalidate_cache(self, path=None):
            self.dircache.clear()

    bucket = Bucket(str(tmp_path), LocalFileSystem(), skip_instance_cache=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(epath.gpath, "_is_tf_installed", lambda: False)
    monkeypatch.setattr(epath.backend.fsspec_backend, "_get_filesystem", lambda name: bucket)
    monkeypatch.setattr(checkpoints.single, "_absolute", lambda path: epath.Path(local(path)))
    with pytest.raises(iqa_jax.UserError, match="a bucket cannot have"):
        iqa_jax.train_and_evaluate(small_config(rated), "gs://bucket/[a]")
    shutil.copytree(three_steps, tmp_path / "bucket/run")
    (tmp_path / "bucket/run/split_0/checkpoints/3/commit_success.txt").unlink()  # half written
    iqa_jax.train_and_evaluate(small_config(rated, splits=2, epochs=20), "gs://bucket/run")
    kept = sorted(path.name[:9] for path in (tmp_path / "bucket/run/split_0/checkpoints").iterdir())
    assert kept == ["100", "damaged-3"]
    assert outputs(tmp_path / "bucket/run") == outputs(workdir)
    assert any((tmp_path / "bucket/run/split_1/tensorboard").iterdir())
    assert iqa_jax.load("gs://bucket/run").score(picture()) == iqa_jax.load(workdir).score(
        picture()
    )
    assert [path.name for path in tmp_path.iterdir()] == ["bucket"]
