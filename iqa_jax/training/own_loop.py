"""The trainer's data, for a training loop of the user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import grain
import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from iqa_jax.config import complete, load_config
from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.databases.splits import PARTS, Split
from iqa_jax.errors import UsageError, check_choice
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels
from iqa_jax.methods.base import find_method
from iqa_jax.training.batches import (
    READ_AHEAD,
    Draws,
    RandomViews,
    split_seed,
    steps_per_epoch,
)


class ViewBatch(NamedTuple):
    """Some images' views and labels, as NumPy arrays.

    Attributes:
        views: sRGB floats on 0..1. Shape (batch, views, size, size, 3).
        labels: One row for each image.
        mask: False for views that only pad, where images of different sizes give different
            numbers of tiles. Shape (batch, views).
    """

    views: Float[np.ndarray, "batch views size size 3"]
    labels: Labels
    mask: Bool[np.ndarray, "batch views"]


class Batches(grain.MapDataset[ViewBatch]):
    """A Grain dataset of `ViewBatch`, which `load_batches` makes.

    Iterating reads ahead in threads. A batch depends only on its index, so `batches[step:]`
    resumes a loop.

    Args:
        make: Gives the batch at an index.
        count: The number of batches.
        database: The database that they are of.
        labels: Those of its images.
        rows: The images of this part. Shape (images,).

    Attributes:
        labels: The labels of all images of this part, in the database's order.
        names: Their names. Shape (images,).
        scale: The database's own range and direction.
    """

    def __init__(
        self,
        make: Callable[[int], ViewBatch],
        count: int,
        database: Mixture,
        labels: Labels,
        rows: np.ndarray,
    ):
        super().__init__()
        self._make, self._count, (part,) = make, count, database.parts
        self.labels, self.names, self.scale = labels.take(rows), part.names[rows], part.scale

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self.slice(index)
        return self._make(int(index) % self._count)  # Grain repeats a dataset by indexing past it

    def __iter__(self) -> Any:
        return iter(self.to_iter_dataset(READ_AHEAD))


def load_batches(
    database: str,
    part: str = "train",
    *,
    split: int = 0,
    views: Preprocessing | None = None,
    batch_size: int | None = None,
    epochs: int | None = None,
    config: str | ConfigDict | None = None,
    **options: Any,
) -> Batches:
    """Gives one part of a database as batches of views and labels, the same that the trainer sees.

    The training part comes shuffled, with random views, for so many epochs. The others come once,
    in order, with fixed views; their last batch may be smaller.

    Args:
        database: A name that `iqa-jax datasets` lists, or "folder" for your own images.
        part: "train", "validation" or "test".
        split: Which of the protocol's splits, from 0.
        views: How an image is cut into views.
        batch_size: The number of images in a batch, before the method's sampler adds to them.
        epochs: How often the training part is passed over.
        config: A config or its name. It gives the seed, the protocol, the kind of labels and the
            sampler, and the three arguments above where they are None. By default, a fifth of the
            contents are for testing, and none for validation.
        **options: Where the database is, under the keys of a config's `data`: `path`, `labels`
            and so on.

    Returns:
        A Grain dataset of `ViewBatch`, whose views have the shape (batch, views, size, size, 3).
    """
    check_choice("part", part, PARTS)
    settings = (
        complete(config) if isinstance(config, ConfigDict) else load_config(config or "gcn_mapper")
    )
    if split < 0 or any(n is not None and n < 1 for n in (batch_size, epochs)):
        raise UsageError("split counts from 0, and batch_size and epochs must be 1 or more.")
    views, batch_size = views or Preprocessing(**settings.views), batch_size or settings.batch_size
    mixture = Mixture([open_database(database, **options)])
    labels = mixture.labels(settings.labels.kind, settings.labels.a)
    rows = getattr(_split(mixture, settings, split), part)
    if not len(rows):
        raise UsageError(f"This split has no {part} part. Pass a config with protocol.{part} set.")

    def in_order(index: int) -> ViewBatch:
        due = rows[index * batch_size : (index + 1) * batch_size]
        return _padded([views(mixture[row]) for row in due], labels.take(due))

    if part != "train":
        return Batches(in_order, -(-len(rows) // batch_size), mixture, labels, rows)
    load = RandomViews(mixture, views, settings.input.memory_gb)
    draws = Draws(
        labels,
        rows,
        find_method(settings.method).sampler,
        batch_size=batch_size,
        seed=split_seed(settings.seed, split),
    )
    epoch = steps_per_epoch(len(rows), batch_size)
    steps = epochs * epoch if epochs else settings.max_steps or settings.epochs * epoch
    return Batches(lambda step: _padded(*draws.batch(load, step)), steps, mixture, labels, rows)


def _split(mixture: Mixture, config: ConfigDict, index: int) -> Split:
    count = 1 if config.protocol.name == "kfold" else index + 1
    splits = mixture.splits(count, config.seed, config.protocol)
    if index >= len(splits):
        raise UsageError(f"This protocol has the splits 0 to {len(splits) - 1}, and no {index}.")
    return splits[index]


def _padded(images: Any, labels: Labels) -> ViewBatch:
    counts = np.array([len(views) for views in images])
    mask = np.arange(counts.max()) < counts[:, None]
    pixels = np.zeros((*mask.shape, *images[0].shape[1:]), np.float32)
    pixels[mask] = np.concatenate(images) / np.float32(255)
    return ViewBatch(pixels, labels, mask)
