"""Products for Flax's own layers that obey `set_precision`, as those of our layers do.

They round by the same rule, but hand on float32, which the code around them was written for.
"""

from typing import Any

import jax
from flax import nnx
from jaxtyping import Array

from iqa_jax.nn.fused import fused_int8_product
from iqa_jax.nn.products import narrow, narrow_unless_score, project, widen


class _DotGeneral(nnx.Module):
    def __init__(self) -> None:
        self.half = self.int8 = False

    def __call__(self, x: Array, kernel: Array, axes: Any, **options: Any) -> Array:
        dense = kernel.ndim == 2 and axes == (((x.ndim - 1,), (0,)), ((), ()))
        if dense and self.int8:
            return fused_int8_product(x.reshape(-1, x.shape[-1]), kernel).reshape(*x.shape[:-1], -1)
        if dense and self.half:
            return widen(narrow_unless_score(project(narrow(x), narrow(kernel), half=True)))
        return _maybe_rounded(jax.lax.dot_general, self.half, x, kernel, axes, **options)


class _Convolve(nnx.Module):
    def __init__(self, inputs: int):
        self.half, self.exact = False, inputs == 3  # rounding the pixels would be a distortion

    def __call__(self, x: Array, kernel: Array, *rest: Any, **options: Any) -> Array:
        return _maybe_rounded(jax.lax.conv_general_dilated, self.half, x, kernel, *rest, **options)


def _maybe_rounded(
    product: Any, half: bool, x: Array, kernel: Array, *rest: Any, **options: Any
) -> Array:
    if not half:
        return product(x, kernel, *rest, **options)
    options["precision"] = "default"
    return widen(narrow(product(narrow(x), narrow(kernel), *rest, **options)))


def adopt_flax_layers(module: nnx.Module) -> None:
    """A layer that was given its own `dtype` or product keeps it."""
    for _, layer in list(nnx.iter_modules(module)):
        if isinstance(layer, nnx.Linear | nnx.LinearGeneral):
            if layer.dtype is None and layer.dot_general in (None, jax.lax.dot_general):
                layer.dot_general = nnx.data(_DotGeneral())
        elif isinstance(layer, nnx.Conv):
            usual = layer.conv_general_dilated is jax.lax.conv_general_dilated
            if layer.dtype is None and usual:
                layer.conv_general_dilated = nnx.data(_Convolve(layer.in_features))
