"""Pillow's cropping and resizing for JAX arrays, so that views can be traced and differentiated."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from PIL import Image

from iqa_jax.images.framing import Box, content_box, views_within

_DOWN, _ACROSS = 1, 2


@dataclasses.dataclass(frozen=True)
class ArrayImages:
    """Stands in for a PIL image in `Preprocessing.views`."""

    pixels: Float[Array, "batch height width 3"]  # on 0..255
    rounded: bool  # to whole numbers after each pass, as Pillow does

    @property
    def size(self) -> tuple[int, int]:
        return self.pixels.shape[_ACROSS], self.pixels.shape[_DOWN]

    def crop(self, box: tuple[int, int, int, int]) -> "ArrayImages":
        left, top, right, bottom = box
        return ArrayImages(self.pixels[:, top:bottom, left:right], self.rounded)

    def transpose(self, method: Image.Transpose) -> "ArrayImages":
        assert method == Image.Transpose.FLIP_LEFT_RIGHT
        return ArrayImages(jnp.flip(self.pixels, _ACROSS), self.rounded)

    def resize(
        self, size: tuple[int, int], resample: Image.Resampling, reducing_gap: float = math.inf
    ) -> "ArrayImages":
        sides = list(zip(self.size, size, strict=True))
        factors = [int(old / new / reducing_gap) or 1 for old, new in sides]
        pixels = self._reduced(*factors) if max(factors) > 1 else self.pixels
        passes = list(zip((_ACROSS, _DOWN), sides, factors, strict=True))
        if pixels.shape[_DOWN] - size[1] > 2 * max(pixels.shape[_ACROSS] - size[0], 0):
            passes.reverse()  # as Pillow does, and the order shows where values are clipped
        for axis, (old, new), factor in passes:
            if old != new:
                weights = _weights(pixels.shape[axis], old / factor, new, resample)
                resized = jnp.tensordot(pixels, weights, (axis, 0), precision="highest")
                pixels = jnp.moveaxis(resized, -1, axis).clip(0, 255)
                pixels = jnp.floor(pixels + 0.5) if self.rounded else pixels
        return ArrayImages(pixels, self.rounded)

    def padded(self, margin: int) -> "ArrayImages":
        widths = [(0, 0), (margin, margin), (margin, margin), (0, 0)]
        return ArrayImages(jnp.pad(self.pixels, widths, "edge"), self.rounded)

    def reduce(self, factor: int) -> "ArrayImages":
        return ArrayImages(self._reduced(factor, factor), self.rounded)

    def views_within_borders(
        self, size: int, viewing_size: int, least: int, places: np.ndarray | None
    ) -> list["ArrayImages"]:
        """Each image has borders of its own, so its resizing matrices are computed."""

        def of_one(pixels: Array) -> list[Array]:
            def view(box: Box) -> Array:
                x = pixels
                for axis, ends in ((1, box[0::2]), (0, box[1::2])):
                    weights = _bicubic(x.shape[axis], *jax.lax.stop_gradient(ends), size)
                    x = jnp.moveaxis(
                        jnp.tensordot(x, weights, (axis, 0), precision="highest"), -1, axis
                    )
                    x = jnp.floor(x.clip(0, 255) + 0.5) if self.rounded else x.clip(0, 255)
                return x

            return views_within(content_box(pixels), view, viewing_size, least, places)

        return [ArrayImages(view, self.rounded) for view in jax.vmap(of_one)(self.pixels)]

    def _reduced(self, across: int, down: int) -> Array:
        """The mean of each box of pixels. Those at the far edges may be smaller."""
        width, height = self.size
        padded = jnp.pad(self.pixels, [(0, 0), (0, -height % down), (0, -width % across), (0, 0)])
        sums = padded.reshape(len(padded), padded.shape[_DOWN] // down, down, -1, across, 3)
        sums = sums.sum((2, 4))
        counts = np.outer(
            *(np.bincount(np.arange(n) // f) for n, f in ((height, down), (width, across)))
        )
        counts = counts[None, :, :, None]
        if not self.rounded:
            return sums / counts
        # Pillow multiplies by a reciprocal that is rounded down, unless it is exact.
        nudge = np.where(counts & (counts - 1), -0.5, 0.5)
        return jnp.floor((sums + (counts // 2 + nudge)) / counts).clip(0)


def _bicubic(length: int, start: Array, end: Array, target: int) -> Float[Array, "length target"]:
    """Pillow's weights for resizing what lies from `start` to `end`."""
    step, sources = (end - start) / target, np.arange(length, dtype=np.float32)[:, None] + 0.5
    centres = start + step * (np.arange(target, dtype=np.float32)[None] + 0.5)
    t = jnp.minimum(abs(sources - centres) / jnp.maximum(step, 1), 2)
    weights = jnp.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (((t - 5) * t + 8) * t - 4))
    weights = jnp.where((sources > start) & (sources < end), weights, 0)
    return weights / weights.sum(0, keepdims=True)


@functools.lru_cache(maxsize=16)
def _weights(
    length: int, extent: float, target: int, resample: Image.Resampling
) -> Float[np.ndarray, "length target"]:
    """Resizing is linear, so its matrix is what it makes of the identity."""
    identity = Image.fromarray(np.eye(length, dtype=np.float32))
    return np.asarray(identity.resize((target, length), resample, (0, 0, extent, length)))
