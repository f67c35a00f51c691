"""Test a restored model on a database, without the images it has seen."""

import numpy as np

from iqa_jax.databases.database import Database
from iqa_jax.errors import UserError
from iqa_jax.evaluation.metrics import Metrics
from iqa_jax.evaluation.results import Result, summarize
from iqa_jax.runtime import log, progress
from iqa_jax.scoring.inference import stack
from iqa_jax.scoring.scorer import Scorer


def evaluate_scorer(scorer: Scorer, database: Database) -> tuple[Result, Metrics]:
    """Predictions move onto the database's scale by their place between the worst and the best."""
    card = scorer._card
    # Another distortion of a reference that the model has seen is no fair test either.
    familiar = database.related_to(card["seen"])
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
    result = Result(rows, stack(p for *_, p in progress(outcomes, "Scoring", total=len(rows))))
    about = {key: card["config"][key] for key in ("method", "preset")}
    metrics = summarize(database, [result], **about, left_out=left_out)
    if card["proxy"] and not database.proxy:
        metrics["note"] = f"The model was trained on '{card['database']}'. {card['proxy']}"
    return result, metrics
