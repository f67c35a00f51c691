"""Predictions on a database's images, and the metrics.json and predictions.csv made of them."""

import csv
import dataclasses
import hashlib
import io
from typing import Any

import numpy as np

from iqa_jax.databases.database import Database
from iqa_jax.evaluation import metrics
from iqa_jax.evaluation.metrics import Metrics
from iqa_jax.evaluation.probes import mean_tree, probe_metrics
from iqa_jax.models.prediction import Prediction
from iqa_jax.scoring.rows import as_text

FORMAT = 1


@dataclasses.dataclass
class Result:
    """One model on one test part."""

    rows: np.ndarray
    prediction: Prediction | None  # None if there are no rows
    about: dict[str, Any] = dataclasses.field(default_factory=dict)  # joins its metrics
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)


def measure(
    database: Database, rows: np.ndarray, prediction: Prediction | None, logistic: int = 4
) -> Metrics:
    """Errors are on the database's scale. An SOS that is only hypothesised is no yardstick."""
    found: Metrics = dict.fromkeys(metrics.METRICS)
    if prediction is not None:
        labels, scale = database.labels().take(rows), database.scale
        predicted, true = (scale.span * np.float64(x.mos) for x in (prediction, labels))
        found |= metrics.score_metrics(predicted, true, logistic)
        if prediction.sos is not None and database.label_kind != "mos":
            found["sos_rmse"] = metrics.rmse(scale.span * prediction.sos, scale.span * labels.sos)
            found |= metrics.distribution_metrics(prediction.distribution, labels.distribution)
    return {"images": len(rows), **found}


def summarize(
    database: Database, results: list[Result], logistic: int = 4, **about: Any
) -> Metrics:
    splits = [
        {
            "split": index,
            **measure(database, result.rows, result.prediction, logistic),
            "test_digest": _digest(database.digests[result.rows]),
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
        "by_distortion": {
            name: {key: metrics.over_splits(found)[key] for key in ("srcc", "plcc", "rmse")}
            for name, found in by_type.items()
            if found
        },
        "probes": mean_tree([split["probes"] for split in splits]),
        "splits": splits,
        "others": {},  # a run's further databases, by section of the config
    }


def _digest(digests: np.ndarray) -> str:
    """Equal for two splits exactly if they test on the same pictures."""
    return hashlib.sha256("".join(np.sort(digests)).encode()).hexdigest()[:16]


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
    writer = csv.writer(file, lineterminator="\n")
    levels = [f"p{level}" for level in range(1, 6)]
    writer.writerow(
        ["split", "name", "distortion", "label", "true_mos", "mos", "sos", *levels, "note"]
    )
    raw, types = database.column("score"), database.column("distortion")
    for index, result in enumerate(results):
        for at, row in enumerate(result.rows):
            assert result.prediction
            mos, sos, distribution = (None if x is None else x[at] for x in result.prediction[:3])
            scores = [raw[row], scale.from_unit(labels.mos[row]), scale.from_unit(float(mos))]  # type: ignore[arg-type]
            spread = [None] * 6 if sos is None else [scale.span * sos, *distribution]  # type: ignore[misc]
            names = [as_text(database.names[row]), as_text(types[row])]
            writer.writerow([index, *names, *scores, *spread, database.proxy])
    return file.getvalue()
