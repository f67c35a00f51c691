"""A model's predictions for the images that a run holds out."""

import dataclasses

import jax
import numpy as np

from iqa_jax.databases.mixture import Mixture
from iqa_jax.evaluation.metrics import srcc
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels
from iqa_jax.models.base import Model
from iqa_jax.models.prediction import Prediction
from iqa_jax.runtime import in_threads, progress
from iqa_jax.scoring.inference import CompiledHead, Predictor, stack
from iqa_jax.training import cluster
from iqa_jax.training.features import HeldFeatures


@dataclasses.dataclass(frozen=True)
class Evaluator:
    database: Mixture
    labels: Labels
    preprocessing: Preprocessing
    features: HeldFeatures | None  # if the encoder never changes

    def predict(self, model: Model, rows: np.ndarray) -> Prediction:
        """Each image on its own database's scale."""
        prediction = self._predict(model, rows)
        if model.scales is None:
            return prediction
        return jax.device_get(model.scales(prediction, self.labels.database[rows]))

    def mean_srcc(self, model: Model, rows: np.ndarray) -> float | None:
        """Over the databases."""
        predicted, parts = self.predict(model, rows).mos, self.database.part_of[rows]
        truth = self.labels.mos[rows]
        each = [srcc(predicted[parts == part], truth[parts == part]) for part in np.unique(parts)]
        defined = [value for value in each if value is not None]
        return float(np.mean(defined)) if defined else None

    def _predict(self, model: Model, rows: np.ndarray) -> Prediction:
        if self.features:
            return CompiledHead(model)(self.features(model)[rows], batch_size=32)
        return predict_rows(model, self.preprocessing, self.database, rows)


def predict_rows(
    model: Model, preprocessing: Preprocessing, database: Mixture, rows: np.ndarray
) -> Prediction:
    """From the pixels, with each process taking its share."""
    predictor = Predictor(model, preprocessing)

    def predict_share(share: np.ndarray) -> Prediction:
        views = in_threads(lambda row: preprocessing(database[row]), share, ahead=predictor.ahead)
        return stack(progress(predictor(views), "Evaluating", total=len(share)))

    return cluster.shared_out(predict_share, rows)
