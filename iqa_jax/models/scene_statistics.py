"""How locally normalised luminance, and the products of its neighbours, are distributed.

Equation numbers are those of Mittal, Moorthy and Bovik (IEEE TIP 2012).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage, special

from iqa_jax.models.backbones.base import Images
from iqa_jax.nn.numerics import safe_sqrt

FEATURES = 36
Planes = Float[Array, "views size size"]
# At each size, for the coefficients and their products in four directions: the mean magnitude,
# and on either side of zero the mean square and the share. All can be averaged over views.
Moments = Float[Array, "*batch sizes=2 signals=5 moments=5"]

_WINDOW = np.exp(-0.5 * (np.arange(-3, 4) / (7 / 6)) ** 2)
_HALVING = np.array([-3, -9, 29, 111, 111, 29, -9, -3]) / 256  # bicubic, with antialiasing
_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))
_ROUNDING = 2e-4  # of a grey level: smaller differences from the local mean are float32's


def _filtered(planes: Planes, taps: np.ndarray, edge: str, step: int = 1) -> Planes:
    identity = np.eye(planes.shape[-1])
    matrix = ndimage.correlate1d(identity, taps / taps.sum(), 0, mode=edge, origin=1 - step)
    matrix = matrix[::step].astype(np.float32)
    return jnp.einsum("ri,vij,cj->vrc", matrix, planes, matrix, precision="highest")


def _luminance(images: Images) -> Planes:
    """In whole grey levels, as the authors have it, less the mean. Gradients skip the rounding."""
    grey = 255 * (0.299 * images[..., 0] + 0.587 * images[..., 1] + 0.114 * images[..., 2])
    whole = jnp.floor(grey + 0.5005)  # of 8-bit pixels, `grey` is a multiple of 0.001
    grey = jax.lax.stop_gradient(whole) + (grey - jax.lax.stop_gradient(grey))
    return grey - jnp.floor(grey.mean((1, 2), keepdims=True))


def _normalized(planes: Planes) -> tuple[Planes, Planes]:
    """The coefficients, and the local deviation that they were divided by (Eqs. 1-3)."""
    mean = _filtered(planes, _WINDOW, "nearest")
    deviation = safe_sqrt(_filtered(planes**2, _WINDOW, "nearest") - mean**2)
    centred = jnp.where(jnp.abs(planes - mean) < _ROUNDING, 0, planes - mean)
    return centred / (deviation + 1), deviation


def _moments(coefficients: Planes) -> Float[Array, "views 5 5"]:
    products = [coefficients * jnp.roll(coefficients, shift, (1, 2)) for shift in _NEIGHBOURS]
    x = jnp.stack([coefficients, *products], axis=1)
    sides = [(x < 0).astype(x.dtype), (x > 0).astype(x.dtype)]
    parts = [jnp.abs(x), *(side * x**2 for side in sides), *sides]
    return jnp.stack([part.mean((2, 3)) for part in parts], axis=-1)


def measure(images: Images) -> tuple[Moments, Float[Array, " views"]]:
    """Each view's moments, and its sharpness: the mean local deviation."""
    planes = _luminance(images)
    full, deviation = _normalized(planes)
    half, _ = _normalized(_filtered(planes, _HALVING, "reflect", step=2))
    return jnp.stack([_moments(full), _moments(half)], axis=1), deviation.mean((1, 2))


class Fit(NamedTuple):
    """An asymmetric generalised Gaussian (Eq. 12)."""

    shape: Array
    mean: Array
    left: Array  # the root mean square on each side of zero
    right: Array
    width: Array  # the distribution's scale on a side, over that side's root mean square


def fit_asymmetric(moments: Moments) -> Fit:
    """By matching moments (Lasmar, Stitou and Berthoumieu 2009)."""
    magnitude, squares, shares = moments[..., 0], moments[..., 1:3], moments[..., 3:]
    sides = safe_sqrt(squares / jnp.maximum(shares, 1e-12))
    left, right = sides[..., 0], sides[..., 1]
    skew = (left**3 + right**3) * (left + right) / jnp.maximum(left**2 + right**2, 1e-8) ** 2
    shape, width, ratio = _of_ratio(skew * magnitude**2 / jnp.maximum(squares.sum(-1), 1e-12))
    return Fit(shape, (right - left) * jnp.sqrt(ratio), left, right, width)


def fit_symmetric(moments: Moments) -> tuple[Array, Array]:
    """A generalised Gaussian's shape and variance (Eq. 4)."""
    variance = moments[..., 1] + moments[..., 2]
    return _of_ratio(moments[..., 0] ** 2 / jnp.maximum(variance, 1e-12))[0], variance


def as_features(own: list[Array], products: list[Array]) -> Float[Array, "*batch 36"]:
    """In the papers' order: at each size, two of the coefficients and four of each product."""
    first, rest = jnp.stack(own, -1)[..., 0, :], jnp.stack(products, -1)[..., 1:, :]
    both = jnp.concatenate([first, rest.reshape(*first.shape[:-1], -1)], axis=-1)
    return both.reshape(*both.shape[:-2], FEATURES)


def _of_ratio(ratio: Array) -> tuple[Array, Array, Array]:
    """The shape whose squared mean magnitude is `ratio` of its variance, its width, and the ratio.

    The authors search a table of shapes from 0.2 to 10. A polynomial has a gradient.
    """
    ends, polynomials = _inverses()
    ratio = jnp.clip(ratio, *ends)
    x = jnp.log(jnp.log(0.75 / ratio)) / 4
    shape, width = (functools.reduce(lambda y, c: y * x + c, p, 0 * x) for p in polynomials)
    return jnp.exp(shape), jnp.exp(width), ratio


@functools.cache
def _inverses() -> tuple[list[float], list[list[float]]]:
    """The ratio tends to 3/4, and both logarithms are nearly straight in log log of the gap."""
    shapes = np.geomspace(0.2, 10, 500)
    first, second, third = (special.gammaln(n / shapes) for n in (1, 2, 3))
    ratios = np.exp(2 * second - first - third)
    x = np.log(np.log(0.75 / ratios)) / 4
    targets = np.log(shapes), (first - third) / 2
    return ratios[[0, -1]].tolist(), [np.polyfit(x, y, 10).tolist() for y in targets]
