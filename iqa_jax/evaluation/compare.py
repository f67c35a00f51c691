"""Runs side by side, each against the first on the splits they share."""

import json
from collections.abc import Sequence

import numpy as np
from etils import epath
from scipy import stats

from iqa_jax.errors import UserError
from iqa_jax.evaluation.metrics import Metrics, spread
from iqa_jax.evaluation.text import figure, table

_LEGEND = (
    "Gain: the mean SRCC minus the first run's, over splits with the same test images, with its "
    "standard deviation.\np: a two-sided paired t-test. Random splits overlap, which makes that "
    "p too small;\nthe corrected one allows for it (Nadeau and Bengio 2003)."
)


def paired_test(gains: Sequence[float], test_to_train: float = 0.0) -> float | None:
    """The p-value that the mean gain is zero."""
    deviation = spread(gains)
    if not deviation:
        return None
    t = np.mean(gains) / (deviation * np.sqrt(1 / len(gains) + test_to_train))
    return float(2 * stats.t.sf(abs(t), len(gains) - 1))


def _read(workdir: str) -> Metrics:
    path = epath.Path(workdir).expanduser()
    try:
        metrics = json.loads(
            (path if path.suffix == ".json" else path / "metrics.json").read_text()
        )
        metrics["tested"] = {
            s["test_digest"]: s for s in metrics["splits"] if s["srcc"] is not None
        }
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"{workdir} has no metrics.json of ours. Give the workdir of a finished run."
        ) from error
    return metrics


def _against(first: Metrics, run: Metrics) -> list[str]:
    shared = [
        (s, first["tested"][key]) for key, s in run["tested"].items() if key in first["tested"]
    ]
    if not shared:
        return ["0", "-", "-", "-"]
    gains = [ours["srcc"] - theirs["srcc"] for ours, theirs in shared]
    ratio = float(np.mean([s["images"] / s.get("train_images", np.inf) for s, _ in shared]))
    gain = f"{np.mean(gains):+.4f} ± {figure(spread(gains))}"
    return [str(len(gains)), gain, figure(paired_test(gains)), figure(paired_test(gains, ratio))]


def comparison(workdirs: Sequence[str]) -> str:
    runs = [_read(workdir) for workdir in workdirs]
    rows = [
        [
            "run",
            "method",
            "database",
            "splits",
            "SRCC",
            "PLCC",
            "RMSE",
            "shared",
            "gain",
            "p",
            "corrected p",
        ]
    ]
    for workdir, run in zip(workdirs, runs, strict=True):
        about = [
            workdir,
            f"{run['method']}:{run['preset']}",
            run["database"],
            str(len(run["splits"])),
        ]
        srcc = f"{figure(run['srcc'])} ± {figure(run['std']['srcc'])}".removesuffix(" ± -")
        paired = [""] * 4 if run is runs[0] else _against(runs[0], run)
        rows.append([*about, srcc, figure(run["plcc"]), figure(run["rmse"]), *paired])
    notes = dict.fromkeys(f"{run['database']}: {run['note']}" for run in runs if run["note"])
    return "\n".join([table(rows), "", _LEGEND, *notes])
