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
GAUSSIAN_NOTE = "Distributions are compared with Gaussian proxies made from the MOS and SOS."


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def headline(metrics: Metrics) -> str:
    count = len(metrics["splits"])
    columns = {"mean": metrics, "median": metrics["median"], "std": metrics["std"]}
    columns = columns if count > 1 else {"test": metrics}
    if metrics["validation"]["rmse"] is not None:
        columns["validation"] = metrics["validation"]
    rows = [[f"{metrics['database']}, {count} split{'s' * (count > 1)}", *columns]]
    for name in METRICS:
        values = [column[name] for column in columns.values()]
        if name == "srcc" or any(value is not None for value in values):
            rows.append([TITLES[name], *map(figure, values)])
    gaussian = metrics["distribution_target"] == "gaussian" and metrics["jsd"] is not None
    return "\n".join(filter(None, [table(rows), GAUSSIAN_NOTE * gaussian, metrics["note"]]))
