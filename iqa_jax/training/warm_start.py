"""What a model takes from the run that `init` names."""

from typing import NamedTuple

from iqa_jax import checkpoints
from iqa_jax.errors import UserError
from iqa_jax.runtime import log
from iqa_jax.training.parents import Leaks, Parent
from iqa_jax.training.step import Arrays

SCALES = "scales."  # these belong to a run's databases, so no other run inherits them
_SELECTION = "head.selection."


class WarmStart(NamedTuple):
    arrays: Arrays
    seen: set[str]  # the digests of the images that they were trained on

    @property
    def has_encoder(self) -> bool:
        return any(name.startswith("encoder.") for name in self.arrays)

    def without_standardization(self) -> "WarmStart":
        return self._replace(arrays={k: v for k, v in self.arrays.items() if _SELECTION not in k})


def warm_start(init: Parent | None, index: int, own: Arrays, leaks: Leaks) -> WarmStart:
    """Those arrays of `init`'s model for split `index` that have a namesake in `own`."""
    if init is None:
        return WarmStart({}, set())
    card, arrays = init.open(index, leaks, fits=lambda arrays: not _misfit(arrays, own))
    if misfit := _misfit(arrays, own):
        raise UserError(
            f"{init.location} does not fit this model: {misfit}. Use the same preset and keys."
        )
    log.info("Starting from %d arrays of %s", len(shared := _shared(arrays, own)), init.location)
    return WarmStart(shared, set(card["seen"]))


def _shared(arrays: checkpoints.Arrays, own: Arrays) -> Arrays:
    return {name: x for name, x in arrays.items() if name in own and not name.startswith(SCALES)}


def _misfit(arrays: checkpoints.Arrays, own: Arrays) -> str:
    shared = _shared(arrays, own)
    clashes = (
        f"{name} has another shape" for name, x in shared.items() if x.shape != own[name].shape
    )
    return next(clashes, "") if shared else "they share no layer"
