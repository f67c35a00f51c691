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


def warm_start(
    init: Parent | None, index: int, own: Arrays, leaks: Leaks, optional: tuple[str, ...] = ()
) -> WarmStart:
    """Those arrays of `init`'s model for split `index` that have a namesake in `own`.

    Those whose names begin with one of `optional` are left out if they have another shape.
    """
    if init is None:
        return WarmStart({}, set())

    def shared(arrays: checkpoints.Arrays) -> Arrays:
        return {
            name: x
            for name, x in arrays.items()
            if name in own and not name.startswith(SCALES)
            if x.shape == own[name].shape or not name.startswith(optional)
        }

    card, arrays = init.open(index, leaks, fits=lambda arrays: not _misfit(shared(arrays), own))
    if misfit := _misfit(taken := shared(arrays), own):
        raise UserError(
            f"{init.location} does not fit this model: {misfit}. Use the same preset and keys."
        )
    log.info("Starting from %d arrays of %s", len(taken), init.location)
    return WarmStart(taken, set(card["seen"]))


def _misfit(shared: Arrays, own: Arrays) -> str:
    clashes = (
        f"{name} has another shape" for name, x in shared.items() if x.shape != own[name].shape
    )
    return next(clashes, "") if shared else "they share no layer"
