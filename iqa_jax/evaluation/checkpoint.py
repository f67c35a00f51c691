"""Test restored models on a database, without the images they have seen."""

import itertools
from collections.abc import Iterable

import numpy as np
from etils import epath

from iqa_jax import checkpoints
from iqa_jax.databases.database import Database
from iqa_jax.errors import UserError
from iqa_jax.evaluation.metrics import Metrics
from iqa_jax.evaluation.results import Result, summarize
from iqa_jax.runtime import log, progress
from iqa_jax.scoring.inference import stack
from iqa_jax.scoring.scorer import Scorer


def split_folders(workdir: str) -> list[str]:
    """The folder of each split that has a model. None, if this is not a workdir."""
    homes = (epath.Path(workdir).expanduser() / f"split_{index}" for index in itertools.count())
    trained = itertools.takewhile(lambda home: checkpoints.steps(home / "checkpoints"), homes)
    return list(map(str, trained))


def evaluate_scorers(
    scorers: Iterable[Scorer], database: Database, logistic: int = 4
) -> tuple[list[Result], Metrics]:
    """Each of one run's models is a split of the metrics."""
    results = []
    for scorer in scorers:
        results.append(_test(scorer, database))
        card = scorer._card
    about = {key: card["config"][key] for key in ("method", "preset")}
    left_out = max(result.about["left_out"] for result in results)
    metrics = summarize(database, results, logistic, **about, left_out=left_out)
    if card["proxy"] and not database.proxy:
        metrics["note"] = f"The model was trained on '{card['database']}'. {card['proxy']}"
    return results, metrics


def evaluate_scorer(scorer: Scorer, database: Database) -> tuple[Result, Metrics]:
    (result,), metrics = evaluate_scorers([scorer], database)
    return result, metrics


def _test(scorer: Scorer, database: Database) -> Result:
    """Predictions move onto the database's scale by their place between the worst and the best."""
    # Another distortion of a reference that the model has seen is no fair test either.
    familiar = database.related_to(scorer._card["seen"])
    rows, left_out = np.flatnonzero(~familiar), int(familiar.sum())
    if not len(rows):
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
    outcomes = scorer._predict(database[row] for row in rows.tolist())
    prediction = stack(p for *_, p in progress(outcomes, "Scoring", total=len(rows)))
    return Result(rows, prediction, {"left_out": left_out})
