"""What a model takes from the run that `init` names."""

from collections.abc import Callable
from typing import NamedTuple

from iqa_jax.errors import UserError
from iqa_jax.runtime import log
from iqa_jax.scoring import shipped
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


def inherit(init: str, index: int, own: Arrays, leaks: Callable[[set[str]], int]) -> WarmStart:
    """Those arrays of `init`'s model for split `index` that have a namesake in `own`.

    `leaks` counts the test images that these digests make familiar.
    """
    if not init:
        return WarmStart({}, set())
    for name in shipped.GENERATIONS.get(init, (init,)):  # the newest model of a name that fits
        card, arrays = shipped.open_model(name, index)
        shared = {k: v for k, v in arrays.items() if k in own and not k.startswith(SCALES)}
        clashes = [key for key, array in shared.items() if array.shape != own[key].shape]
        if shared and not clashes:
            break
    seen = set(card["seen"])
    check_unseen(init, index, leaks(seen))
    if clashes or not shared:
        detail = f"{clashes[0]} has another shape" if clashes else "they share no layer"
        raise UserError(
            f"{init} does not fit this model: {detail}. Use the same preset and model keys."
        )
    log.info("Starting from %d arrays of %s", len(shared), name)
    return WarmStart(shared, seen)


def check_unseen(model: str, index: int, leaked: int) -> None:
    if leaked:
        raise UserError(
            f"{model} was trained on {leaked} of split {index}'s test images, or on other "
            "versions of their contents. Use images that it has not seen; or, if it is your own "
            "run, give both runs the same seed, splits and protocol."
        )
