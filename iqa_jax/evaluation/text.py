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


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def columns(metrics: Metrics) -> dict[str, Metrics]:
    """The test's figures, and the validation part's, where there are any."""
    found = {"mean": metrics, "median": metrics["median"], "std": metrics["std"]}
    found = found if len(metrics["splits"]) > 1 else {"test": metrics}
    found["validation"] = metrics["validation"]
    return {name: column for name, column in found.items() if column["rmse"] is not None}


def notes(metrics: Metrics) -> list[str]:
    distributions = any(column["jsd"] is not None for column in columns(metrics).values())
    candidates = {
        "Distributions are compared with Gaussian proxies made from the MOS and SOS.": (
            distributions and metrics["distribution_target"] == "gaussian"
        ),
        f"{metrics['left_out']} images that the model has seen were left out.": metrics["left_out"],
        "The fitted figures follow a five-parameter logistic.": metrics.get("logistic") == 5,
        "No test image was scored.": metrics["rmse"] is None,
    }
    return [note for note, applies in candidates.items() if applies]


def headline(metrics: Metrics) -> str:
    count, found = len(metrics["splits"]), columns(metrics)
    rows = [[f"{metrics['database']}, {count} split{'s' * (count > 1)}", *found]]
    for name in METRICS:
        values = [column[name] for column in found.values()]
        if any(value is not None for value in values):
            rows.append([TITLES[name], *map(figure, values)])
    own = "\n".join([table(rows), *notes(metrics), metrics["note"]]).rstrip()
    return "\n\n".join([own, *map(headline, metrics.get("others", {}).values())])
