"""The Grain pipeline of training batches. A batch depends only on the seed and its step."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import grain
import numpy as np
from PIL import Image

from iqa_jax.databases.mixture import Mixture
from iqa_jax.images.decoding import decoded
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels
from iqa_jax.methods.sampling import Sampler
from iqa_jax.runtime import WORKERS
from iqa_jax.training.shuffling import shuffled

Loader = Callable[[int, np.random.Generator], np.ndarray]  # a row's views or features
READ_AHEAD = grain.ReadOptions(num_threads=WORKERS, prefetch_buffer_size=2 * WORKERS)
_KEPT_PIXELS = 400_000_000  # 1.6 GB


class Batch(NamedTuple):
    inputs: Any  # views, features, or the rows of features that the devices hold
    labels: Labels


class RandomViews:
    """Loads views. As many decoded images as fit a fixed budget are kept for the next epoch."""

    def __init__(self, database: Mixture, preprocessing: Preprocessing):
        self.database, self.preprocessing = database, preprocessing
        self.kept: dict[int, Image.Image] = {}
        self.room = _KEPT_PIXELS

    def __call__(self, row: int, rng: np.random.Generator) -> np.ndarray:
        with decoded(self.kept.get(row) or self.database[row]) as image:
            if row not in self.kept and image.width * image.height <= self.room:
                self.kept[row] = image
                self.room -= image.width * image.height
            return self.preprocessing.cut(image, rng)


def split_seed(seed: int, index: int) -> int:
    """A split's own, for its initial weights, its batches and its noise."""
    return int(np.random.SeedSequence([seed, index]).generate_state(1)[0] >> 1)


def steps_per_epoch(images: int, batch_size: int) -> int:
    return max(1, images // batch_size)


def batch_of_step(
    load: Loader | None,
    labels: Labels,
    train: np.ndarray,
    sampler: Sampler,
    *,
    batch_size: int,
    seed: int,
    shard: tuple[int, int] = (0, 1),
) -> Callable[[int], Batch]:
    """`shard` is this process's index and the process count: it loads its part of each batch.

    Without `load`, the inputs are the rows themselves.
    """
    draw = sampler(labels, train)

    @functools.lru_cache(4)
    def epoch(number: int) -> np.ndarray:
        return train[shuffled(len(train), seed, number)]

    def make(step: int) -> Batch:
        places = (divmod(step * batch_size + at, len(train)) for at in range(batch_size))
        due = np.array([epoch(number)[at] for number, at in places])
        whole = draw(due, np.random.default_rng([seed, step]))
        rows, crops = (np.split(part, shard[1])[shard[0]].tolist() for part in whole)
        if load is None:
            return Batch(np.array(rows, np.int32), labels.take(rows))
        rngs = (np.random.default_rng([seed, step, 1 + crop]) for crop in crops)
        return Batch(np.stack(list(map(load, rows, rngs))), labels.take(rows))

    return make


def training_batches(
    load: Loader | None,
    labels: Labels,
    train: np.ndarray,
    sampler: Sampler,
    *,
    steps: range,
    **options: Any,
) -> Iterable[Batch]:
    """Those of `steps`, in order. The other arguments are `batch_of_step`'s."""
    make = batch_of_step(load, labels, train, sampler, **options)
    if load is None:  # too little work to hand to threads
        return map(make, steps)
    return grain.MapDataset.range(steps.start, steps.stop).map(make).to_iter_dataset(READ_AHEAD)
