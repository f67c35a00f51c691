"""Test other tools' scores on a database, and whether their SRCCs differ."""

import functools
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iqa_jax.databases.database import Database
from iqa_jax.errors import UserError, listed
from iqa_jax.evaluation import text
from iqa_jax.evaluation.metrics import Metrics, srcc
from iqa_jax.evaluation.results import Result, summarize
from iqa_jax.evaluation.significance import Paired, holm, srcc_difference, verdict
from iqa_jax.models.prediction import Prediction
from iqa_jax.runtime import log

LEGEND = (
    "Each file's SRCC is tested against the first file's, on the images that all of them score and "
    "without its sign. The interval and p are from a paired bootstrap of the contents, and p has "
    "Holm's correction."
)


class Tested(NamedTuple):
    name: str
    result: Result
    metrics: Metrics


def evaluate_scores(
    name: str, scores: np.ndarray, database: Database, lower_is_better: bool, logistic: int = 4
) -> Tested:
    """`scores` has one for each of the database's images, or NaN."""
    rows = np.flatnonzero(np.isfinite(scores))
    missing = np.delete(database.names[: len(database)], rows).tolist()
    scale, truth = database.scale, database.labels().mos[rows]
    unit = (scores[rows] - scale.low) / scale.span
    unit = 1 - unit if lower_is_better else unit
    agreement, slope = srcc(unit, truth) or 0, unit.std() / (truth.std() or np.inf)
    near = abs(unit.mean() - truth.mean()) <= truth.std() and 1 / 3 <= slope <= 3
    own_scale = not (near and agreement >= 0)
    if own_scale:  # correlations and fitted figures stay as they are
        unit = truth.mean() + (unit - unit.mean()) / (slope or 1)
    result = Result(rows, Prediction(unit), {"rmse": None} if own_scale else {})
    about = {"method": "predictions", "preset": name, "left_out": 0, "missing": missing}
    metrics = summarize(database, [result], logistic, **about, own_scale=own_scale)
    for part in (metrics, *metrics["splits"]) if own_scale else ():
        for figures in part["by_distortion"].values():
            figures["rmse"] = None
    advice = (
        "higher is better in it. If so, leave it out of --lower-is-better."
        if lower_is_better
        else "lower is better in it. If so, pass --lower-is-better."
    )
    warnings = {
        f"{name} has no score for {len(missing)} of {len(database)} images, so the figures are "
        f"for the others:\n{listed(missing, 20)}": missing,
        f"The SRCC of {name} is negative, which suggests that {advice}": agreement < 0,
        f"The scores of {name} are the labels themselves. Name its column of predictions with "
        '--prediction-columns "score=HEADER".': np.allclose(
            scores[rows], database.column("score")[rows]
        ),
    }
    for warning in (warning for warning, holds in warnings.items() if holds):
        log.warning("Warning: %s", warning)
        metrics["warnings"].append(warning)
    return Tested(name, result, metrics)


def compare_srccs(tested: Sequence[Tested], database: Database) -> list[Metrics]:
    """Each of the others against the first."""
    if len(tested) < 2:
        return []
    rows = functools.reduce(np.intersect1d, (each.result.rows for each in tested))
    if len(rows) < 2:
        raise UserError("The files share fewer than two images. Test them one at a time.")
    truth = database.labels().mos[rows]

    def upright(result: Result) -> np.ndarray:
        """Or a metric that falls with quality would lose to any that rises."""
        assert result.prediction
        scores = np.asarray(result.prediction.mos)[np.searchsorted(result.rows, rows)]
        return -scores if (srcc(scores, truth) or 0) < 0 else scores

    first, *others = (upright(each.result) for each in tested)
    gains = [srcc_difference([Paired(x, first, truth, database.contents[rows])]) for x in others]
    return [
        {
            "file": each.name,
            "against": tested[0].name,
            "images": len(rows),
            "srcc": srcc(scores, truth),
            "srcc_against": srcc(first, truth),
            **gain.as_json(),
            "corrected_p": p,
            "verdict": verdict(gain.value, p),
        }
        for each, scores, gain, p in zip(
            tested[1:], others, gains, holm([gain.p for gain in gains]), strict=True
        )
    ]


def differences_table(differences: Sequence[Metrics]) -> list[list[str]]:
    if not differences:
        return []
    first = differences[0]
    return [
        ["file", "images", "SRCC", "difference", "95% interval", "p", "verdict"],
        [first["against"], str(first["images"]), text.figure(first["srcc_against"]), *[""] * 4],
        *(
            [
                *(found["file"], str(found["images"]), text.figure(found["srcc"])),
                f"{found['difference']:+.4f}",
                "{:+.4f} to {:+.4f}".format(*found["interval"]) if found["interval"] else "-",
                *(text.p_value(found["corrected_p"]), found["verdict"]),
            ]
            for found in differences
        ),
    ]


def summary(tested: Sequence[Tested], differences: Sequence[Metrics]) -> str:
    parts = [f"{each.name}\n{text.headline(each.metrics)}" for each in tested]
    if differences:
        parts += [text.table(differences_table(differences)), textwrap.fill(LEGEND, 100)]
    return "\n\n".join(parts)
