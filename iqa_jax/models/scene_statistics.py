"""How locally normalised luminance, and the products of its neighbours, are distributed.

Equation numbers are those of Mittal, Moorthy and Bovik (IEEE TIP 2012).
"""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage, special

from iqa_jax.models.backbones.base import Images
from iqa_jax.nn.numerics import safe_sqrt

FEATURES = 36
REACH = 10  # how many pixels around a tile its coefficients depend on, at either size
Planes = Float[Array, "views size size"]
# At each size, for the coefficients and their products in four directions: the mean magnitude,
# and on either side of zero the mean square and the share. All can be averaged over views.
Moments = Float[Array, "*batch sizes=2 signals=5 moments=5"]

_WINDOW = np.exp(-0.5 * (np.arange(-3, 4) / (7 / 6)) ** 2)
_HALVING = np.array([-3, -9, 29, 111, 111, 29, -9, -3]) / 256  # bicubic, with antialiasing
_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))
_ROUNDING = 2e-4  # of a grey level: smaller differences from the local mean are float32's


def _matrix(size: int, taps: np.ndarray, edge: str, step: int = 1) -> np.ndarray:
    return ndimage.correlate1d(np.eye(size), taps / taps.sum(), 0, mode=edge, origin=1 - step)[
        ::step
    ]


def _between(down: np.ndarray, planes: Planes, across: np.ndarray) -> Planes:
    down, across = down.astype(np.float32), across.astype(np.float32)
    return jnp.einsum("ri,vij,cj->vrc", down, planes, across, precision="highest")


def _filtered(planes: Planes, taps: np.ndarray, edge: str, step: int = 1) -> Planes:
    matrix = _matrix(planes.shape[-1], taps, edge, step)
    return _between(matrix, planes, matrix)


def _less_local_mean(planes: Planes) -> Planes:
    """From the steps between neighbours, so that a flat area gives zero and not rounding."""
    identity, window = np.eye(planes.shape[-1]), _matrix(planes.shape[-1], _WINDOW, "nearest")
    steps = np.cumsum(window - identity, axis=1)[:, :-1].round(12)
    down, across = (jnp.diff(planes, axis=axis) for axis in (1, 2))
    return _between(steps, down, identity) + _between(window, across, steps)


def _luminance(images: Images, luma: str) -> Planes:
    """In whole grey levels, as the authors have it, less the mean. Gradients skip the rounding."""
    grey = 255 * (0.299 * images[..., 0] + 0.587 * images[..., 1] + 0.114 * images[..., 2])
    if luma == "video":  # the Y of ITU-R BT.601, on 16..235
        whole = jnp.floor((grey := 16 + grey * (219 / 255)) + 0.5)
    else:
        whole = jnp.floor(grey + 0.5005)  # of 8-bit pixels, `grey` is a multiple of 0.001
    grey = jax.lax.stop_gradient(whole) + (grey - jax.lax.stop_gradient(grey))
    return grey - jnp.floor(grey.mean((1, 2), keepdims=True))


def _normalized(planes: Planes, exact: bool) -> tuple[Planes, Planes]:
    """The coefficients, and the local deviation that they were divided by (Eqs. 1-3)."""
    mean = _filtered(planes, _WINDOW, "nearest")
    deviation = safe_sqrt(_filtered(planes**2, _WINDOW, "nearest") - mean**2)
    centred = _less_local_mean(planes) if exact else planes - mean
    centred = jnp.where(jnp.abs(centred) < (_ROUNDING / 200 if exact else _ROUNDING), 0, centred)
    return centred / (deviation + 1), deviation


def _moments(coefficients: Planes) -> Float[Array, "views 5 5"]:
    products = [coefficients * jnp.roll(coefficients, shift, (1, 2)) for shift in _NEIGHBOURS]
    x = jnp.stack([coefficients, *products], axis=1)
    sides = [(x < 0).astype(x.dtype), (x > 0).astype(x.dtype)]
    parts = [jnp.abs(x), *(side * x**2 for side in sides), *sides]
    return jnp.stack([part.mean((2, 3)) for part in parts], axis=-1)


def _image_edges(planes: Planes, halo: int) -> list[Array]:
    """For the top, bottom, left and right: whether the halo only repeats the tile's edge."""
    strips = [(x[:, : halo + 1], x[:, -halo - 1 :]) for x in (planes, planes.mT)] if halo else []
    return [jnp.abs(x - x[:, :1]).max((1, 2), keepdims=True) < 0.5 for pair in strips for x in pair]


def _beyond(
    planes: Planes, edges: list[Array], halo: int, mode: Literal["edge", "symmetric"]
) -> Planes:
    """Fills the halo anew where the image ends, since the authors' filters pad in two ways."""
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        padded = jnp.pad(planes[:, halo:-halo], [(0, 0), (halo, halo), (0, 0)], mode)
        upper = (np.arange(planes.shape[1]) < halo)[None, :, None]
        planes = jnp.where(
            upper, jnp.where(first, padded, planes), jnp.where(last, padded, planes)
        ).mT
    return planes


def measure(
    images: Images, halo: int = 0, luma: str = "grey"
) -> tuple[Moments, Float[Array, " views"]]:
    """Each view's moments, and its sharpness: the mean local deviation.

    The outer `halo` pixels only serve to normalise the others. With `REACH` of them, a tile gets
    the moments that it has as a part of its image.
    """

    def within(planes: Planes, margin: int) -> Planes:
        return planes[:, margin:-margin, margin:-margin] if margin else planes

    planes, exact = _luminance(images, luma), halo > 0
    full, deviation = (within(x, halo) for x in _normalized(planes, exact))
    edges = _image_edges(planes, halo)
    halved = _filtered(_beyond(planes, edges, halo, "symmetric"), _HALVING, "reflect", step=2)
    half = within(_normalized(_beyond(halved, edges, halo // 2, "edge"), exact)[0], halo // 2)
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
