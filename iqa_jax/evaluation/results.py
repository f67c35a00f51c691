"""Predictions on a database's images, and the metrics.json and predictions.csv made of them."""

import dataclasses
import hashlib
import io
from typing import Any

import numpy as np

from iqa_jax.databases.database import Database
from iqa_jax.evaluation import metrics
from iqa_jax.evaluation.diagnostics import distinct_values, warnings_about
from iqa_jax.evaluation.metrics import Metrics
from iqa_jax.evaluation.probes import mean_tree, probe_metrics
from iqa_jax.evaluation.significance import Paired, srcc_difference, verdict
from iqa_jax.models.prediction import Prediction
from iqa_jax.runtime import log
from iqa_jax.scoring.rows import write_csv_row

FORMAT = 1
_SCALE_FREE = ("srcc", "krcc", "plcc", "plcc_fitted", "rmse_fitted")


@dataclasses.dataclass
class Result:
    """One model on one test part."""

    rows: np.ndarray
    prediction: Prediction | None  # None if there are no rows
    about: dict[str, Any] = dataclasses.field(default_factory=dict)  # joins its metrics
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    baseline: Prediction | None = None  # the starting model's, for the same rows


def measure(
    database: Database, rows: np.ndarray, prediction: Prediction | None, logistic: int = 4
) -> Metrics:
    """Errors are on the database's scale. An SOS that is only hypothesised is no yardstick."""
    found: Metrics = dict.fromkeys(metrics.METRICS)
    if prediction is not None:
        labels, scale = database.labels().take(rows), database.scale
        predicted, true = (scale.span * np.asarray(x.mos, float) for x in (prediction, labels))
        found |= metrics.score_metrics(predicted, true, logistic)
        sos, distribution = prediction.sos, prediction.distribution
        if sos is not None and distribution is not None and database.label_kind != "mos":
            found["sos_rmse"] = metrics.rmse(scale.span * sos, scale.span * labels.sos)
            found |= metrics.distribution_metrics(distribution, labels.distribution)
        # The mean that a model could have learned is that of the other images.
        others = np.delete(database.labels().mos[: len(database)], rows)
        guess = scale.span * others.mean() if len(others) > len(rows) else true.mean()
        found["rmse_of_mean"] = metrics.rmse(np.full_like(true, guess), true)
        found["collapsed_to"] = distinct_values(predicted, true)
    return {"images": len(rows), **found, **_digests(database, rows)}


def summarize(
    database: Database, results: list[Result], logistic: int = 4, **about: Any
) -> Metrics:
    splits = [
        {
            "split": index,
            **measure(database, result.rows, result.prediction, logistic),
            "baseline": _baseline_metrics(database, result, logistic),
            **result.about,
            "by_distortion": _by_distortion(database, result),
            "probes": probe_metrics(database, result.rows, result.prediction),
        }
        for index, result in enumerate(results)
    ]
    by_type = {
        name: [s["by_distortion"][name] for s in splits if name in s["by_distortion"]]
        for name in database.distortions
    }
    targets = {"histogram": "votes", "mos_sos": "gaussian", "mos": None}
    warnings = warnings_about(splits)
    for warning in warnings:
        log.warning("Warning, for %s: %s", database.name, warning)
    return {
        "format": FORMAT,
        "database": database.name,
        "note": database.proxy,
        "proxy_labels": bool(database.proxy),
        **about,
        "logistic": logistic,
        "scale": dataclasses.asdict(database.scale),
        "distribution_target": targets[database.label_kind],
        **metrics.over_splits(splits),
        "median": metrics.over_splits(splits, np.median),
        "std": metrics.over_splits(splits, metrics.spread),
        "validation": metrics.over_splits([s.get("validation", {}) for s in splits]),
        "baseline": _against_baseline(database, results, splits),
        "warnings": warnings,
        "by_distortion": {
            name: {key: metrics.over_splits(found)[key] for key in ("srcc", "plcc", "rmse")}
            for name, found in by_type.items()
            if found
        },
        "probes": mean_tree([split["probes"] for split in splits]),
        "splits": splits,
        "others": {},  # a run's further databases, by section of the config
    }


def _digests(database: Database, rows: np.ndarray) -> Metrics:
    """Equal for two parts with the same pictures; and with the same labels for those, on 0..1."""
    pictures, scores = database.digests[rows], database.labels().mos[rows]
    labels = [f"{picture} {score:.8f} " for picture, score in zip(pictures, scores, strict=True)]
    return {
        name: hashlib.sha256("".join(sorted(items)).encode()).hexdigest()[:16]
        for name, items in {"test_digest": pictures, "label_digest": labels}.items()
    }


def _baseline_metrics(database: Database, result: Result, logistic: int) -> Metrics | None:
    """The starting model has a scale of its own, so its plain errors would mean nothing."""
    if result.baseline is None:
        return None
    found = measure(database, result.rows, Prediction(result.baseline.mos), logistic)
    return {name: found[name] for name in _SCALE_FREE}


def _against_baseline(
    database: Database, results: list[Result], splits: list[Metrics]
) -> Metrics | None:
    truth = database.labels().mos
    parts = [
        Paired(
            np.asarray(result.prediction.mos),
            np.asarray(result.baseline.mos),
            truth[result.rows],
            database.contents[result.rows],
        )
        for result in results
        if result.prediction is not None and result.baseline is not None
    ]
    if not parts:
        return None
    means = metrics.over_splits([split["baseline"] or {} for split in splits])
    gain = srcc_difference(parts)
    figures = {name: means[name] for name in _SCALE_FREE}
    return {**figures, **gain.as_json(), "verdict": verdict(gain.value, gain.p)}


def _by_distortion(database: Database, result: Result) -> dict[str, Metrics]:
    if result.prediction is None:
        return {}
    types = database.column("distortion")[result.rows]
    truth, predicted = database.labels().mos[result.rows], np.asarray(result.prediction.mos, float)
    span = database.scale.span
    return {
        name: {
            "images": int(chosen.sum()),
            **metrics.plain_metrics(span * predicted[chosen], span * truth[chosen]),
        }
        for name in database.distortions
        if (chosen := types == name).any()
    }


def predictions_csv(database: Database, results: list[Result]) -> str:
    """`label` is the database's own score. In the other columns, higher is always better."""
    file, scale, labels = io.StringIO(), database.scale, database.labels()
    levels = [f"p{level}" for level in range(1, 6)]
    write_csv_row(
        file, ["split", "name", "distortion", "label", "true_mos", "mos", "sos", *levels, "note"]
    )
    raw, types = database.column("score"), database.column("distortion")
    for index, result in enumerate(results):
        for at, row in enumerate(result.rows):
            assert result.prediction
            mos, sos, distribution = (None if x is None else x[at] for x in result.prediction[:3])
            scores = [raw[row], scale.from_unit(labels.mos[row]), scale.from_unit(float(mos))]  # type: ignore[arg-type]
            spread = [None] * 6 if sos is None else [scale.span * sos, *distribution]  # type: ignore[misc]
            names = database.names[row], types[row]
            write_csv_row(file, [index, *names, *scores, *spread, database.proxy])
    return file.getvalue().encode(errors="backslashreplace").decode()  # names need not be UTF-8
