"""What a run keeps of its test parts: its errors, and its starting model's scores."""

from collections.abc import Callable
from typing import Any

import numpy as np

from iqa_jax import checkpoints
from iqa_jax.checkpoints.storage import StorageError
from iqa_jax.databases.database import Database
from iqa_jax.errors import UserError
from iqa_jax.evaluation.metrics import METRICS, Metrics
from iqa_jax.evaluation.results import Result
from iqa_jax.training import cluster
from iqa_jax.training.workdir import Workdir


def errors_of(database: Database, result: Result) -> list[float]:
    """Each test image's predicted MOS less its true one, on the database's scale."""
    if result.prediction is None:
        return []
    errors = np.asarray(result.prediction.mos, float) - database.labels().mos[result.rows]
    return (database.scale.span * errors[np.isfinite(errors)]).tolist()


def held_out_in_folds(database: Database, folds: list[Result], metrics: Metrics) -> dict[str, Any]:
    """For the card of the final model, which has no test images of its own."""
    return {
        "folds": len(folds),
        "errors": [error for result in folds for error in errors_of(database, result)],
        "metrics": {name: metrics[name] for name in (*METRICS, "std", "baseline", "warnings")},
    }


class SplitRecord:
    """The file beside a finished split's checkpoints. It holds for one model alone."""

    def __init__(self, folder: Workdir, index: int):
        self.folder, self.name = folder, f"split_{index}/{checkpoints.HELD_OUT}"
        card = checkpoints.newest_card(folder.split(index) / "checkpoints")
        self.model = card and card["checksums"]["model"]
        self.knows_parent = bool(card and "parents" in card)

    def baseline(self, compute: Callable[[], np.ndarray | None]) -> np.ndarray | None:
        """It is kept, so that a finished split does not need its parent again."""
        stored = None
        try:
            if (record := self.folder.read(self.name))["model"] == self.model:
                stored = record["baseline"]
        except StorageError:
            raise
        except (UserError, LookupError, TypeError):  # there is none yet, or it is damaged
            pass
        stored, computable = cluster.gather((stored, self.knows_parent))[0]
        return np.array(stored) if stored else compute() if computable else None

    def write(self, errors: list[float], baseline: np.ndarray | None) -> None:
        scores = None if baseline is None else baseline.tolist()
        record = {"model": self.model, "errors": errors, "baseline": scores}
        self.folder.write(self.name, {"format": checkpoints.FORMAT, **record})
