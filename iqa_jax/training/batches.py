"""The Grain pipeline of training batches. A batch depends only on the seed and its step."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import grain
import numpy as np

from iqa_jax.images.decoding import decoded
from iqa_jax.images.preprocessing import KeptImage, Preprocessing
from iqa_jax.labels import Labels
from iqa_jax.methods.sampling import Sampler
from iqa_jax.runtime import WORKERS
from iqa_jax.training.shuffling import shuffled
from iqa_jax.training.workers import in_workers

Loader = Callable[[int, np.random.Generator], np.ndarray]  # a row's views
READ_AHEAD = grain.ReadOptions(num_threads=WORKERS, prefetch_buffer_size=2 * WORKERS)


class Batch(NamedTuple):
    inputs: Any  # views, features, or the rows of features that the devices hold
    labels: Labels


class RandomViews:
    """Loads views. As many images as fit `memory_gb` are kept, at the size that is used."""

    def __init__(self, database: Any, preprocessing: Preprocessing, memory_gb: float = 4.0):
        """`database` is a `Mixture`, or for a worker its `files()`."""
        self.database, self.preprocessing, self.memory_gb = database, preprocessing, memory_gb
        self.kept: dict[int, KeptImage] = {}
        self._room, self._keeping = memory_gb * 1e9, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return RandomViews, (self.database, self.preprocessing, self.memory_gb)

    def __call__(self, row: int, rng: np.random.Generator) -> np.ndarray:
        if row in self.kept:
            return self.kept[row].cut(rng)
        with decoded(self.database[row]) as original:
            image = KeptImage(self.preprocessing, original)
            with self._keeping:
                if row not in self.kept and image.nbytes <= self._room:
                    self.kept[row] = image
                    self._room -= image.nbytes
            return image.cut(rng)

    def for_workers(self, workers: int) -> "RandomViews":
        """What each of so many processes loads its own images with."""
        return RandomViews(self.database.files(), self.preprocessing, self.memory_gb / workers)


def split_seed(seed: int, index: int) -> int:
    """A split's own, for its initial weights, its batches and its noise."""
    return int(np.random.SeedSequence([seed, index]).generate_state(1)[0] >> 1)


def steps_per_epoch(images: int, batch_size: int) -> int:
    return max(1, images // batch_size)


class Draws:
    """Which images this process loads at each step, and the randomness of their views.

    `shard` is this process's index and the process count: it loads its part of each batch.
    """

    def __init__(
        self,
        labels: Labels,
        train: np.ndarray,
        sampler: Sampler,
        *,
        batch_size: int,
        seed: int,
        shard: tuple[int, int] = (0, 1),
    ):
        self.labels, self.train, self.draw = labels, train, sampler(labels, train)
        self.batch_size, self.seed, self.shard = batch_size, seed, shard

    def __call__(self, step: int) -> tuple[list[int], list[int]]:
        """The rows, and the numbers of their crops."""
        count, (index, processes) = len(self.train), self.shard
        places = (divmod(step * self.batch_size + at, count) for at in range(self.batch_size))
        due = self.train[[_order(count, self.seed, epoch)[at] for epoch, at in places]]
        rows, crops = self.draw(due, np.random.default_rng([self.seed, step]))
        return np.split(rows, processes)[index].tolist(), np.split(crops, processes)[index].tolist()

    def batch(self, load: Loader | None, step: int) -> Batch:
        """Without `load`, the inputs are the rows themselves."""
        rows, crops = self(step)
        if load is None:
            return Batch(np.array(rows, np.int32), self.labels.take(rows))
        views = [load(row, self._rng(step, crop)) for row, crop in zip(rows, crops, strict=True)]
        return Batch(np.stack(views), self.labels.take(rows))

    def share(self, load: Loader, workers: int, step: int, worker: int) -> Any:
        """The views of a worker's images. An image always has one worker, which may keep it."""
        own = [pair for pair in zip(*self(step), strict=True) if pair[0] % workers == worker]
        return np.stack([load(row, self._rng(step, crop)) for row, crop in own]) if own else ()

    def joined(self, shares: list[Any], step: int) -> Batch:
        """The batch, from each worker's share."""
        rows = self(step)[0]
        places = np.argsort(np.remainder(rows, len(shares)), kind="stable").tolist()
        views = dict(zip(places, itertools.chain(*shares), strict=True))
        return Batch(np.stack([views[at] for at in range(len(rows))]), self.labels.take(rows))

    def _rng(self, step: int, crop: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, step, 1 + crop])


_order = functools.lru_cache(8)(shuffled)


def training_batches(
    load: Any,
    labels: Labels,
    train: np.ndarray,
    sampler: Sampler,
    *,
    steps: range,
    workers: int = 0,
    **options: Any,
) -> Generator[Batch, None, None]:
    """Those of `steps`, in order. `options` are those of `Draws`.

    `load` is a `Loader` or None; with `workers`, which are processes, it is `RandomViews`.
    """
    draws = Draws(labels, train, sampler, **options)
    make = functools.partial(draws.batch, load)
    if load is None:  # too little work to hand to threads
        yield from map(make, steps)
    elif workers:
        work = functools.partial(draws.share, load.for_workers(workers), workers)
        with contextlib.closing(in_workers(work, steps, workers)) as shares:
            yield from map(draws.joined, shares, steps)
    else:
        dataset = grain.MapDataset.range(steps.start, steps.stop).map(make)
        yield from dataset.to_iter_dataset(READ_AHEAD)
