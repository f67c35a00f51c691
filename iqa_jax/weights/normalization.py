"""Each family normalises pixels in its usual way. Some weights were trained with another."""

import functools

import numpy as np

from iqa_jax.models.backbones.base import Backbone, Images
from iqa_jax.models.backbones.vit import VisionTransformer
from iqa_jax.weights.conversion import Architecture

Normalization = list[list[float]]  # each channel's mean, and its deviation, on 0..1


def usual_normalization(architecture: Architecture) -> Normalization:
    if architecture["family"] in ("vit", "siglip") and not architecture.get("dinov2"):
        return [[0.5] * 3, [0.5] * 3]
    return [[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]


def renormalizing(family: type[Backbone], architecture: Architecture) -> type[Backbone]:
    """`family`, with the architecture's own "normalization" in place of the usual one."""
    own_mean, own_deviation = np.array(architecture["normalization"])
    mean, deviation = np.array(usual_normalization(architecture))
    gain = deviation / own_deviation
    return _moving_pixels(family, tuple(gain), tuple(mean - gain * own_mean))


@functools.cache  # equal classes share their compiled programs
def _moving_pixels(
    family: type[Backbone], gain: tuple[float, ...], offset: tuple[float, ...]
) -> type[Backbone]:
    """A subclass, and not a wrapper, so that the arrays keep their names."""
    entry = "with_tokens" if family is VisionTransformer else "__call__"  # the other calls this
    times, plus = (np.array([[[values]]], np.float32) for values in (gain, offset))

    def moved(self: Backbone, images: Images, *rest: object) -> object:
        return getattr(family, entry)(self, images * times + plus, *rest)

    return type(family.__name__, (family,), {entry: moved})
