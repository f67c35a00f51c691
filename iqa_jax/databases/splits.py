"""Divide a database into training, validation and test parts that share no content."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iqa_jax.databases.database import Database
from iqa_jax.databases.entries import PARTS as PARTS
from iqa_jax.errors import UsageError, UserError, check_choice
from iqa_jax.runtime import log

PROTOCOLS = ("auto", "random", "official", "kfold", "leave_one_distortion_out")


class Split(NamedTuple):
    """The rows of each part."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    held_out: str = ""  # the distortion type that only the test part has


def _shuffled(contents: Sequence[str], seed: int, index: int) -> np.ndarray:
    # RandomState, unlike Generator, promises the same stream in every NumPy version.
    return np.random.RandomState([seed, index]).permutation(sorted(set(contents)))


def _share(fraction: float, total: int) -> int:
    return max(1, round(fraction * total)) if fraction else 0


def _validated(fraction: float, least: int, total: int) -> int:
    """Of few contents, a small share is too few to choose by. It grows to a fifth at most."""
    return max(_share(fraction, total), min(least, _share(0.2, total))) if fraction else 0


def random_split(
    contents: np.ndarray,
    seed: int,
    index: int,
    *,
    test: float,
    validation: float,
    least: int = 0,
    population: Sequence[str] = (),
) -> Split:
    """Shares are of the contents in `population`, which by default are those of the images.

    A validation part has `least` contents or more, if it can. The test part does not depend on it,
    nor on the order of the images.
    """
    if min(test, validation) < 0 or test + validation >= 1:
        raise UsageError(
            "protocol.test and protocol.validation must be shares that sum to under 1."
        )
    order = _shuffled(population or contents.tolist(), seed, index)
    return _cut(
        contents, order, _share(test, len(order)), _validated(validation, least, len(order))
    )


def _cut(contents: np.ndarray, order: np.ndarray, tested: int, validated: int) -> Split:
    """The first contents of `order` test, the next validate, and the rest train."""
    held = tested + validated
    if held >= len(order):
        raise UserError(
            f"{len(order)} different contents are too few for a training, a validation and a test "
            "part. Add images, or set protocol.validation=0."
        )
    parts = order[held:], order[tested:held], order[:tested]
    return Split(*(np.flatnonzero(np.isin(contents, part)) for part in parts))  # type: ignore[arg-type]


def kfold_splits(
    contents: np.ndarray,
    seed: int,
    folds: int,
    *,
    validation: float,
    least: int = 0,
    population: Sequence[str] = (),
) -> list[Split]:
    """`folds` splits that test each content once, and then a final one that tests none."""
    order = _shuffled(population or contents.tolist(), seed, 0)
    if folds < 2 or not 0 <= validation < 1:
        raise UsageError(
            "kfold needs protocol.folds of 2 or more, and protocol.validation under 1."
        )
    if folds > len(order):
        raise UserError(
            f"{len(order)} different contents are too few for {folds} folds. Add images, or lower "
            "protocol.folds."
        )
    validated, splits, start = _validated(validation, least, len(order)), [], 0
    for size in [*map(len, np.array_split(order, folds)), 0]:
        splits.append(_cut(contents, np.roll(order, -start), size, validated))
        start += size
    return splits


def official_split(
    parts: np.ndarray,
    contents: np.ndarray,
    seed: int,
    index: int,
    *,
    validation: float,
    least: int = 0,
) -> Split:
    """The labels' own split, less the training images whose content is also held out."""
    if not (parts == "train").any():
        raise UserError("These labels mark no training images. Set protocol.name=random.")
    test, held = parts == "test", parts == "validation"
    held &= ~np.isin(contents, contents[test])
    train = (parts == "train") & ~np.isin(contents, contents[test | held])
    dropped = int((~(train | held | test)).sum())
    if dropped and not index:
        log.warning(
            "%d images stay out of training and validation: the labels' split puts the same "
            "picture, or one with the same reference, in a later part.",
            dropped,
        )
    if not held.any():
        order = _shuffled(contents[train].tolist(), seed, index)
        held = train & np.isin(contents, order[: _validated(validation, least, len(order))])
    return Split(np.flatnonzero(train & ~held), np.flatnonzero(held), np.flatnonzero(test))


def leave_one_out(
    split: Split, types: np.ndarray, digests: np.ndarray, held_out: str, share_content: bool
) -> Split:
    """Tests on one distortion type and trains on the others.

    With `share_content`, as in the papers, every reference is on both sides.
    """
    train, validation, test = split[:3]
    if share_content:
        train, test = np.union1d(train, test), np.arange(len(types))
    test = test[types[test] == held_out]
    unseen = (types != held_out) & ~np.isin(digests, digests[test])
    return Split(train[unseen[train]], validation[unseen[validation]], test, held_out)


def _contents(database: Database, near_duplicates: bool) -> tuple[np.ndarray, list[str]]:
    """The content of each rated image, and all that splits are drawn from."""
    first = database.copied_contents if near_duplicates else {}
    contents = database.contents[: len(database)].tolist()
    population = sorted({first.get(content, content) for content in database.all_contents})
    if first and not database.proxy:
        copy = next(content for content in first if first[content] != content)
        log.warning(
            "%s: %d images look like copies of one another, such as '%s' and '%s'. Copies stay in "
            "one part of each split, which leaves %d different pictures. If they are not copies, "
            "set --config.protocol.near_duplicates=false.",
            *(database.name, sum(c in first for c in contents), first[copy], copy, len(population)),
        )
    return np.array([first.get(content, content) for content in contents]), population


def make_splits(database: Database, count: int, seed: int, protocol: Any) -> list[Split]:
    """`protocol` is the config's section of that name. The last of kfold's splits has no test."""
    check_choice("protocol.name", protocol.name, PROTOCOLS)
    rated = slice(len(database))
    contents, population = _contents(database, protocol.get("near_duplicates", False))
    parts = database.column("split")[rated]
    own = protocol.name == "auto" and database.builder.OWN_SPLIT and (parts != "").all()
    shares = {"validation": protocol.validation, "least": protocol.validation_contents}
    if protocol.name == "kfold":
        if count != 1:
            raise UsageError(
                f"protocol.name=kfold makes its own splits, so splits must be 1, not {count}. Set "
                "splits=1, and the number of folds with protocol.folds."
            )
        folds = protocol.get("folds", 5)
        splits = kfold_splits(contents, seed, folds, population=population, **shares)
    elif own or protocol.name == "official":
        splits = [official_split(parts, contents, seed, i, **shares) for i in range(count)]
    else:
        shares |= {"test": protocol.test, "population": population}
        splits = [random_split(contents, seed, i, **shares) for i in range(count)]
    if protocol.name == "leave_one_distortion_out":
        if len(database.distortions) < 2:
            raise UserError(
                f"{database.name} has no distortion types to leave out. Set protocol.name=random."
            )
        types, digests = database.column("distortion")[rated], database.digests[rated]
        splits = [
            leave_one_out(split, types, digests, name, protocol.share_content)
            for split in splits
            for name in database.distortions
        ]
    if any(len(split.train) < 2 for split in splits):
        raise UserError(
            "Fewer than two images are left to train on. Add images, or hold fewer out."
        )
    return splits
