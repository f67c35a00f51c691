"""The ways to compute a convolution. Accelerators keep their own; a CPU prefers products."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from iqa_jax.nn.products import Multiply, matmul, narrow, pinned_matmul, project, widen

# By a layer's input channels: from where on each way pays on a CPU, as measured on ResNets.
_BY_TILES = 64
_BY_ROWS = range(64, 256)
_BY_WINDOWS = {"half": 128, "full": 256}

# Winograd's F(4x4, 3x3), as in Lavin and Gray (2016): a polynomial's values at these points and at
# infinity, and the way back from them. Each matrix acts on a flattened square.
_TILE, _POINTS = 4, np.array([0, 1, -1, 2, -2])


def _values(terms: int) -> np.ndarray:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_OF_INPUTS, _OF_KERNELS, _TO_OUTPUTS = (
    np.kron(matrix, matrix).astype(np.float32)
    for matrix in (np.linalg.inv(_values(_TILE + 2)).T, _values(3), _values(_TILE).T)
)


@dataclasses.dataclass(frozen=True)
class Convolution:
    """Of (batch, height, width, inputs) with a kernel of (size, size, inputs / groups, outputs)."""

    size: int
    stride: int
    padding: int
    groups: int
    half: bool

    @functools.partial(jax.jit, static_argnums=(0, 3))  # layers of one shape are traced once
    def __call__(self, x: Array, kernel: Array, training: bool) -> Array:
        """`training` takes a written-out gradient, which forward-mode differentiation cannot."""
        on_cpu: Callable[[Array, Array], Array] = self.on_cpu
        if training and self.groups == 1:
            on_cpu = functools.partial(_with_gradient, self)
        elif training and self.groups == x.shape[-1] == kernel.shape[-1]:
            on_cpu = self._by_channels
        if not self.half:
            return jax.lax.platform_dependent(widen(x), kernel, cpu=on_cpu, default=self.native)
        return jax.lax.platform_dependent(
            narrow(x), narrow(kernel), cpu=lambda *both: narrow(on_cpu(*both)), default=self.native
        )

    def native(self, x: Array, kernel: Array) -> Array:
        dtype = jnp.bfloat16 if self.half else jnp.float32
        return jax.lax.conv_general_dilated(
            x.astype(dtype),
            kernel.astype(dtype),
            (self.stride,) * 2,
            [(self.padding,) * 2] * 2,
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
            feature_group_count=self.groups,
            precision="default" if self.half else "highest",
        )

    def on_cpu(self, x: Array, kernel: Array) -> Array:
        """The sums, in float32.

        XLA's matrix product beats its convolution, unless gathering the windows costs more.
        """
        if self.groups == 1 and (self._shortcut(x) or self._gathers(x)):
            return self._by_products(x, kernel, matmul)
        return dataclasses.replace(self, half=False).native(x, kernel)

    def gradients(self, inputs: tuple[Array, Array], g: Array) -> tuple[Array, Array]:
        """XLA's own are slow, and those of our products would keep every window in memory."""
        x, kernel = inputs
        # Without the barrier, XLA shares the forward windows.
        x, g = jax.lax.optimization_barrier((x, g.astype(x.dtype)))
        by_products = functools.partial(self._by_products, multiply=pinned_matmul)
        # Each is summed in float32, and rounded once.
        (of_x,) = jax.vjp(lambda x: by_products(x, kernel), widen(x))[1](widen(g))
        (of_kernel,) = jax.vjp(lambda kernel: by_products(x, kernel), widen(kernel))[1](widen(g))
        mirrored = self.stride == 1 and self.padding < self.size
        if mirrored and (self._shortcut(x) or not self._gathers(x)):
            backward = dataclasses.replace(self, padding=self.size - 1 - self.padding)
            of_x = backward.on_cpu(g, kernel[::-1, ::-1].mT)
        return of_x.astype(x.dtype), of_kernel.astype(kernel.dtype)

    def _by_channels(self, x: Array, kernel: Array) -> Array:
        """A depthwise one as a weighted sum of shifts. XLA's own has a very slow gradient."""
        x = jnp.pad(widen(x), [(0, 0), (self.padding,) * 2, (self.padding,) * 2, (0, 0)])
        terms = [
            shifted * widen(kernel[i, j])[None, None]
            for i, row in enumerate(shifts(x, self.size, self.stride, axis=1))
            for j, shifted in enumerate(shifts(row, self.size, self.stride, axis=2))
        ]
        return functools.reduce(jnp.add, terms)

    def _gathers(self, x: Array) -> bool:
        apart = self.size == 1 or (self.size == self.stride and not self.padding)
        return apart or x.shape[-1] >= _BY_WINDOWS["half" if self.half else "full"]

    def _shortcut(self, x: Array) -> Callable[[Array, Array, Multiply], Array] | None:
        """The way that beats gathering whole windows, if there is one."""
        batch, height, width, inputs = x.shape
        if (self.size, self.stride, self.padding) != (3, 1, 1):
            return None
        if self.half:
            return _by_rows if inputs in _BY_ROWS else None
        # Its kernel is four times as large, which takes enough positions to make up for.
        pays = min(height, width) >= 2 * _TILE and batch * height * width >= 2 * inputs
        return _by_tiles if pays and inputs >= _BY_TILES else None

    def _by_products(self, x: Array, kernel: Array, multiply: Multiply) -> Array:
        if shortcut := self._shortcut(x):
            return shortcut(x, kernel, multiply)
        return project(self._windows(x), kernel, self.half, multiply)

    def _windows(self, x: Array) -> Array:
        """Each output position's inputs, flattened in the kernel's order."""
        size, stride = self.size, self.stride
        x = jnp.pad(x, [(0, 0), (self.padding,) * 2, (self.padding,) * 2, (0, 0)])
        rows, columns = ((extent - size) // stride + 1 for extent in x.shape[1:3])
        if size == stride:
            x = x[:, : rows * size, : columns * size].reshape(len(x), rows, size, columns, -1)
            return x.swapaxes(2, 3).reshape(len(x), rows, columns, -1)
        for axis in (2, 1):
            x = jnp.concatenate(shifts(x, size, stride, axis), axis=-1)
        return x


_with_gradient = jax.custom_vjp(Convolution.on_cpu, nondiff_argnums=(0,))
_with_gradient.defvjp(
    lambda how, x, kernel: (how.on_cpu(x, kernel), (x, kernel)), Convolution.gradients
)


def _by_rows(x: Array, kernel: Array, multiply: Multiply) -> Array:
    """Gathers a window's three columns before the product, and sums its three rows after."""
    height = x.shape[1]
    x = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)])
    x = jnp.concatenate(shifts(x, 3, 1, axis=2), axis=-1)
    rows = jnp.split(project(x, kernel.transpose(1, 2, 0, 3), True, multiply), 3, axis=-1)
    return rows[0][:, :height] + rows[1][:, 1:-1] + rows[2][:, 2:]


def _by_tiles(x: Array, kernel: Array, multiply: Multiply) -> Array:
    """Winograd's way: 36 products for 16 outputs, in place of 144. Too inexact for bfloat16."""

    def transform(matrix: np.ndarray, squares: Array, channels: int) -> Array:
        flat = multiply(jnp.asarray(matrix), squares.reshape(matrix.shape[1], -1), False)
        return flat.reshape(len(matrix), -1, channels)

    (batch, height, width, inputs), outputs = x.shape, kernel.shape[-1]
    rows, columns = math.ceil(height / _TILE), math.ceil(width / _TILE)
    x = jnp.pad(x, [(0, 0), (1, 1 + -height % _TILE), (1, 1 + -width % _TILE), (0, 0)])
    for axis in (-2, -3):
        x = jnp.stack(shifts(x, _TILE + 2, _TILE, x.ndim + axis))
    y = multiply(transform(_OF_INPUTS, x, inputs), transform(_OF_KERNELS, kernel, outputs), False)
    y = transform(_TO_OUTPUTS, y, outputs).reshape(_TILE, _TILE, batch, rows, columns, outputs)
    y = y.transpose(2, 3, 0, 4, 1, 5).reshape(batch, rows * _TILE, columns * _TILE, outputs)
    return y[:, :height, :width]


def shifts(x: Array, size: int, stride: int, axis: int) -> list[Array]:
    """For each place in a window that slides along `axis`, the values that pass under it."""
    length = (x.shape[axis] - size) // stride * stride + 1
    return [jax.lax.slice_in_dim(x, i, i + length, stride, axis) for i in range(size)]


def phased_shifts(x: Array, size: int, stride: int, axis: int) -> list[Array]:
    """`shifts`, without strided slices, whose gradient takes a CPU several times as long."""
    count = (x.shape[axis] - size) // stride + 1
    padding = [(0, -extent % stride * (i == axis)) for i, extent in enumerate(x.shape)]
    x = jnp.pad(x, padding).reshape(*x.shape[:axis], -1, stride, *x.shape[axis + 1 :])
    phases = jnp.unstack(x, axis=axis + 1)
    return [
        jax.lax.slice_in_dim(phases[i % stride], i // stride, i // stride + count, axis=axis)
        for i in range(size)
    ]
