"""The one rule of bfloat16: round what is multiplied, sum in float32, and round the result."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from iqa_jax.models.backbones.resnet import ResNet
from iqa_jax.nn.compiler import training_options
from iqa_jax.nn.convolution import Convolution
from iqa_jax.nn.layers import BatchNorm, Dense, relu, set_precision
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import BACKBONES


def rounded(x):
    return np.asarray(x).astype(jnp.bfloat16).astype(np.float32)


def whole(*shape):
    """Nearly whole numbers. Once rounded, float32 sums their products exactly in any order."""
    return np.random.RandomState(sum(shape)).randint(-15, 16, shape).astype("f") * (1 + 2**-11)


def with_gradients(function, *inputs, g=None):
    """The result and its gradients, as a caller in float32 sees them within one program."""

    def run(*inputs):
        y, backward = jax.vjp(lambda *x: function(*x).astype(jnp.float32), *inputs)
        return [2 * x.astype(jnp.float32) for x in (y, *backward((g or whole)(*y.shape)))]

    return [np.asarray(x) / 2 for x in jax.jit(run)(*inputs)]


def by_the_rule(exact, *inputs):
    found = with_gradients(exact, *map(rounded, inputs), g=lambda *shape: rounded(whole(*shape)))
    assert all((x != rounded(x)).any() for x in found[::2])  # or the rounding would not show
    return [rounded(x) for x in found]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inputs", "size", "stride", "groups"),
    [
        (8, 1, 2, 1),
        (8, 3, 1, 1),  # XLA's own
        (64, 3, 1, 1),  # by rows
        (256, 3, 2, 1),  # by windows
        (64, 3, 1, 64),  # by channels
    ],
)
def test_a_cpu_and_an_accelerator_round_a_convolution_alike(inputs, size, stride, groups):
    half, exact = (Convolution(size, stride, size // 2, groups, h) for h in (True, False))
    x, kernel = whole(2, 9, 14, inputs), whole(size, size, inputs // groups, 64)
    expected = by_the_rule(exact.native, x, kernel)
    for ours, wanted in zip(
        with_gradients(lambda *both: half(*both, True), x, kernel), expected, strict=True
    ):
        np.testing.assert_array_equal(ours, wanted)
    np.testing.assert_array_equal(half(x, kernel, False).astype("f"), expected[0])

    both_ways = jax.jit(jax.value_and_grad(lambda *x: half(*x, True).sum(), (0, 1)))
    for platform in ("cuda", "tpu"):
        text = both_ways.trace(x, kernel).lower(lowering_platforms=(platform,)).as_text()
        types = re.findall(r"stablehlo\.convolution.* : (.*)", text)
        assert [signature.count("xbf16>") for signature in types] == [3, 3, 3]


@pytest.mark.parametrize(("rows", "inputs", "outputs"), [(50, 32, 8), (900, 512, 128)])
def test_a_dense_layer_follows_the_rule(rows, inputs, outputs):
    def dense(x, kernel):
        layer = Dense(inputs, outputs, bias=False, init=lambda *_: kernel, rngs=nnx.Rngs(0))
        set_precision(layer, "bfloat16")
        y = layer(x)
        assert y.dtype == jnp.bfloat16
        return y

    x, kernel = whole(rows, inputs), whole(inputs, outputs)
    for ours, wanted in zip(
        with_gradients(dense, x, kernel), by_the_rule(jnp.matmul, x, kernel), strict=True
    ):
        np.testing.assert_array_equal(ours, wanted)


@pytest.mark.parametrize("kind", [Dense, nnx.Linear])
def test_a_score_is_not_rounded(kind):
    layer, x = kind(32, 1, rngs=nnx.Rngs(0)), whole(50, 32)
    set_precision(layer, "bfloat16")
    np.testing.assert_allclose(layer(x), rounded(x) @ rounded(layer.kernel[...]), atol=1e-5)


@pytest.mark.parametrize("fixed", [False, True])
def test_batch_normalisation_computes_in_float32_and_hands_on_bfloat16(fixed):
    def through(make, dtype):
        def function(x, scale, bias):
            norm = make()
            norm.use_running_average, norm.scale[...], norm.bias[...] = fixed, scale, bias
            y = relu(norm(x.astype(dtype)))
            assert y.dtype == dtype
            return y

        random = np.random.RandomState(0)
        # So far from zero, the variance would be lost in bfloat16.
        x = rounded(random.normal(8, 1, (4, 9, 9, 6)))
        return with_gradients(function, x, *random.normal(size=(2, 6)).astype("f"))

    ours = through(lambda: BatchNorm(6), jnp.bfloat16)
    flax = through(lambda: nnx.BatchNorm(6, rngs=nnx.Rngs(0)), jnp.float32)
    for found, expected in zip(ours, flax, strict=True):
        assert np.linalg.norm(found - expected) < 2**-7 * np.linalg.norm(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("resnet", "dinov2", "siglip", "cvt", "vgg", "scnn"),
        *(f"torchvision/{name}.pth" for name in ("alexnet", "densenet", "mobilenet", "swin")),
    ],
)
def test_a_backbones_maps_are_float32_and_near_the_exact_ones(name):
    backbone = load_backbone(str(BACKBONES / name))[0]
    backbone.eval()
    images = jax.random.uniform(jax.random.key(0), (1, 32, 32, 3))
    run = nnx.jit(lambda network: network(images))
    exact = run(backbone)
    set_precision(backbone, "bfloat16")
    found = run(backbone)
    assert {x.dtype for x in found} == {np.dtype("f")}
    assert 0 < np.linalg.norm(found[-1] - exact[-1]) < 0.03 * np.linalg.norm(exact[-1])


@pytest.mark.slow
def test_training_a_resnet_needs_less_memory():
    def working_memory(precision):
        network = nnx.eval_shape(lambda: ResNet((3, 1), (256, 512), rngs=nnx.Rngs(0)))
        set_precision(network, precision)
        graph, weights, rest = nnx.split(network, nnx.Param, ...)

        def loss(weights, rest, images):
            return nnx.merge(graph, weights, rest, copy=True)(images)[-1].var()

        step = jax.jit(jax.grad(loss), compiler_options=training_options())
        program = step.lower(weights, rest, jax.ShapeDtypeStruct((8, 224, 224, 3), "f")).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert working_memory("bfloat16") < 0.7 * working_memory("float32")
