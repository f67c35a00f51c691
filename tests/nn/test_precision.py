"""Float32 is float32 on hardware whose default is less."""

import re
import types

import jax
import numpy as np
import pytest
from flax import nnx

from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.methods.building import build_loss
from iqa_jax.nn.precision import resolve_precision
from iqa_jax.scoring import inference
from iqa_jax.training.step import OptimizerSpec, initial_state, make_step
from tests.helpers import BACKBONES, blank_batch, tiny_model


def products(function, *arguments):
    """Each product of the programs for a GPU and a TPU: is it of bfloat16, and is it exact?"""
    text = function.trace(*arguments).lower(lowering_platforms=("cuda", "tpu")).as_text()
    lines = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return {("bf16" in line, line.count("HIGHEST") == 2) for line in lines}


@pytest.mark.slow
def test_scoring_multiplies_in_float32(rated):
    model, config, _ = tiny_model(rated, "blend", backbone__name=str(BACKBONES / "siglip"))
    pixels = np.zeros((1, 32, 32, 3), np.uint8)
    features = nnx.eval_shape(lambda encoder: encoder(pixels / 255), model.encoder)
    features = np.zeros((1, 4, *features.shape[1:]), np.float32)
    differentiable = inference.Differentiable(model, Preprocessing(**config.views))
    for program in (
        (inference._encode, *nnx.split(model.encoder), pixels),
        (inference._predict, *nnx.split(model), features, np.ones((1, 4), bool)),
        (jax.jit(jax.grad(lambda x: differentiable(x).mos.sum())), pixels / 255),
    ):
        assert products(*program) == {(False, True)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "precision", "expected"),
    [
        ("gcn_mapper", "float32", {(False, True)}),
        ("graph_iqa_pretrain", "float32", {(False, True)}),
        ("dcq", "bfloat16", {(False, True), (True, False)}),
    ],
)
def test_training_rounds_only_what_it_is_asked_to(rated, method, precision, expected):
    keys = {"backbone__mode": "tuned", "backbone__frozen_stages": 3, "precision": precision}
    model, config, task = tiny_model(rated, method, **keys)
    learning = OptimizerSpec.of(config)
    step = make_step(model, build_loss(config, task), learning)
    assert products(step, initial_state(model, learning), blank_batch(config), 0, 1, 0) == expected


@pytest.mark.parametrize(
    ("platform", "capability", "expected"),
    [
        ("tpu", "", "bfloat16"),
        *[("gpu", name, "bfloat16") for name in ("8.0", "9.0", "12.0", "gfx90a", "gfx1100")],
        *[("gpu", name, "float32") for name in ("6.1", "7.5", "gfx906", "gfx1030")],
        ("METAL", "", "float32"),
    ],
)
def test_auto_is_bfloat16_only_where_it_is_native(monkeypatch, platform, capability, expected):
    device = types.SimpleNamespace(platform=platform, compute_capability=capability)
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert resolve_precision("auto") == expected
