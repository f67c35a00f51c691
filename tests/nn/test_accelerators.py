"""Precision, rematerialisation, and lowering for hardware that the tests do not have."""

import jax
import numpy as np
import pytest
from flax import nnx

from iqa_jax.backbones.weights import load_backbone
from iqa_jax.methods.models import build_loss
from iqa_jax.nn.layers import Conv, set_precision
from iqa_jax.training.step import Learning, initial_state, make_gradients
from tests.helpers import BACKBONES, blank_batch, picture, tiny_model
from tests.nn.paper_steps import PAPERS, paper_step


@pytest.mark.parametrize("name", PAPERS)
def test_each_paper_step_lowers_for_cuda_and_tpu(name):
    step, arguments = paper_step(name)
    exported = jax.export.export(step, platforms=["cuda", "tpu"])(*arguments)
    assert {str(array.dtype) for array in exported.out_avals} == {"float32"}
    assert "stablehlo.convolution" in (text := exported.mlir_module())
    assert "bf16" in text


def test_bfloat16_does_not_round_the_pixels():
    backbone = load_backbone(str(BACKBONES / "dinov2"))[0]
    images = np.asarray(picture(size=(28, 28)), "f")[None] / 255
    exact = backbone(images)
    set_precision(backbone, "bfloat16")
    rounded = backbone(images)
    np.testing.assert_array_equal(rounded[0], exact[0])
    assert (rounded[-1] != exact[-1]).any()


def test_remat_and_bfloat16_keep_the_gradients(rated):
    def gradients(**keys):
        model, config, task = tiny_model(rated, "dfss", **keys)
        state, batch = initial_state(model, Learning.of(config)), blank_batch(config)
        batch = batch._replace(inputs=np.random.RandomState(0).randint(0, 256, batch.inputs.shape))
        trained = {name: state.variables[name] for name in state.first_moments}
        step = jax.jit(make_gradients(model, build_loss(config, task), Learning.of(config)))
        arguments = trained, state.variables, batch, jax.random.key(0)
        assert ("optimization_barrier" in step.lower(*arguments).as_text()) >= config.remat
        return np.concatenate([np.ravel(array) for array in step(*arguments)[0].values()])

    exact = gradients()
    errors = [
        np.linalg.norm(gradients(**k) - exact) for k in ({"remat": True}, {"precision": "bfloat16"})
    ]
    assert errors[0] < 1e-4 * np.linalg.norm(exact)
    assert 0 < errors[1] < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize(
    ("inputs", "size", "stride"), [(64, 3, 1), (256, 3, 1), (256, 3, 2), (8, 1, 2), (3, 7, 2)]
)
def test_each_form_of_convolution_equals_xlas_own(inputs, size, stride, half):
    conv = Conv(inputs, 8, size, stride, bias=False, rngs=nnx.Rngs(0))
    conv.half = half
    x = np.random.RandomState(0).normal(size=(2, 7, 6, inputs)).astype("f")

    def own(conv, x):
        layout, padding = ("NHWC", "HWIO", "NHWC"), [(size // 2,) * 2] * 2
        return jax.lax.conv_general_dilated(
            x, conv.kernel[...], (stride,) * 2, padding, dimension_numbers=layout
        )

    def with_gradients(f):
        squares = nnx.value_and_grad(lambda conv, x: (f(conv, x) ** 2).sum(), argnums=(0, 1))
        return jax.tree.leaves(nnx.jit(squares)(conv, x))

    for found, expected in zip(with_gradients(Conv.__call__), with_gradients(own), strict=True):
        assert np.linalg.norm(found - expected) < (0.01 if half else 1e-5) * np.linalg.norm(
            expected
        )
