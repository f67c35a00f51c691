"""A second opinion beside a regression of the MOS, on what such a regression gets wrong.

Each sign has a detector, and changes the score only where that fires. So the guard leaves
ordinary photos alone, and it fits any model whose first backbone is the one that it learned on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Images
from iqa_jax.models.base import Mask
from iqa_jax.models.blankness import blankness, flatness
from iqa_jax.models.faults import FAULTS
from iqa_jax.models.gaussian import Regression
from iqa_jax.models.pooling import FeatureSelector, Pooled, PooledStages
from iqa_jax.nn.numerics import largest, ramp

Scores = Float[Array, " batch"]


class Sign(NamedTuple):
    opens: tuple[float, float]  # between these, the detector goes from silent to sure
    points: float  # lost by any picture, since sharp edges raise a poor one's regression most
    share: float  # lost besides, of the score over the floor


SIGNS = {
    "overlay_on_blur": Sign((0.3, 0.5), 0.0, 0.0),  # it gets a ceiling instead
    "soft_subject": Sign((0.31, 0.57), 0.07, 0.15),
    "watermark": Sign((0.3, 0.45), 0.12, 0.1),
    "corrupt": Sign((0.44, 0.58), 0.22, 0.2),
}
_FLOOR, _BLANK = 0.1, -0.1  # the second is what a regression must say for about 12 of 100
_CAUTION = 0.03  # by which a ceiling lies under its estimate
_EVIDENT_BLUR = 0.6
_ONLY_LETTERING = 0.5, 0.65  # on a ground that is so flat, large letters are a logo


class GuardedStages(PooledStages):
    """Puts two channels before the pooled ones: the view's blankness and its flatness."""

    def __call__(self, images: Images) -> Pooled:
        pools = super().__call__(images)
        plain = jnp.stack([blankness(images), flatness(images)], axis=1)[:, None]
        return jnp.concatenate([jnp.broadcast_to(plain, (*pools.shape[:2], 2)), pools], axis=-1)


class Verdict(NamedTuple):
    blank: Scores
    signs: dict[str, Scores]  # each on 0..1
    ceiling: Scores
    nudge: Scores

    def score(self, mos: Scores) -> Scores:
        mos += self.nudge
        mos -= self.signs["overlay_on_blur"] * jnp.maximum(mos - self.ceiling + _CAUTION, 0)
        for name, sign in SIGNS.items():
            mos -= self.signs[name] * (sign.points + sign.share * jnp.maximum(mos - _FLOOR, 0))
        return mos + self.blank * (_BLANK - 0.9 * mos)  # a tenth stays, for a gradient to follow

    def faults(self, usual: Float[Array, "batch faults"]) -> Float[Array, "batch more_faults"]:
        """`usual` are the strengths of `FAULTS`. Those of `GUARDED_FAULTS` follow them."""
        hidden = jnp.maximum(self.signs["overlay_on_blur"], self.signs["soft_subject"])
        blur = _EVIDENT_BLUR * hidden[:, None] * np.array([[name == "blur" for name in FAULTS]])
        shown = 1 - self.blank
        more = [self.blank, shown * self.signs["watermark"], shown * self.signs["corrupt"]]
        return jnp.concatenate([shown[:, None] * jnp.maximum(usual, blur), jnp.stack(more, 1)], 1)


class Guard(nnx.Module):
    """Reads the features of `GuardedStages`: their blankness, and the first backbone's."""

    def __init__(self, selection: FeatureSelector):
        self.selection = selection
        self.signs = Regression(selection.size, len(SIGNS))
        self.ceiling, self.nudge = Regression(selection.size, 1), Regression(selection.size, 1)

    def own(self, features: Pooled) -> Pooled:
        return features[..., 2 : 2 + self.selection.shape[-1]]

    def __call__(self, features: Pooled, mask: Mask) -> Verdict:
        x = self.selection(self.own(features), mask).reshape(len(features), -1)
        found = self.signs(x)
        signs = {name: ramp(found[:, i], *SIGNS[name].opens) for i, name in enumerate(SIGNS)}
        signs["watermark"] *= 1 - ramp(features[:, 0, 0, 1], *_ONLY_LETTERING)
        blank = -largest(-self.selection.merge(features[:, :, :1, :1], mask)[:, :, 0, 0], 1)
        return Verdict(blank, signs, self.ceiling(x)[:, 0], self.nudge(x)[:, 0])
