"""Plain measures of the detail in a view, which a backbone's features show only vaguely."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Images

Grey = Float[Array, "batch height width"]  # on 0..255
_FAINT = 2.0  # the energy that rounding to eight bits and a good camera's noise leave


def grey(images: Images) -> Grey:
    return 255 * images.mean(-1)


def cells(length: int, count: int) -> Float[np.ndarray, "count length"]:
    """The matrix that averages a side into `count` equal cells."""
    edges = np.linspace(0, length, count + 1)[:, None]
    shares = np.diff((edges - np.arange(length)).clip(0, 1), axis=0)
    return (shares / shares.sum(1, keepdims=True)).astype(np.float32)


def on_grid(x: Grey, rows: int, columns: int) -> Grey:
    """The mean of each cell of a grid."""
    return cells(x.shape[1], rows)[None] @ x @ cells(x.shape[2], columns).T[None]


def energy(x: Grey, scale: int, rows: int, columns: int) -> Float[Array, "batch positions"]:
    """The mean squared curvature in each cell of a grid, over steps of `scale` pixels."""
    if scale > 1:
        x = on_grid(x, *(max(3, side // scale) for side in x.shape[1:]))
    down = x[:, 2:, 1:-1] + x[:, :-2, 1:-1] - 2 * x[:, 1:-1, 1:-1]
    across = x[:, 1:-1, 2:] + x[:, 1:-1, :-2] - 2 * x[:, 1:-1, 1:-1]
    return on_grid(down * down + across * across, rows, columns).reshape(len(x), -1)


def softness(x: Grey, rows: int, columns: int) -> Float[Array, "batch positions"]:
    """Weights that sum to one, and are high where there are shapes without fine detail."""
    fine, coarse = (energy(x, scale, rows, columns) + _FAINT for scale in (1, 4))
    return coarse / fine / jnp.sum(coarse / fine, 1, keepdims=True)


def centrality(rows: int, columns: int) -> Float[np.ndarray, "1 positions"]:
    """Weights that sum to one, and fall off from the centre."""
    down, across = (np.exp(-10 * ((np.arange(n) + 0.5) / n - 0.5) ** 2) for n in (rows, columns))
    return np.outer(down / down.sum(), across / across.sum()).reshape(1, -1).astype(np.float32)
