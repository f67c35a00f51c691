"""What the flags, or the launcher's environment, say of this process's place in a job."""

import dataclasses
import zlib
from collections.abc import Mapping
from pathlib import Path

from iqa_jax.errors import UsageError
from iqa_jax.runtime import log

Environment = Mapping[str, str]


@dataclasses.dataclass(frozen=True)
class Launch:
    """What is None, JAX finds out."""

    name: str
    processes: int | None = None
    process: int | None = None
    coordinator: str | None = None
    detector: str | None = None  # JAX's `cluster_detection_method`
    job: str = ""  # the same in all its processes
    one_host: bool = False


def launcher(env: Environment) -> Launch | None:
    """The launcher that started several processes, if one did.

    MPI comes first: in a Slurm job its daemons are started by srun, and pass on srun's variables.
    """
    if "OMPI_COMM_WORLD_SIZE" in env:
        launch = Launch(
            "Open MPI",
            int(env["OMPI_COMM_WORLD_SIZE"]),
            int(env["OMPI_COMM_WORLD_RANK"]),
            detector="ompi" if "OMPI_MCA_orte_hnp_uri" in env else "deactivate",  # not since 5.0
            job=env.get("PMIX_NAMESPACE", ""),
            one_host=env.get("OMPI_COMM_WORLD_LOCAL_SIZE") == env["OMPI_COMM_WORLD_SIZE"],
        )
    elif "MPI_LOCALNRANKS" in env and "PMI_SIZE" in env:  # MPICH and Intel MPI
        launch = Launch("mpiexec", int(env["PMI_SIZE"]), int(env["PMI_RANK"]), None, "deactivate")
    elif "SLURM_STEP_NUM_TASKS" in env:
        job = (env.get(f"SLURM_{key}", "") for key in ("JOB_ID", "RESTART_COUNT", "STEP_ID"))
        tasks, task = int(env["SLURM_STEP_NUM_TASKS"]), int(env["SLURM_PROCID"])
        launch = Launch("Slurm", tasks, task, detector="slurm", job=".".join(job))
    elif "JOB_COMPLETION_INDEX" in env and "KUBERNETES_SERVICE_HOST" in env:
        name = env.get("HOSTNAME", "").rpartition("-")[0]
        launch = Launch("Kubernetes", process=int(env["JOB_COMPLETION_INDEX"]), job=name)
    else:
        return None
    return launch if launch.processes != 1 else None


def find_launch(
    env: Environment, coordinator: str | None, processes: int | None, process: int | None
) -> Launch | None:
    """None means alone. Without flags or a launcher, it is JAX that knows of any other hosts."""
    if (coordinator, processes, process) == (None, 1, None):
        return None
    launch = launcher(env)
    if processes is not None or process is not None or (coordinator and not launch):
        if not coordinator or processes is None or process not in range(processes):
            raise UsageError(
                "Give --coordinator, --num-processes N and --process-id 0..N-1 together."
            )
        launch = Launch("the flags", processes, process, detector="deactivate")
    if launch is None or launch.name == "Kubernetes":  # where a TPU's own account comes first
        launch = Launch("JAX")
    coordinator = coordinator or env.get("JAX_COORDINATOR_ADDRESS")
    if coordinator and not coordinator.rpartition(":")[2].isdecimal():
        raise UsageError(f"The coordinator must be HOST:PORT, not '{coordinator}'.")
    if not coordinator and launch.detector == "deactivate":
        if not launch.one_host:
            raise UsageError(
                f"{launch.name} started {launch.processes} processes, and does not tell them where "
                "the first one is. Pass --coordinator HOST:PORT, with its host and any free port; "
                "or, for separate runs or shards, --num-processes 1."
            )
        coordinator = f"127.0.0.1:{61440 + zlib.crc32(launch.job.encode()) % 4096}"  # JAX's range
    return dataclasses.replace(launch, coordinator=coordinator)


def visible_gpus(env: Environment) -> list[str]:
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"):
        if env.get(name):
            return env[name].split(",")
    return sorted(path.name for path in Path("/dev").glob("nvidia[0-9]*"))


def own_gpus(env: Environment, position: int, sharers: int) -> list[int] | None:
    """This process's share of the GPUs that it sees, or None for all of them.

    `sharers` processes on this host see GPUs of the same numbers, and this is the one at
    `position`. JAX would give each a single GPU, by its position, whether or not that is there.
    """
    count = len(visible_gpus(env))
    # Where Slurm confines each task to its own GPUs, it numbers them all from 0.
    confined = 0 < count < int(env.get("SLURM_GPUS_ON_NODE", 0))
    confined |= "per_task" in env.get("SLURMD_TRES_BIND", "")
    if sharers == 1 or confined:
        return None
    if count == 0:  # none, or none that we can count
        return [position]
    if count < sharers:
        log.warning("%d processes share %d GPUs. Start at most one for each.", sharers, count)
        return [position % count]
    each = count // sharers
    return list(range(position * each, (position + 1) * each))
