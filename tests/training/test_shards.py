"""Independent jobs that divide a run's splits."""

import os
import signal
import subprocess
import sys
import time

import jax
import pytest

from iqa_jax import UserError, train_and_evaluate
from iqa_jax.training.workdir import Workdir
from tests.helpers import ROOT, read_json, small, small_config
from tests.training.processes import training
from tests.training.slurm import PROGRAMS, private_slurm
from tests.training.test_launchers import SLURM, needs, run
from tests.training.test_resuming import outputs


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Puts a shell script on the PATH."""
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)

    def install(name, text):
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)

    return install


@pytest.mark.slow
def test_a_job_for_each_gpu_gives_one_jobs_results(rated, workdir, tmp_path, program):
    program("nvidia-smi", "printf 'GPU-a\\nGPU-b\\n'")
    program("iqa-jax", f'echo "on $CUDA_VISIBLE_DEVICES"; exec {sys.executable} -m iqa_jax "$@"')
    words = training(tmp_path / "run", small(rated, splits=2, epochs=20))[2:]
    done = run(["docs/gpus.sh", *words], {})
    assert done.returncode == 0, done.stdout
    assert "on GPU-a" in done.stdout and "on GPU-b" in done.stdout
    assert outputs(tmp_path / "run") == outputs(workdir)
    assert len(list(tmp_path.glob("run/split_*/tensorboard/*"))) == 2


def test_the_script_tells_of_a_failed_job(program):
    program("iqa-jax", '[ "$5" != 1/3 ] || exit 7')
    assert run(["docs/gpus.sh"], {"CUDA_VISIBLE_DEVICES": "4,5,6"}).returncode == 7


def test_the_script_passes_a_signal_on_and_waits(program, tmp_path):
    mark = f"{tmp_path}/$CUDA_VISIBLE_DEVICES"
    idle = "for _ in {1..999}; do sleep .05; done"
    save = f"sleep 0.2; touch {mark}.saved; exit 143"
    program("iqa-jax", f"trap '{save}' TERM; touch {mark}.up; {idle}")
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "0,1"}
    with subprocess.Popen(ROOT / "docs/gpus.sh", env=environment) as script:
        while len(list(tmp_path.glob("*.up"))) < 2 and script.poll() is None:
            time.sleep(0.02)
        script.terminate()
        assert script.wait(30) == 128 + signal.SIGTERM
    assert len(list(tmp_path.glob("*.saved"))) == 2


@pytest.mark.slow
@needs(*PROGRAMS)
@pytest.mark.slow
def test_a_slurm_array_gives_one_jobs_results(rated, workdir, tmp_path, program):
    program("iqa-jax", f'exec {sys.executable} -m iqa_jax "$@"')
    size = ["--array=0-1", "--cpus-per-task=1", f"--output={tmp_path}/log"]
    words = training(tmp_path / "run", small(rated, splits=2, epochs=20))[2:]
    with private_slurm() as environment:
        done = run(["sbatch", "--wait", *size, "docs/array.sh", *words], environment)
    assert done.returncode == 0, done.stdout + (tmp_path / "log").read_text()
    assert outputs(tmp_path / "run") == outputs(workdir)


@pytest.mark.slow
def test_the_last_shard_trains_the_final_model_of_folds(rated, tmp_path):
    config = small_config(rated, protocol__name="kfold", protocol__folds=2, max_steps=3)
    whole, shared = train_and_evaluate(config, tmp_path / "whole"), tmp_path / "shared"
    for index in (2, 1):  # the first has no split
        assert train_and_evaluate(config, shared, shard=(index, 3)) == {}
    assert [path.name for path in shared.iterdir() if path.is_dir()] == ["split_1"]
    assert not (shared / "metrics.json").exists()
    assert train_and_evaluate(config, shared, shard=(0, 3)) == whole
    assert outputs(shared) == outputs(tmp_path / "whole")
    cards = [
        read_json(tmp_path / name / "final/checkpoints/3/_CHECKPOINT_METADATA")["custom_metadata"]
        for name in ("whole", "shared")
    ]
    assert cards[0] == cards[1]


@pytest.mark.parametrize(
    ("first", "second"), [((0, 2), (0, 2)), ((0, 2), (1, 3)), ((1, 2), (0, 1)), ((0, 1), (1, 2))]
)
def test_jobs_that_might_take_the_same_split_are_refused(tmp_path, first, second):
    refused = pytest.raises(UserError, match="Another run is using")
    with Workdir(tmp_path, first).lock(), refused, Workdir(tmp_path, second).lock():
        pass
    with Workdir(tmp_path, second).lock():
        pass


def test_shards_need_one_config_even_before_a_checkpoint(rated, tmp_path, monkeypatch):
    def job(index, **keys):
        monkeypatch.setattr(os, "environ", SLURM | {"SLURM_PROCID": str(index)})
        return Workdir(tmp_path, (index, 2)).lock(small_config(rated, **keys), "images")

    with job(0, splits=4):
        with job(1, splits=4, input__workers=3):
            pass
        with pytest.raises(UserError, match="splits: 4 there, 5 now"), job(1, splits=5):
            pass
    with job(1, splits=5), job(0, splits=5):
        assert read_json(tmp_path / "config.json")["splits"] == 5


def test_mistakes_say_what_to_do(rated, tmp_path, monkeypatch):
    with pytest.raises(UserError, match="I from 0 to N-1"):
        train_and_evaluate(small_config(rated), tmp_path, shard=(2, 2))
    folds = small_config(rated, protocol__name="kfold")
    monkeypatch.setattr("iqa_jax.checkpoints.storage.is_remote", lambda path: path.name == "bucket")
    with pytest.raises(UserError, match="Leave out --shard"):
        train_and_evaluate(folds, tmp_path / "bucket", shard=(0, 2))
    monkeypatch.setattr(jax, "device_count", lambda: 64)
    with pytest.raises(UserError, match=r"multiple of the 64 devices.*--shard I/N"):
        train_and_evaluate(small_config(rated), tmp_path)
