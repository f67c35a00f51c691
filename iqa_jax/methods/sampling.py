"""Samplers: which images stand together in a batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iqa_jax.errors import UserError
from iqa_jax.labels import Labels


class Draw(NamedTuple):
    """The images of one batch, as a sampler chooses them.

    Attributes:
        rows: Each image's row in the database. Shape (batch,).
        crops: Images with the same number here get the same random crops and flip. Shape (batch,).
    """

    rows: np.ndarray
    crops: np.ndarray


# Given all labels and the training rows, a function that completes one batch of shuffled rows.
Sampler = Callable[[Labels, np.ndarray], Callable[[np.ndarray, np.random.Generator], Draw]]


def _independent(rows: np.ndarray) -> Draw:
    return Draw(rows, np.arange(len(rows)))


def alone(labels: Labels, train: np.ndarray) -> Callable[..., Draw]:
    return lambda rows, rng: _independent(rows)


def with_references(labels: Labels, train: np.ndarray) -> Callable[..., Draw]:
    """The images; their references, cropped alike; and a different reference for each."""
    references = np.unique(labels.reference[train])
    if references[0] < 0 or len(references) < 2:
        raise UserError(
            "This method learns by comparing each image with its undistorted reference and with "
            "another reference, and this database does not have those pictures. Use a database of "
            "synthetic distortions with its reference images, or a table with a 'reference' "
            "column of files."
        )

    def draw(rows: np.ndarray, rng: np.random.Generator) -> Draw:
        own, count = labels.reference[rows], len(rows)
        others = np.searchsorted(references, own) + rng.integers(1, len(references), count)
        crops = np.concatenate([np.arange(count), np.arange(2 * count)])
        return Draw(np.concatenate([rows, own, references[others % len(references)]]), crops)

    return draw


def with_partners(labels: Labels, train: np.ndarray) -> Callable[..., Draw]:
    """The images; and for each, its picture at another level of its distortion, or else itself."""
    partners = {}
    for reference in np.unique(labels.reference[train[labels.level[train] > 0]]):
        family = train[labels.reference[train] == reference] if reference >= 0 else train[:0]
        types, levels = labels.distortion[family], labels.level[family]
        for row, kind, level in zip(family.tolist(), types, levels, strict=True):
            found = family[((types == kind) | (types < 0) | (kind < 0)) & (levels != level)]
            partners[row] = found if len(found) else [row]

    def draw(rows: np.ndarray, rng: np.random.Generator) -> Draw:
        others = [rng.choice(partners[row]) if row in partners else row for row in rows.tolist()]
        return Draw(np.concatenate([rows, others]), np.tile(np.arange(len(rows)), 2))

    return draw if partners else alone(labels, train)


def type_triplets(labels: Labels, train: np.ndarray) -> Callable[..., Draw]:
    """Three batches: two of one distortion type, and one of another."""
    types = labels.distortion[train]
    groups = [train[types == kind] for kind in np.unique(types[labels.level[train] > 0])]
    if len(groups) < 2:
        raise UserError(
            "Pretraining needs two or more distortion types with levels. Set data.name to "
            "kadid10k, or to distorted with a folder of clean images as data.path."
        )

    def draw(rows: np.ndarray, rng: np.random.Generator) -> Draw:
        same, other = (groups[i] for i in rng.choice(len(groups), 2, replace=False))
        picks = [np.resize(rng.permutation(g), n * len(rows)) for g, n in ((same, 2), (other, 1))]
        return _independent(np.concatenate(picks))

    return draw
