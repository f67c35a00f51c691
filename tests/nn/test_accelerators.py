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


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_each_paper_step_lowers_for_cuda_and_tpu(name):
    step, arguments = paper_step(name)
    exported = jax.export.export(step, platforms=["cuda", "tpu"])(*arguments)
    others = {(str(x.dtype), x.shape) for x in exported.out_avals if x.dtype != "float32"}
    assert others == {("int32", ())}  # only the optimizer's count of its steps
    assert "stablehlo.convolution" in (text := exported.mlir_module())
    assert "bf16" in text


@pytest.mark.slow
def test_bfloat16_does_not_round_the_pixels():
    backbone = load_backbone(str(BACKBONES / "dinov2"))[0]
    images = np.asarray(picture(size=(28, 28)), "f")[None] / 255
    exact = backbone(images)
    set_precision(backbone, "bfloat16")
    rounded = backbone(images)
    np.testing.assert_array_equal(rounded[0], exact[0])
    assert (rounded[-1] != exact[-1]).any()


@pytest.fixture
def differentiated(rated):
    """For some keys, the gradient of DFSS-IQA's loss as a jitted function, and its arguments."""

    def build(**keys):
        model, config, task = tiny_model(rated, "dfss", **keys)
        spec, batch = OptimizerSpec.of(config), blank_batch(config)
        pixels = np.random.RandomState(0).randint(0, 256, batch.inputs.shape).astype(np.uint8)
        variables = initial_state(model, spec).variables
        trained = {name: variables[name] for name in spec.trained(model)}
        step = jax.jit(
            jax.grad(make_objective(model, build_loss(config, task), spec), has_aux=True)
        )
        return step, (trained, variables, batch._replace(inputs=pixels), jax.random.key(0))

    return build


@pytest.mark.slow
def test_remat_computes_the_forward_pass_twice(differentiated):
    def operations(**keys):
        step, arguments = differentiated(**keys)
        return step.lower(*arguments).cost_analysis()["flops"]

    # The backward pass costs two forward passes, so a second forward pass adds up to a third.
    assert 1.15 < operations(remat=True) / operations() < 1.4


@pytest.mark.slow
def test_remat_and_bfloat16_keep_the_gradients(differentiated):
    def gradients(**keys):
        step, arguments = differentiated(**keys)
        return np.concatenate([np.ravel(array) for array in step(*arguments)[0].values()])

    exact = gradients()
    errors = [
        np.linalg.norm(gradients(**k) - exact) for k in ({"remat": True}, {"precision": "bfloat16"})
    ]
    assert errors[0] < 1e-4 * np.linalg.norm(exact)
    # Rounding changes which value a pooling takes, and so tiny a network has few to average over.
    assert 0 < errors[1] < 0.3 * np.linalg.norm(exact)
