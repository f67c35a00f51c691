"""report.html: one self-contained page on a run, or on a checkpoint's test."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import iqa_jax
from iqa_jax.config import flatten
from iqa_jax.databases.database import Database
from iqa_jax.evaluation import plots, text
from iqa_jax.evaluation.metrics import METRICS, Metrics
from iqa_jax.evaluation.probes import can_cluster
from iqa_jax.evaluation.published import published
from iqa_jax.evaluation.results import Result
from iqa_jax.images.thumbnails import thumbnail
from iqa_jax.pages import render
from iqa_jax.scoring.inference import stack

_MISSES, _DISTRIBUTIONS, _TSNE_POINTS = 8, 6, 1500


def render_report(
    database: Database,
    results: list[Result],
    metrics: Metrics,
    config: Mapping[str, Any] | None = None,
    *,
    subject: str = "",
    remarks: Sequence[str] = (),
    comparison: Sequence[Sequence[str]] = (),
) -> str:
    """`subject` names what was tested, if not a run. `comparison` is a table to show with it."""
    tested = [result for result in results if result.prediction is not None]
    histories = [result.history for result in results if result.history]
    columns = text.columns(metrics)
    # A paper's figure is for training and testing on one database.
    paper = published(metrics["method"], database.name) if config else None
    if paper:
        columns["paper"] = paper.figures
    shown = [name for name in METRICS if any(c.get(name) is not None for c in columns.values())]
    return render(
        "evaluation/report.html",
        subject=subject or f"{metrics['method']}:{metrics['preset']}",
        source=_source(database),
        version=iqa_jax.__version__,
        remarks=remarks,
        comparison=comparison,
        metrics=metrics,
        scale=database.scale,
        columns=list(columns),
        rows={text.TITLES[name]: [c.get(name) for c in columns.values()] for name in shown},
        paper=paper,
        notes=text.notes(metrics),
        verdict=text.against_baseline(metrics),
        figure=text.figure,
        curves=histories and plots.curves(histories),
        config=flatten(config or {}),
        test=tested and _test_section(database, tested),
        maps=_maps(database, tested[0]) if tested else {},
        can_cluster=can_cluster(),
    )


def _source(database: Database) -> str:
    """A user's own images go by the name of their folder, and of their table."""
    options = database.builder.options
    names = [Path(options[key]).name for key in ("path", "labels") if key in options]
    return " with ".join(names) if database.name == "folder" and names else database.name


def _test_section(database: Database, tested: list[Result]) -> dict[str, Any]:
    rows = np.concatenate([result.rows for result in tested])
    prediction = stack(result.prediction for result in tested)
    labels, names = database.labels().take(rows), database.names[rows]
    true, predicted = (database.scale.from_unit(np.asarray(x.mos)) for x in (labels, prediction))
    worst_first = np.argsort(-np.abs(true - predicted))
    once_each = worst_first[np.sort(np.unique(rows[worst_first], return_index=True)[1])]
    truth = "proxy label" if database.proxy else "people's score"
    votes = database.votes
    section = {
        "truth": truth,
        "scatter": plots.scatter(true, predicted, database.column("distortion")[rows], truth),
        "misses": [
            {
                "name": names[i],
                "true": true[i],
                "predicted": predicted[i],
                "votes": None if votes is None else votes[rows[i]],
                "picture": thumbnail(database[rows[i]], 240),
            }
            for i in once_each[:_MISSES]
        ],
        "distributions": "",
    }
    if prediction.distribution is not None:
        spread = np.unique(np.linspace(0, len(rows) - 1, _DISTRIBUTIONS).astype(int))
        picks = np.argsort(true)[spread]
        kind = "votes" if database.label_kind == "histogram" else "Gaussian proxy"
        pairs = labels.distribution[picks], np.asarray(prediction.distribution)[picks]
        section["distributions"] = plots.distributions(*pairs, names[picks].tolist(), kind)
    return section


def _maps(database: Database, result: Result) -> dict[str, str]:
    """A t-SNE map of each vector that the model shows."""
    if len(result.rows) < 10 or not (can_cluster() and database.distortions and result.prediction):
        return {}
    picks = np.random.default_rng(0).permutation(len(result.rows))[:_TSNE_POINTS]
    rows = result.rows[picks]
    colourings = {"content": database.contents[rows]}
    colourings |= {name: database.column(name)[rows] for name in ("distortion", "level")}
    probes = (result.prediction.probes or {}).items()
    return {name: plots.tsne(np.asarray(v)[picks], colourings) for name, v in probes if v.ndim == 2}
