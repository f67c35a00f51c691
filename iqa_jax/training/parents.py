"""The models that a run builds on: `init`, for a warm start, and `teacher`, for distillation.

A run knows each by the checksum of its weights, and not by its path. So one workdir never mixes
splits of two parents, and a parent may move.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from iqa_jax import checkpoints
from iqa_jax.config import flatten
from iqa_jax.databases.mixture import Mixture
from iqa_jax.errors import UsageError, UserError
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.methods.base import find_method
from iqa_jax.runtime import log
from iqa_jax.scoring import shipped
from iqa_jax.scoring.inference import CompiledHead, stack
from iqa_jax.scoring.scorer import restore
from iqa_jax.training import cluster
from iqa_jax.training.evaluator import predict_rows
from iqa_jax.training.feature_cache import FeatureCache

ROLES = ("init", "teacher")

Leaks = Callable[[set[str]], int]  # counts the test images that these digests make familiar
Opened = tuple[checkpoints.Card, checkpoints.Arrays]


class Parent:
    def __init__(
        self,
        role: str,
        location: str,
        begun_with: str | None = None,
        heir: ConfigDict | None = None,
    ):
        """`begun_with` is the identity that the workdir's checkpoints hold, if they hold one.

        `heir` is the config of a run that takes its arrays.
        """
        self.heir = heir
        self.role, self.location, self.identity = role, location, begun_with
        self._names = shipped.GENERATIONS.get(location, (location,))  # the newest first
        self._confirmed = False
        self._scored: tuple[str, dict[int, float]] = "", {}

    def confirm(self) -> None:
        """That this is the parent that the run began with. A plain name may mean an older model."""
        if self.identity and not self._confirmed:
            same = next((name for name in self._names if _identity(name) == self.identity), None)
            if not same:
                raise UsageError(
                    f"This workdir holds a run whose {self.role} was another model than "
                    f"{self.location} is now, as happens when that is trained again. Set "
                    f"{self.role} to the first one, wherever it is, or pass another --workdir."
                )
            self._names, self._confirmed = (same,), True

    def at_hand(self) -> bool:
        """Whether it is there, and confirmed. Finished splits do without it."""
        try:
            self.confirm()
        except UsageError:
            raise
        except UserError:
            return False
        return self._confirmed

    def open(
        self, index: int, leaks: Leaks, fits: Callable[[checkpoints.Arrays], bool] = bool
    ) -> Opened:
        """Its model for split `index`. A plain shipped name means the newest that `fits`."""
        self.confirm()
        for name in self._names:
            card, arrays = shipped.open_model(name, index)
            if fits(arrays):
                break
        if "folds" in card.get("held_out", ()) and leaks(set(card["seen"])):  # then a fold's
            card, arrays = checkpoints.open_model(name, index, final=False)
        if leaked := leaks(set(card["seen"])):
            raise UserError(
                f"{self.location} was trained on {leaked} of split {index}'s test images, or on "
                "other versions of their contents. Use images that it has not seen; or, if it is "
                "your own run, give both runs the same seed, splits and protocol."
            )
        if not self._confirmed:
            self._names, self._confirmed = (name,), True
            self.identity = _identity(name)
            _warn_if_converted(self.location, card, self.heir)
        return card, arrays

    def scores(
        self, opened: Opened, database: Mixture, rows: np.ndarray, precision: str
    ) -> np.ndarray:
        """The MOS, on 0..1, that a model from `open` gives. Splits that share one score once."""
        if (checksum := _checksum(opened[0])) != self._scored[0]:
            self._scored = checksum, {}
        known = self._scored[1]
        if new := [row for row in rows.tolist() if row not in known]:
            known.update(zip(new, _scores(opened, database, np.array(new), precision), strict=True))
        return np.array([known[row] for row in rows.tolist()])


def parents_of(
    config: ConfigDict, identities: Mapping[str, str] | None = None
) -> dict[str, Parent]:
    """Those that the config names, by role."""
    known = identities or {}
    return {
        role: Parent(role, config[role], known.get(role), config if role == "init" else None)
        for role in ROLES
        if config[role]
    }


def _identity(name: str) -> str:
    """That of its first model: training a run again changes that one too."""
    return _checksum(shipped.open_model(name)[0])


def _checksum(card: checkpoints.Card) -> str:
    return card["checksums"]["model"]


def _warn_if_converted(location: str, card: checkpoints.Card, heir: ConfigDict | None) -> None:
    if trained_on := card.get("converted", {}).get("trained_on"):
        log.warning(
            "%s was converted from its authors' file, and trained on %s. Its training images are "
            "unknown, so none can be left out: a figure on that database, or on one that shares "
            "its pictures, is too good.",
            location,
            trained_on,
        )
    if "converted" in card and heir and heir.method == card["config"]["method"]:
        theirs, ours = (flatten(c["model"]) for c in (card["config"], heir.to_dict()))
        if other := [f"model.{key}={x}" for key, x in theirs.items() if ours.get(key, x) != x]:
            log.warning(
                "%s has %s, and this run does not, so the same arrays may compute something else.",
                location,
                ", ".join(other),
            )


def _scores(opened: Opened, database: Mixture, rows: np.ndarray, precision: str) -> list[float]:
    card, arrays = opened
    model, views = restore(card, arrays, precision), Preprocessing(**card["preprocessing"])
    if card["config"]["backbone"]["mode"] != "cached":
        return predict_rows(model, views, database, rows).mos.tolist()
    cache, head = FeatureCache(model.encoder, views), CompiledHead(model)
    condense = find_method(card["config"]["method"]).condense

    def of_share(share: np.ndarray) -> Any:
        each = (condense(model, features[None])[0] for features in cache(database, share))
        return stack(head.each(each)).mos

    return cluster.shared_out(of_share, rows).tolist()
