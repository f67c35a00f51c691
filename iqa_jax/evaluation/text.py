"""Metrics as text for a terminal."""

from collections.abc import Sequence

from iqa_jax.evaluation.metrics import METRICS, Metrics

TITLES = {
    "srcc": "SRCC",
    "krcc": "KRCC",
    "plcc": "PLCC",
    "plcc_fitted": "PLCC, fitted",
    "rmse": "RMSE",
    "rmse_fitted": "RMSE, fitted",
    "sos_rmse": "RMSE of the SOS",
    "jsd": "JSD",
    "emd": "EMD",
    "distribution_rmse": "RMSE of the distribution",
    "intersection": "Intersection",
    "cosine": "Cosine",
}


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"


def p_value(value: float | None) -> str:
    return "-" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def columns(metrics: Metrics) -> dict[str, Metrics]:
    """The test's figures, the starting model's and the validation part's, where there are any."""
    found = {"mean": metrics, "median": metrics["median"], "std": metrics["std"]}
    found = found if len(metrics["splits"]) > 1 else {"test": metrics}
    found["starting model"] = metrics.get("baseline") or {}
    found["validation"] = metrics["validation"]
    return {name: column for name, column in found.items() if _has_figures(column)}


def _has_figures(column: Metrics) -> bool:
    return any(column.get(name) is not None for name in METRICS)


def against_baseline(metrics: Metrics) -> str:
    """In words. Empty for a run that had no starting model."""
    if not (found := metrics.get("baseline")):
        return ""
    words = {
        "better": "This run is better than its starting model",
        "worse": "This run is worse than its starting model",
        "not told apart": "This run is not told apart from its starting model",
    }
    interval = (
        "95% interval {:+.4f} to {:+.4f}".format(*found["interval"])
        if found["interval"]
        else "too few test contents for an interval"
    )
    return (
        f"{words[found['verdict']]}: on the same test images, its SRCC differs by "
        f"{found['difference']:+.4f} ({interval})."
    )


def notes(metrics: Metrics) -> list[str]:
    distributions = any(column.get("jsd") is not None for column in columns(metrics).values())
    candidates = {
        "Distributions are compared with Gaussian proxies made from the MOS and SOS.": (
            distributions and metrics["distribution_target"] == "gaussian"
        ),
        f"{metrics['left_out']} images that the model has seen were left out.": metrics["left_out"],
        "The fitted figures follow a five-parameter logistic.": metrics.get("logistic") == 5,
        "The scores are on a scale of their own, so only the fitted RMSE is given. A report's "
        "plots move them to the labels' mean and spread.": metrics.get("own_scale"),
        "No test image was scored.": not any(split["images"] for split in metrics["splits"]),
    }
    return [note for note, applies in candidates.items() if applies]


def headline(metrics: Metrics) -> str:
    count, found = len(metrics["splits"]), columns(metrics)
    rows = [[f"{metrics['database']}, {count} split{'s' * (count > 1)}", *found]]
    for name in METRICS:
        values = [column.get(name) for column in found.values()]
        if any(value is not None for value in values):
            rows.append([TITLES[name], *map(figure, values)])
    lines = [table(rows), against_baseline(metrics), *notes(metrics), metrics["note"]]
    own = "\n".join(filter(None, lines))
    return "\n\n".join([own, *map(headline, metrics.get("others", {}).values())])
