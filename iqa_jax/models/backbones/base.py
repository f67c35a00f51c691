"""What every backbone offers."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError

Images = Float[Array, "batch height width 3"]
FeatureMap = Float[Array, "batch rows columns channels"]
Token = Float[Array, "batch channels"]
Stages = list[tuple[FeatureMap, Token | None]]
Saliency = list[Float[Array, "batch positions"]]


class Backbone(nnx.Module):
    """Takes sRGB images on 0..1 and returns one feature map for each stage.

    A list called `stages` or `blocks` holds each stage's layers. All else is the stem, except for
    the attributes that `after_stages` names.
    """

    widths: tuple[int, ...]  # the channels of each stage
    has_class_token = False
    after_stages: tuple[str, ...] = ()

    def __call__(self, images: Images) -> list[FeatureMap]:
        raise NotImplementedError

    def with_tokens(self, images: Images) -> Stages:
        """Each stage's map, and its class token if it has one."""
        return [(x, None) for x in self(images)]

    def saliency(self, stages: Stages) -> Saliency:
        """Weights that sum to one, for the positions of each stage. Needs a class token."""
        raise NotImplementedError

    def above(self, stages: int) -> list[nnx.Module]:
        """The parts that come after the stem and the first so many stages."""
        if not 0 < stages <= len(self.widths):
            raise UsageError(
                f"backbone.frozen_stages must be 0 to {len(self.widths)} for this backbone."
            )
        parts = [getattr(self, name) for name in self.after_stages]
        if stages < len(self.widths):
            each = vars(self).get("stages") or vars(self)["blocks"]
            assert len(each) == len(self.widths)
            parts += list(each)[stages:]
        return parts


def imagenet_normalize(images: Images) -> Images:
    mean = jnp.array([[[[0.485, 0.456, 0.406]]]])
    deviation = jnp.array([[[[0.229, 0.224, 0.225]]]])
    return (images - mean) / deviation
