"""Join a job's other processes, and leave with them. It owns the process, so only `train` does."""

import collections
import contextlib
import os
import socket
import threading
from collections.abc import Iterator

import jax
import numpy as np
from jax._src import cloud_tpu_init

from iqa_jax.errors import UserError
from iqa_jax.runtime import log
from iqa_jax.training import cluster
from iqa_jax.training.cluster.heartbeat import watched
from iqa_jax.training.cluster.launchers import Launch, own_gpus, visible_gpus

HEARTBEAT_SECONDS = 30  # JAX ends a process about this long after another one was killed
JOIN_SECONDS = 300
_NOT_JOINED = (
    "Could not join the other processes ({}). Check that all start and can reach the first, which "
    "--coordinator HOST:PORT names; or, to run alone, pass --num-processes 1."
)


@contextlib.contextmanager
def joined(launch: Launch | None) -> Iterator[None]:
    """If the block fails in one process of several, it ends them all."""
    if launch and (launch.processes or _jax_may_know_a_cluster()):
        _initialize(launch)
    with watched() if cluster.service() else contextlib.nullcontext():
        if cluster.service():
            _share_gpus()
            _connect_devices()
        kinds = collections.Counter(device.device_kind for device in jax.devices())
        devices = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        if jax.process_count() > 1:
            place = jax.process_index(), jax.process_count(), socket.gethostname()
            own = jax.local_device_count()
            log.info("Process %d of %d, on %s, has %d of the devices: %s", *place, own, devices)
        else:
            log.info("Devices: %s", devices)
        yield


def _jax_may_know_a_cluster() -> bool:
    """On a TPU it asks the metadata server, and in a Kubernetes job the API. A laptop asks none."""
    env = os.environ
    if not cloud_tpu_init.running_in_cloud_tpu_vm:
        return "JOB_COMPLETION_INDEX" in env and "KUBERNETES_SERVICE_HOST" in env
    # Notebook hosts name a single worker, by a name that JAX would wait in vain to resolve.
    workers = env.get("TPU_PROCESS_ADDRESSES", env.get("TPU_WORKER_HOSTNAMES"))
    return workers is None or "," in workers or "MEGASCALE_NUM_SLICES" in env


def _initialize(launch: Launch) -> None:
    # That service would take SIGTERM for itself, and then wait to be asked about it.
    jax.config.update("jax_enable_preemption_service", False)
    loopback = (launch.coordinator or "").startswith(("127.", "localhost:"))
    if launch.processes:
        place = launch.process, launch.processes, launch.name, JOIN_SECONDS
        log.info("Process %d of %d, by %s: waiting up to %d s for the others.", *place)
    # At its own time limit JAX aborts the process, so ours comes first.
    limit = threading.Timer(JOIN_SECONDS, _give_up)
    limit.start()
    try:
        jax.distributed.initialize(
            coordinator_address=launch.coordinator,
            num_processes=launch.processes,
            process_id=launch.process,
            cluster_detection_method=launch.detector,
            coordinator_bind_address=launch.coordinator if loopback else None,
            initialization_timeout=JOIN_SECONDS + 30,
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        )
    except Exception as error:  # each detector has its own
        if launch.processes or "should be defined" not in str(error):  # else it found no cluster
            raise UserError(_NOT_JOINED.format(error)) from error
    finally:
        limit.cancel()


def _give_up() -> None:
    log.error("error: %s", _NOT_JOINED.format(f"not all came within {JOIN_SECONDS} s"))
    os._exit(1)


def _share_gpus() -> None:
    """JAX reads these settings only when its backend starts."""
    visible = visible_gpus(os.environ)
    seat = [os.environ.get("SLURMD_NODENAME") or socket.gethostname(), visible]
    seats, index = cluster.gather(seat), cluster.global_state.process_id
    if not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        own = own_gpus(os.environ, seats[:index].count(seat), seats.count(seat))
        chosen = ",".join(map(str, own)) if own else "all"
        for platform in ("cuda", "rocm"):
            jax.config.update(f"jax_{platform}_visible_devices", chosen)
        if visible:
            log.info("Process %d sees %d GPUs, and takes %s.", index, len(visible), chosen)


def _connect_devices() -> None:
    """Now, while all are here: a backend waits two minutes for the others, and Gloo 30 seconds.

    Gloo connects each group of devices when it is first used, so use both of ours.
    """
    if jax.process_count() != cluster.global_state.num_processes:
        raise UserError(
            f"{cluster.global_state.num_processes} processes joined, but the devices belong to "
            f"{jax.process_count()}. Start one process on every host of the TPU slice."
        )
    if len(set(counts := cluster.gather(jax.local_device_count()))) > 1:
        raise UserError(f"The processes have {counts} devices. Give each the same number.")
    cluster.largest(0)
    replicated, by_row = cluster.shardings()
    rows = cluster.place(np.zeros(jax.local_device_count()), by_row)
    jax.jit(lambda x: x.sum(), out_shardings=replicated)(rows).block_until_ready()
