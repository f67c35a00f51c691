"""Test restored models on a database, without the images they have seen."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from etils import epath

from iqa_jax import checkpoints
from iqa_jax.databases.database import Database
from iqa_jax.errors import UserError
from iqa_jax.evaluation.metrics import Metrics
from iqa_jax.evaluation.results import Result, summarize
from iqa_jax.models.prediction import Prediction
from iqa_jax.runtime import in_threads, log, progress
from iqa_jax.scoring.inference import stack
from iqa_jax.scoring.scorer import Scorer


def split_folders(workdir: str) -> list[str]:
    """The folder of each split that has a model. There are none if this is not a workdir.

    A run in folds has one model, the final one: its folds only served to measure it.
    """
    path = epath.Path(workdir).expanduser()
    if checkpoints.steps(path / "final" / "checkpoints"):
        return [str(path / "final")]
    homes = (path / f"split_{index}" for index in itertools.count())
    trained = itertools.takewhile(lambda home: checkpoints.steps(home / "checkpoints"), homes)
    return list(map(str, trained))


def evaluate_scorers(
    scorers: Iterable[Scorer], database: Database, logistic: int = 4
) -> tuple[list[Result], Metrics]:
    """Each of one run's models is a split of the metrics."""
    first = next(scorers := iter(scorers))
    card, every = first.card, itertools.chain([first], scorers)
    shared = card["config"]["backbone"]["mode"] == "cached" and not card["config"]["init"]
    groups = [every] if shared else (iter([scorer]) for scorer in every)
    results = [result for group in groups for result in _test(group, database)]
    about = {key: card["config"][key] for key in ("method", "preset")}
    left_out = max(result.about["left_out"] for result in results)
    metrics = summarize(database, results, logistic, **about, left_out=left_out)
    if card["proxy"] and not database.proxy:
        metrics["note"] = f"The model was trained on '{card['database']}'. {card['proxy']}"
    if trained_on := card.get("converted", {}).get("trained_on"):
        warning = (
            f"The model was converted from its authors' file, and trained on {trained_on}. Its "
            "training images are unknown, so none can be left out: a figure on that database, or "
            "on one that shares its pictures, is too good."
        )
        log.warning("Warning: %s", warning)
        metrics["warnings"].append(warning)
    return results, metrics


def _test(scorers: Iterator[Scorer], database: Database) -> list[Result]:
    """For models with one encoder, which then sees each image once.

    Predictions move onto the database's scale by their place between the worst and the best.
    """
    first = next(scorers)
    members = [
        (scorer.predict_each, _unseen(scorer.card["seen"], database))
        for scorer in itertools.chain([first], scorers)
    ]
    rows = np.flatnonzero(np.any([unseen for _, unseen in members], axis=0)).tolist()
    views = in_threads(lambda row: first.preprocessing(database[row]), rows)
    found: list[list[Prediction]] = [[] for _ in members]
    encoded = zip(progress(rows, "Scoring"), first.encode(views), strict=True)
    while some := list(itertools.islice(encoded, 64)):
        for (predict, unseen), predictions in zip(members, found, strict=True):
            predictions += predict(features for row, features in some if unseen[row])
    return [
        Result(np.flatnonzero(unseen), stack(predictions), {"left_out": int((~unseen).sum())})
        for (_, unseen), predictions in zip(members, found, strict=True)
    ]


def _unseen(seen: list[str], database: Database) -> np.ndarray:
    # Another distortion of a reference that the model has seen is no fair test either.
    familiar = database.related_to(seen)
    left_out = int(familiar.sum())
    if familiar.all():
        raise UserError(
            f"The model was trained on all {left_out} images of {database.name}, or on their "
            "references, so none is left to test it. Use other images."
        )
    if left_out:
        log.warning(
            "Leaving out %d of %d images: the model was trained or selected on them, or on their "
            "references.",
            left_out,
            len(database),
        )
    return ~familiar
