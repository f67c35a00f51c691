"""Keep devices busy: send them work ahead of time, and leave the features with them."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from iqa_jax.runtime import in_threads

T = TypeVar("T")


def overlapped(start: Callable[[T], Any], items: Iterable[T]) -> Iterator[Any]:
    """What `start` gives for each item, fetched in one wait while the next two are under way.

    Only one thread starts work, because all devices must get their programs in the same order.
    """

    def send(item: T) -> Any:
        return jax.copy_to_host_async(start(item))

    return map(jax.device_get, in_threads(send, items, workers=1))


def slots_for(views: int, pad_views: bool) -> int:
    """How many views the head sees of an image that has so many."""
    return _power_of_two(views) if pad_views and views else views


class WaitingFeatures:
    """Chunks of features on the devices, kept until the head has had all of their images."""

    def __init__(self, by_row: NamedSharding, pad_views: bool):
        self.by_row, self.pad_views = by_row, pad_views
        self.chunks: list[jax.Array] = []
        self.first = self.end = 0  # the views in them that are neither taken nor padding

    def add(self, chunk: jax.Array, filled: int) -> None:
        self.end = sum(map(len, self.chunks)) + filled
        self.chunks.append(chunk)

    def take(self, counts: list[int]) -> list[tuple[np.ndarray, jax.Array, np.ndarray]]:
        """The next images, of so many views each, in one batch for each number of slots.

        A batch is its images' places in `counts`, their features, and the mask of their views.
        """
        slots = np.array([slots_for(count, self.pad_views) for count in counts])
        batches = [
            self._batch(np.array(counts), np.flatnonzero(slots == number), number)
            for number in sorted(set(slots.tolist()) - {0})
        ]
        self.first += sum(counts)
        if self.first == self.end:
            self.chunks, self.first, self.end = [], 0, 0
        while self.chunks and self.first >= len(self.chunks[0]):
            done = len(self.chunks.pop(0))
            self.first, self.end = self.first - done, self.end - done
        return batches

    def _batch(
        self, counts: np.ndarray, places: np.ndarray, slots: int
    ) -> tuple[np.ndarray, jax.Array, np.ndarray]:
        devices, size = self.by_row.num_devices, len(self.chunks[0])
        alike = len(self.chunks) == 1 and not self.first and np.isin(counts, (0, slots)).all()
        if alike and size % (devices * slots) == 0:  # each image's views are on one device
            mask = np.ones((size // slots, slots), bool)
            return places, _by_image(self.by_row, slots, self.chunks[0]), mask
        padded = np.resize(places, devices * _power_of_two(-(-len(places) // devices)))
        starts = self.first + np.cumsum(counts) - counts
        mask = np.arange(slots) < counts[padded, None]
        views = np.where(mask, starts[padded, None] + np.arange(slots), np.iinfo(np.int32).max)
        return places, _picked(self.by_row, self.chunks, views), mask


@functools.partial(jax.jit, static_argnums=(0, 1))
def _by_image(sharding: NamedSharding, views: int, chunk: jax.Array) -> jax.Array:
    return jax.lax.with_sharding_constraint(chunk.reshape(-1, views, *chunk.shape[1:]), sharding)


@functools.partial(jax.jit, static_argnums=0)
def _picked(sharding: NamedSharding, chunks: list[jax.Array], views: jax.Array) -> jax.Array:
    """Views beyond the chunks are zeros."""
    found = jnp.concatenate(chunks).at[views].get(mode="fill", fill_value=0)
    return jax.lax.with_sharding_constraint(found, sharding)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
