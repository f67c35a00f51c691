"""The scores of the model that `teacher` names, for a smaller one to learn in place of people's."""

from collections.abc import Callable

import numpy as np

from iqa_jax.databases.mixture import Mixture
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels
from iqa_jax.methods.base import find_method
from iqa_jax.scoring import shipped
from iqa_jax.scoring.inference import CompiledHead
from iqa_jax.scoring.scorer import restore
from iqa_jax.training.features import HeldFeatures, check_cacheable
from iqa_jax.training.warm_start import check_unseen


class Teacher:
    def __init__(self, location: str, database: Mixture, precision: str):
        self.location, self.database, self.precision = location, database, precision
        self._features: HeldFeatures | None = None

    def teach(
        self, labels: Labels, index: int, rows: np.ndarray, leaks: Callable[[set[str]], int]
    ) -> tuple[Labels, set[str]]:
        """`labels` with the MOS that split `index`'s model gives `rows`; and what that has seen."""
        if not self.location:
            return labels, set()
        card, arrays = shipped.open_model(self.location, index)
        check_unseen(self.location, index, leaks(seen := set(card["seen"])))
        model, views = restore(card, arrays, self.precision), Preprocessing(**card["preprocessing"])
        check_cacheable(model, views)
        if not self._features or card["config"]["backbone"]["mode"] != "cached":
            condense = find_method(card["config"]["method"]).condense
            self._features = HeldFeatures(self.database, views, condense)
        mos = labels.mos.copy()
        mos[rows] = CompiledHead(model)(self._features(model)[rows], batch_size=32).mos
        return labels._replace(mos=mos), seen
