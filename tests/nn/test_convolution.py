"""Each of our forms, with its gradients, against XLA's and Flax's own."""

import jax
import numpy as np
import pytest
from flax import nnx

from iqa_jax.nn.compiler import training_options
from iqa_jax.nn.convolution import Convolution
from iqa_jax.nn.layers import BatchNorm, Conv, max_pool


def normal(*shape):
    return np.random.RandomState(sum(shape)).normal(size=shape).astype("f")


def assert_alike(ours, theirs, *inputs, tolerance=1e-5):
    """In their results and in their gradients."""

    def both(function, *inputs):
        y, backward = jax.vjp(function, *inputs)
        return y, *backward(normal(*y.shape))

    found, expected = jax.jit(lambda *x: (both(ours, *x), both(theirs, *x)))(*inputs)
    for a, b in zip(found, expected, strict=True):
        assert np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b)


@pytest.mark.parametrize(
    ("inputs", "size", "stride", "padding", "half", "training"),
    [
        (64, 3, 1, 1, False, False),  # by tiles, which do not divide the map
        (64, 3, 1, 1, False, True),
        (64, 3, 1, 1, True, True),  # by rows
        (256, 3, 1, 1, False, True),  # by windows
        (256, 3, 2, 1, True, True),
        (8, 1, 2, 0, False, True),
        (8, 4, 4, 0, False, True),
        (8, 3, 1, 0, False, True),  # XLA's own, forward
        (3, 7, 2, 3, False, True),
    ],
)
def test_each_form_of_convolution(inputs, size, stride, padding, half, training):
    def own(x, kernel):
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(
            x, kernel, (stride,) * 2, [(padding,) * 2] * 2, dimension_numbers=layout
        )

    def ours(x, kernel):
        return Convolution(size, stride, padding, 1, half)(x, kernel, training).astype("f")

    x, kernel = normal(2, 9, 14, inputs), normal(size, size, inputs, 64)
    assert_alike(ours, own, x, kernel, tolerance=0.01 if half else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "stride", "padding"), [(3, 1, 1), (3, 2, 1), (5, 2, 0)])
def test_depthwise_training_needs_no_convolution_of_xla(size, stride, padding):
    how = Convolution(size, stride, padding, groups=8, half=False)
    x, kernel = normal(2, 9, 14, 8), normal(size, size, 1, 8)
    assert_alike(lambda x, kernel: how(x, kernel, True), how.native, x, kernel)
    gradient = jax.jit(jax.grad(lambda kernel: how(x, kernel, True).sum()))
    assert "stablehlo.convolution" not in gradient.lower(kernel).as_text()


@pytest.mark.parametrize(("size", "padding"), [(2, 0), (3, 0), (3, 1)])
def test_max_pooling(size, padding):
    def own(x):
        return nnx.max_pool(x, (size, size), (2, 2), [(padding,) * 2] * 2)

    ties = normal(2, 7, 10, 3).round()
    assert_alike(lambda x: max_pool(x, size, padding), own, ties)


@pytest.mark.parametrize("fixed", [False, True])
def test_convolution_and_batch_normalisation_as_one(fixed):
    def run(make_norm, apply):
        def function(x, kernel, values):
            conv, norm = Conv(2, 4, 3, rngs=nnx.Rngs(0)), make_norm()
            norm.use_running_average = fixed
            conv.kernel[...], conv.bias[...], norm.scale[...], norm.bias[...] = kernel, *values[:3]
            norm.mean[...], norm.var[...] = normal(4), normal(4) ** 2
            return apply(conv, norm, x) + (norm.mean[...] + norm.var[...])[None, None, None]

        return function

    ours = run(lambda: BatchNorm(4), Conv.then)
    flax = run(lambda: nnx.BatchNorm(4, momentum=0.9, rngs=nnx.Rngs(0)), lambda c, n, x: n(c(x)))
    assert_alike(ours, flax, normal(2, 6, 6, 2), normal(3, 3, 2, 4), normal(3, 4))


def test_this_version_of_xla_takes_the_options_for_training():
    assert training_options()
