"""Several devices and several processes. With one of each, all of this is a no-op."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

HEARTBEAT_SECONDS = 30  # a process exits about this long after another one has died


def join(coordinator: str | None, processes: int | None, process: int | None) -> None:
    """Joins the other processes: those the flags name, or else those of a Slurm job or TPU pod.

    A cluster is recognised by its environment variables alone, so a laptop asks no server.
    """
    options: dict[str, Any] = {"heartbeat_timeout_seconds": HEARTBEAT_SECONDS}
    if coordinator:
        options.update(
            coordinator_address=coordinator,
            num_processes=processes,
            process_id=process,
            cluster_detection_method="deactivate",
        )
        if coordinator.startswith(("127.", "localhost:")):
            options["coordinator_bind_address"] = coordinator
    elif int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
        options["cluster_detection_method"] = "slurm"
    elif "," not in os.environ.get("TPU_WORKER_HOSTNAMES", ""):
        return
    jax.distributed.initialize(**options)


def is_leader() -> bool:
    return jax.process_index() == 0


def barrier(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def anyone(*flags: bool) -> list[bool]:
    """Each flag, true if it is true in any process."""
    if jax.process_count() == 1:
        return list(flags)
    return multihost_utils.process_allgather(np.array(flags)).any(0).tolist()


def shared_out(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> Any:
    """`function(rows)`, a tree of arrays by row, with each process computing its share."""
    count = jax.process_count()
    if count == 1:
        return function(rows)
    padded = np.resize(rows, (count, -(-len(rows) // count)))
    gathered = multihost_utils.process_allgather(function(padded[jax.process_index()]), tiled=True)
    return jax.tree.map(lambda array: array[: len(rows)], gathered)


def shardings() -> tuple[NamedSharding, NamedSharding]:
    """Over all devices of all processes: a copy on each, and split by row."""
    mesh = Mesh(sorted(jax.devices(), key=lambda device: device.process_index), ("batch",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Each process passes its own rows, or the whole of what is copied."""
    return jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(sharding, np.array(x)), tree
    )
