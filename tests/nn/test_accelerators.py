"""Precision, rematerialisation, and lowering for hardware that the tests do not have."""

import jax
import numpy as np
import pytest

from iqa_jax.methods.building import build_loss
from iqa_jax.nn.layers import set_precision
from iqa_jax.training.step import OptimizerSpec, initial_state, make_objective
from iqa_jax.weights.backbones import load_backbone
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
        state, batch = initial_state(model, OptimizerSpec.of(config)), blank_batch(config)
        batch = batch._replace(
            inputs=np.random.RandomState(0).randint(0, 256, batch.inputs.shape).astype(np.uint8)
        )
        trained = {name: state.variables[name] for name in OptimizerSpec.of(config).trained(model)}
        step = jax.jit(
            jax.grad(
                make_objective(model, build_loss(config, task), OptimizerSpec.of(config)),
                has_aux=True,
            )
        )
        arguments = trained, state.variables, batch, jax.random.key(0)
        assert ("optimization_barrier" in step.lower(*arguments).as_text()) >= config.remat
        return np.concatenate([np.ravel(array) for array in step(*arguments)[0].values()])

    exact = gradients()
    errors = [
        np.linalg.norm(gradients(**k) - exact) for k in ({"remat": True}, {"precision": "bfloat16"})
    ]
    assert errors[0] < 1e-4 * np.linalg.norm(exact)
    assert 0 < errors[1] < 0.1 * np.linalg.norm(exact)
