"""The report's plots, each as a data URI."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iqa_jax.evaluation.significance import Difference
from iqa_jax.labels import LEVELS
from iqa_jax.pages import data_uri

TRUE, PREDICTED = "#9aa3ad", "#2563c9"


def panels(columns: int, width: float, height: float) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(1, columns, squeeze=False)[0]
    for plot in axes:
        plot.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _finish(figure: Figure) -> str:
    file = io.BytesIO()
    with warnings.catch_warnings():  # a name may have letters that the font lacks
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", dpi=130)
    return data_uri(file.getvalue(), "png")


def _literal(text: str) -> str:
    """Matplotlib would read a name as a formula, and cannot draw one that is not valid text."""
    return text.replace("$", r"\$").encode(errors="replace").decode()


def _points(plot: Axes, x: np.ndarray, y: np.ndarray, groups: np.ndarray, legend: bool) -> None:
    names = np.unique(groups)
    colours = colormaps["tab10" if len(names) <= 10 else "turbo"].resampled(max(len(names), 10))
    for name, colour in zip(names, colours(np.arange(len(names))), strict=True):
        chosen = groups == name
        label = _literal(name or "none")
        plot.scatter(x[chosen], y[chosen], 14, color=colour, alpha=0.7, linewidths=0, label=label)
    if legend and 1 < len(names) <= 10:
        plot.legend(frameon=False, fontsize=8)


def scatter(true: np.ndarray, predicted: np.ndarray, types: np.ndarray, label: str) -> str:
    figure, (plot,) = panels(1, 4.8, 4.2)
    ends = [min(true.min(), predicted.min()), max(true.max(), predicted.max())]
    plot.plot(ends, ends, color=TRUE, linewidth=1, zorder=0)
    _points(plot, true, predicted, types, legend=True)
    plot.set(xlabel=label, ylabel="predicted")
    return _finish(figure)


def curves(histories: list[list[dict[str, float]]]) -> str:
    """The first split's loss terms, and every split's loss and validation SRCC."""
    validated = any("validation_srcc" in point for point in histories[0])
    figure, (terms, *by_split) = panels(2 + validated, 10, 2.8)

    def draw(plot: Axes, history: list[dict[str, float]], name: str, **style: Any) -> None:
        points = [(point["step"], point[name]) for point in history if name in point]
        plot.plot(*np.reshape(points, (-1, 2)).T, linewidth=1, **style)

    for name in sorted(histories[0][0].keys() - {"step", "loss"}):
        draw(terms, histories[0], name, label=name)
    shown = [("loss", "Loss", ""), ("validation_srcc", "Validation SRCC", ".")]
    for plot, (name, title, marker) in zip(by_split, shown, strict=False):
        for history in histories:
            draw(plot, history, name, color=PREDICTED, alpha=0.6, marker=marker)
        plot.set(title=f"{title}, each split", xlabel="step")
    terms.legend(frameon=False, fontsize=8)
    terms.set(title="Loss terms, first split", xlabel="step")
    return _finish(figure)


def distributions(true: np.ndarray, predicted: np.ndarray, names: Sequence[str], label: str) -> str:
    figure, plots = panels(len(names), 10, 2.6)
    at = np.arange(len(LEVELS))
    for plot, name, left, right in zip(plots, names, true, predicted, strict=True):
        plot.bar(at - 0.2, left, 0.4, color=TRUE, label=label)
        plot.bar(at + 0.2, right, 0.4, color=PREDICTED, label="predicted")
        plot.set_xticks(at, LEVELS, rotation=45, fontsize=8)
        plot.set_title(_literal(name[-26:]), fontsize=8)
        plot.set_ylim(0, 1)
    figure.legend(
        *plots[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return _finish(figure)


def strips(
    metrics: dict[str, list[tuple[np.ndarray, Difference | None]]], names: Sequence[str], zero: bool
) -> str:
    """A panel for each metric; and in it, for each name, its values as dots and their mean."""
    columns = len(metrics) if len(metrics) <= 4 else 3
    rows = -(-len(metrics) // columns)
    figure = Figure((10, min(rows * (0.9 + 0.7 * len(names)), 20)), layout="constrained")
    plots = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    for plot, (title, found) in zip(plots, metrics.items(), strict=False):
        for y, (values, mean) in enumerate(found):
            heights = y + np.random.default_rng(0).uniform(-0.3, 0.3, len(values))
            alpha = np.clip(5 / np.sqrt(len(values)), 0.05, 0.6)
            plot.scatter(values, heights, 14, color=PREDICTED, alpha=alpha, linewidths=0)
            if mean:
                plot.plot([mean.low, mean.high], [y, y], color="black", linewidth=2)
                plot.plot(mean.value, y, "|", color="black", markersize=16, markeredgewidth=2)
        if zero:
            plot.axvline(0, color=TRUE, linewidth=1, zorder=0)
        plot.set_title(_literal(title[-32:]), fontsize=10)
        plot.locator_params(axis="x", nbins=4)
        plot.spines[["top", "right"]].set_visible(False)
    for plot in plots[len(metrics) :]:
        plot.set_axis_off()
    plots[0].set_yticks(range(len(names)), [_literal(name[-26:]) for name in names])
    plots[0].set_ylim(len(names) - 0.5, -0.5)
    return _finish(figure)


def tsne(vectors: np.ndarray, colourings: dict[str, np.ndarray]) -> str:
    from sklearn.manifold import TSNE
    from threadpoolctl import threadpool_limits

    embedding = TSNE(perplexity=min(30, (len(vectors) - 1) / 3), random_state=0)
    with threadpool_limits(1):  # on busy cores, its threads wait for each other for minutes
        points = embedding.fit_transform(vectors)
    figure, plots = panels(len(colourings), 10, 3.2)
    for plot, (name, groups) in zip(plots, colourings.items(), strict=True):
        _points(plot, points[:, 0], points[:, 1], groups.astype(str), legend=name != "content")
        plot.set(title=f"by {name}", xticks=[], yticks=[])
    return _finish(figure)
