"""Finding the other processes: on real launchers with the docs' job scripts, and with mocks."""

import os
import re
import shutil
import subprocess
import sys
import time

import jax
import pytest
from jax._src import cloud_tpu_init
from jax._src.clusters import ClusterEnv, cloud_tpu_cluster, cluster

from iqa_jax import UserError, checkpoints
from iqa_jax.training.cluster import initialization
from iqa_jax.training.cluster.launchers import find_launch, own_gpus
from iqa_jax.training.workdir import Workdir
from tests.helpers import ROOT, small
from tests.training.processes import free_port, training
from tests.training.slurm import PROGRAMS, private_slurm


def needs(*programs):
    missing = [name for name in programs if not shutil.which(name)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)} on the PATH")


def run(words, environment):
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run(words, cwd=ROOT, env=os.environ | environment, timeout=600, **output)


@pytest.fixture
def job(rated, tmp_path, monkeypatch):
    """The flags of a run, and `troubled_host` on the PATH as `iqa-jax`."""
    command = tmp_path / "iqa-jax"
    command.write_text(f'#!/bin/sh\nexec {sys.executable} -m tests.training.troubled_host "$@"\n')
    command.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    return training(tmp_path / "run", small(rated, splits=2, max_steps=4))[2:]


def check_job(log, workdir, failing):
    for index in (0, 1):
        found = re.search(rf"Process {index} of 2, on \S+ has 1 of the devices: 2 cpu", log)
        assert found, log
        assert "Preparing begins." in log[found.end() :]
    assert len(re.findall("Could not save .*Stale file handle.*Trying again", log)) == 2, log
    assert checkpoints.open_model(workdir)[0]["progress"]["finished"]
    moments = re.findall(rf"error in process {failing}, on \S+: A fault at (\d+)", log)
    assert len(moments) == 2, log
    assert time.time() - int(moments[0]) < 60
    assert not re.search("Traceback|Abort|Terminating process", log), log


@pytest.mark.slow
@needs("mpirun")
def test_open_mpi(job, tmp_path):
    environment = {
        **dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1"),
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "PORT": str(free_port()),
        "FAILING": "1",
    }
    done = run(["docs/mpirun.sh", "localhost,localhost", *job], environment)
    check_job(done.stdout, tmp_path / "run", failing=1)
    assert done.returncode == 1


@pytest.fixture(scope="module")
def slurm():
    with private_slurm() as environment:
        yield environment


@pytest.mark.slow
@needs(*PROGRAMS)
def test_slurm(slurm, job, tmp_path):
    port, log = str(free_port()), tmp_path / "log"
    loopback = {"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    size = ["--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=2", f"--output={log}"]
    words = ["sbatch", "--wait", *size, "docs/slurm.sh", *job]
    done = run(words, slurm | loopback | {"FAILING": "0"})
    check_job(done.stdout + log.read_text(), tmp_path / "run", failing=0)
    assert done.returncode == 1
    assert "Process 0 sees 4 GPUs, and takes 0,1." in log.read_text()
    assert "Process 1 sees 4 GPUs, and takes 2,3." in log.read_text()


@pytest.mark.slow
@needs(*PROGRAMS)
@pytest.mark.parametrize(
    "request_",
    [
        "--ntasks=1 --gpus-per-node=4",
        "--ntasks=4 --gpus-per-node=4",
        "--ntasks=4 --gpus-per-task=1",
        "--ntasks=2 --gpus-per-task=2",
        "--ntasks=4 --gpus=4 --gpu-bind=single:1",
    ],
)
def test_slurms_tasks_take_each_gpu_once(slurm, tmp_path, request_):
    run(["srun", *request_.split(), f"--output={tmp_path}/%t", "env", "-0"], slurm)
    texts = [path.read_text() for path in sorted(tmp_path.iterdir())]
    tasks = [dict(item.split("=", 1) for item in text.split("\0")[:-1]) for text in texts]
    seats, taken = [task["CUDA_VISIBLE_DEVICES"] for task in tasks], []
    for index, (task, seat) in enumerate(zip(tasks, seats, strict=True)):
        own = own_gpus(task, seats[:index].count(seat), seats.count(seat))
        taken += [gpu for i, gpu in enumerate(seat.split(",")) if own is None or i in own]
        if seats.count(seat) == 1:  # with cgroups, all tasks would see the same numbers
            assert own_gpus(task, index, len(tasks)) is None
    assert sorted(taken) == ["0", "1", "2", "3"]


SLURM = {
    "SLURM_JOB_ID": "1",
    "SLURM_STEP_NODELIST": "node[07-08]",
    "SLURM_LOCALID": "1",
    "SLURM_NTASKS": "8",
    "SLURM_STEP_NUM_TASKS": "8",
    "SLURM_PROCID": "5",
}
MPI_5 = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3"}
MPI_4 = MPI_5 | {
    "OMPI_MCA_orte_hnp_uri": "4096.0;tcp://192.0.2.1:1",
    "OMPI_COMM_WORLD_LOCAL_RANK": "1",
}
MPICH = {"MPI_LOCALNRANKS": "1", "PMI_SIZE": "2", "PMI_RANK": "1"}
POD = {"agent-worker-number": "1", "worker-network-endpoints": "a:0:192.0.2.1,b:1:192.0.2.2"}


@pytest.fixture
def join(monkeypatch):
    """What JAX's own detection makes of our call. Its metadata server and its service are mocks."""

    def join(environment, metadata=None, flags=(None, None, None)):
        found = []

        def initialize(cluster_detection_method, **options):
            place = [options[key] for key in ("coordinator_address", "num_processes", "process_id")]
            if cluster_detection_method != "deactivate":
                detect = ClusterEnv.auto_detect_unset_distributed_params
                place = detect(*place, None, cluster_detection_method, 1)[:3]
            if place[0] is None:
                raise ValueError("coordinator_address should be defined.")
            found.extend(place)

        def ask(key):
            return metadata.get(key, ""), 200 if key in metadata else 404

        with monkeypatch.context() as patch:
            for module in (cloud_tpu_init, cloud_tpu_cluster, cluster):
                patch.setattr(module, "running_in_cloud_tpu_vm", metadata is not None)
            patch.setattr(cloud_tpu_cluster, "get_metadata", ask)
            patch.setattr(cloud_tpu_cluster.BaseTpuCluster, "wait_for_coordinator", lambda *_: 0)
            patch.setattr(jax.distributed, "initialize", initialize)
            patch.setattr(os, "environ", environment)
            with initialization.joined(find_launch(environment, *flags)):
                return found

    return join


@pytest.mark.parametrize(
    ("environment", "metadata", "place"),
    [
        ({}, None, []),
        (SLURM | {"SLURM_STEP_NUM_TASKS": "1"}, None, []),
        ({"SLURM_JOB_ID": "1", "SLURM_NTASKS": "8"}, None, []),  # a batch script without srun
        (SLURM, None, ["node07:61441", 8, 5]),
        (SLURM | MPI_4, None, ["192.0.2.1:61441", 4, 3]),
        (MPI_5 | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, None, ["127.0.0.1:61440", 4, 3]),
        (SLURM | MPI_5 | {"JAX_COORDINATOR_ADDRESS": "a:1"}, None, ["a:1", 4, 3]),
        (SLURM | MPICH | {"JAX_COORDINATOR_ADDRESS": "a:1"}, None, ["a:1", 2, 1]),
        ({}, POD, ["192.0.2.1:8482", 2, 1]),
        ({}, {}, []),
        ({"TPU_WORKER_HOSTNAMES": "one"}, {}, []),
        ({"TPU_WORKER_HOSTNAMES": "one,two", "TPU_WORKER_ID": "1"}, {}, ["one:8482", 2, 1]),
    ],
)
def test_a_cluster_is_recognised(join, environment, metadata, place):
    assert join(environment, metadata) == place


def test_flags_come_first(join):
    assert join(SLURM, flags=(None, 1, None)) == []
    assert join(SLURM, flags=("a:1", None, None)) == ["a:1", 8, 5]
    assert join(SLURM, POD, flags=("a:1", 2, 0)) == ["a:1", 2, 0]


@pytest.mark.parametrize(
    ("environment", "flags", "message"),
    [
        (MPI_5, (None, None, None), "Open MPI started 4 processes.*--coordinator"),
        (MPICH, (None, None, None), "mpiexec started 2 processes.*--coordinator"),
        ({}, ("a:1", None, None), "together"),
        ({}, ("a:1", 2, 2), "together"),
        ({}, ("a", 2, 0), "HOST:PORT"),
    ],
)
def test_processes_that_cannot_join_are_an_error(join, environment, flags, message):
    with pytest.raises(UserError, match=message):
        join(environment, flags=flags)


def test_processes_that_have_not_joined_share_no_workdir(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(SLURM))
    with Workdir(tmp_path / "a").lock():
        os.environ["SLURM_PROCID"] = "6"
        with pytest.raises(UserError, match="have not joined"), Workdir(tmp_path / "a").lock():
            pass
        with Workdir(tmp_path / "b").lock():
            pass
    assert not list(tmp_path.glob("*/.job*"))
