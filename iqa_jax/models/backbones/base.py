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
    """The base class of networks that turn images into one feature map for each stage.

    A call takes sRGB floats on 0..1 of shape (batch, height, width, 3), and returns a list of maps
    of shape (batch, rows, columns, channels). A backbone normalises the pixels itself, and its maps
    are float32 in any precision.

    A subclass sets `widths` and defines `__call__`. For its first stages to be frozen, a list
    called `stages` or `blocks` must hold each stage's layers. All else counts as the stem, except
    for the attributes that `after_stages` names.

    Attributes:
        widths: The channels of each stage's map.
        has_class_token: Whether `with_tokens` gives tokens, and `saliency` works.
    """

    widths: tuple[int, ...]  # the channels of each stage
    has_class_token = False
    after_stages: tuple[str, ...] = ()

    def __call__(self, images: Images) -> list[FeatureMap]:
        raise NotImplementedError

    def with_tokens(self, images: Images) -> Stages:
        """Computes each stage's feature map together with its class token.

        Args:
            images: Floats on 0..1. Shape (batch, height, width, 3).

        Returns:
            For each stage, its map, and a token of shape (batch, channels) or None.
        """
        return [(x, None) for x in self(images)]

    def saliency(self, stages: Stages) -> Saliency:
        """Says where the class token looks.

        Args:
            stages: What `with_tokens` returned.

        Returns:
            For each stage, weights of shape (batch, rows * columns) that sum to one.
        """
        raise NotImplementedError

    def above(self, stages: int) -> list[nnx.Module]:
        """Lists the parts that still learn when the first stages are frozen.

        Args:
            stages: How many stages are frozen, after the stem.

        Returns:
            The later stages, and the layers that follow them.
        """
        if not 0 < stages <= len(self.widths):
            raise UsageError(
                f"backbone.frozen_stages must be 0 to {len(self.widths)} for this backbone."
            )
        parts = [getattr(self, name) for name in self.after_stages]
        if stages < len(self.widths):
            each = vars(self).get("stages") or vars(self).get("blocks", ())
            if len(each) != len(self.widths):
                raise UsageError(
                    f"To freeze some stages, {type(self).__name__} needs a list `stages` with one "
                    "module for each of its `widths`."
                )
            parts += list(each)[stages:]
        return parts


def imagenet_normalize(images: Images) -> Images:
    mean = jnp.array([[[[0.485, 0.456, 0.406]]]])
    deviation = jnp.array([[[[0.229, 0.224, 0.225]]]])
    return (_floats(images) - mean) / deviation


def centre(images: Images) -> Images:
    """Onto -1..1."""
    return 2 * _floats(images) - 1


def _floats(images: Images) -> Images:
    if not jnp.issubdtype(images.dtype, jnp.floating):
        raise ValueError(f"A backbone takes floats on 0..1, not {images.dtype}. Divide by 255.")
    return images
