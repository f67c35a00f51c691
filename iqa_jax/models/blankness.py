"""A plain rule for frames that show nothing: flat, or with only smooth shading and noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Images
from iqa_jax.nn.numerics import largest, ramp, safe_sqrt

Planes = Float[Array, "batch 3 rows columns"]  # on 0..255

_FINE, _COARSE = 112, 28  # cells along a side
_DEGREE = 6  # of the polynomials that count as shading
_SHAPES = 1.3, 2.3  # grey levels: from none that anybody sees, to faint ones
_SPECKS = 4.0, 10.0
_NOISE_PEAK = 5  # deviations that noise hardly exceeds in any cell


def blankness(images: Images) -> Float[Array, " batch"]:
    """1 for a view with neither broad shapes nor specks, such as stars or words, and else 0."""
    fine = _without_shading(_on_grid(255 * images.transpose(0, 3, 1, 2), _FINE))
    coarse = _on_grid(fine, _COARSE)
    noise = (fine**2).mean((2, 3))
    shapes = safe_sqrt(jnp.maximum((coarse**2).mean((2, 3)) - noise * (_COARSE / _FINE) ** 2, 0))
    specks = largest(abs(fine).reshape(len(fine), 3, -1), 2) - _NOISE_PEAK * safe_sqrt(noise)
    return (1 - ramp(largest(shapes, 1), *_SHAPES)) * (1 - ramp(largest(specks, 1), *_SPECKS))


def flatness(images: Images) -> Float[Array, " batch"]:
    """The share of pixels that equal the next one, as on a logo's ground and in hardly a photo."""
    steps = 255 * abs(images[:, 1:, 1:] - images[:, :-1, :-1]).sum(-1)
    return (1 - ramp(steps, 0.2, 0.8)).mean((1, 2))


def _on_grid(x: Planes, count: int) -> Planes:
    """The mean of each cell of a square grid."""

    def cells(length: int) -> np.ndarray:
        edges = np.linspace(0, length, count + 1)[:, None]
        shares = np.diff((edges - np.arange(length)).clip(0, 1), axis=0)
        return (shares / shares.sum(1, keepdims=True)).astype(np.float32)

    return _across_both(x, cells(x.shape[2]), cells(x.shape[3]))


def _without_shading(x: Planes) -> Planes:
    powers = np.linalg.qr(np.vander(np.linspace(-1, 1, _FINE), _DEGREE + 1))[0].astype(np.float32)
    return x - _across_both(_across_both(x, powers.T, powers.T), powers, powers)


def _across_both(x: Planes, down: np.ndarray, across: np.ndarray) -> Planes:
    return jnp.einsum("bcrw,vw->bcrv", jnp.einsum("bchw,rh->bcrw", x, down), across)
