"""Several devices and several processes. With one of each, all of this is a no-op."""

import itertools
import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax._src.distributed import global_state  # it has no public name; Orbax uses this one too
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")

# One host may prepare data for hours longer than another. One that dies is noticed otherwise.
_PATIENCE_MS = 7 * 24 * 3600 * 1000
_meetings = itertools.count()


class Stopped(SystemExit):
    """Every process stops at this point, by agreement."""


def service() -> Any:
    """The client of JAX's coordination service, if this process has joined others."""
    return global_state.client if global_state.num_processes > 1 else None


def is_leader() -> bool:
    return jax.process_index() == 0


def barrier(name: str) -> None:
    """Unlike a collective on the devices, it waits as long as it takes."""
    if client := service():
        client.wait_at_barrier(f"iqa_jax/{next(_meetings)}/{name}", _PATIENCE_MS)


def gather(value: T) -> list[T]:
    """Each process's `value`, which JSON must hold. It waits like `barrier`, and uses no device."""
    if not (client := service()):
        return [value]
    folder = f"iqa_jax/{next(_meetings)}/"
    client.key_value_set(f"{folder}{global_state.process_id:09}", json.dumps(value))
    barrier("gathered")
    return [json.loads(text) for _, text in sorted(client.key_value_dir_get(folder))]


def largest(*numbers: float) -> list[float]:
    """Each number's largest value in any process."""
    if jax.process_count() == 1:
        return list(numbers)
    return multihost_utils.process_allgather(np.array(numbers, np.float32)).max(0).tolist()


def shared_out(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> Any:
    """`function(rows)`, a tree of arrays by row, with each process computing its share."""
    count = jax.process_count()
    if count == 1:
        return function(rows)
    padded = np.resize(rows, (count, -(-len(rows) // count)))
    share = function(padded[jax.process_index()])
    barrier("computed")
    gathered = multihost_utils.process_allgather(share, tiled=True)
    return jax.tree.map(lambda array: array[: len(rows)], gathered)


def shardings(rows_axis: int = 0) -> tuple[NamedSharding, NamedSharding]:
    """Over all devices of all processes: a copy on each, and split by row."""
    mesh = Mesh(sorted(jax.devices(), key=lambda device: device.process_index), ("batch",))
    by_row = PartitionSpec(*[None] * rows_axis, "batch")
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, by_row)


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Each process passes its own rows, or the whole of what is copied."""
    return jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(sharding, np.array(x)), tree
    )
