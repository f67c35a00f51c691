"""`QualityLoss`, against the scorer's own `apply`. These tests need PyTorch."""

import copy
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import iqa_jax
from tests.helpers import parameters, picture

torch = pytest.importorskip("torch")
bridge = pytest.importorskip("iqa_jax.torch")


@pytest.fixture(scope="module")
def scorer(workdir):
    return iqa_jax.load(workdir)


def batch(size=(64, 48)):
    """Channels last, for JAX; and channels first, for PyTorch."""
    pixels = np.stack([picture(seed, size) for seed in (0, 1)]).astype(np.float32) / 255
    return pixels, torch.tensor(pixels.transpose(0, 3, 1, 2).copy(), requires_grad=True)


@pytest.mark.slow
def test_the_loss_and_its_gradient_are_jaxs_for_changing_shapes(scorer):
    quality, weights = bridge.QualityLoss(scorer, reduction="none"), np.float32([3, -2])
    for size in [(64, 48), (40, 56), (64, 48)]:
        pixels, images = batch(size)
        losses = quality(images)
        (losses @ torch.tensor(weights)).backward()
        expected = jax.grad(lambda x: (1 - scorer.apply(x) / 100) @ weights)(pixels)
        assert losses.tolist() == pytest.approx(
            1 - np.asarray(scorer.apply(pixels)) / 100, abs=1e-6
        )
        found = images.grad.permute(0, 2, 3, 1).numpy()
        assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.slow
def test_no_grad_reductions_and_layouts(scorer, monkeypatch):
    pixels, images = batch()
    expected = np.asarray(1 - scorer.apply(pixels) / 100)
    monkeypatch.setattr(jax, "vjp", None)  # no gradient is computed
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            for reduction in ("mean", "sum"):
                loss = bridge.QualityLoss(scorer, reduction=reduction)(images)
                assert loss.item() == pytest.approx(getattr(expected, reduction)(), abs=1e-6)
    quality = copy.deepcopy(bridge.QualityLoss(scorer))
    last = images.detach().contiguous(memory_format=torch.channels_last)
    assert quality(last.double()).item() == pytest.approx(expected.mean(), abs=1e-6)
    assert quality(last[1]).item() == pytest.approx(expected[1], abs=1e-6)
    assert not quality.state_dict()


@pytest.mark.slow
def test_a_network_learns_under_autocast(workdir):
    quality, network = bridge.QualityLoss(workdir), torch.nn.Conv2d(3, 3, 1)
    torch.nn.init.dirac_(network.weight)
    torch.nn.init.zeros_(network.bias)
    losses = []
    for _ in range(4):
        with torch.autocast("cpu", torch.bfloat16):
            output = network(batch()[1])
            losses.append(quality(output.clamp(0, 1)))
        network.zero_grad()
        losses[-1].backward()
        for weight in network.parameters():
            weight.data -= 0.01 * weight.grad.sign()
    assert (output.dtype, losses[0].dtype) == (torch.bfloat16, torch.float32)
    assert losses[-1] < losses[0]


def test_memory_is_shared_where_it_can_be_and_copied_where_not(monkeypatch):
    tensor = batch()[1]
    array = bridge._to_jax(tensor)
    assert array.unsafe_buffer_pointer() == tensor.data_ptr()
    assert bridge._to_torch(array, tensor.device).data_ptr() == tensor.data_ptr()
    monkeypatch.setattr(bridge, "_shares_memory", lambda device: False)
    assert torch.equal(bridge._to_torch(bridge._to_jax(tensor), tensor.device), tensor)


@pytest.mark.slow
def test_wrong_images_are_told(scorer):
    quality, (pixels, images) = bridge.QualityLoss(scorer), batch()
    for wrong in (pixels, images.permute(0, 2, 3, 1), images.byte(), images[:0], images[0, 0]):
        with pytest.raises(iqa_jax.UserError, match=r"\(\.\.\., 3, height, width\)"):
            quality(wrong)
    for scaled in (255 * images, 255 * images.detach()):
        with pytest.raises(iqa_jax.UserError, match=r"not on 0\.\.255"):
            quality(scaled)
    assert quality(images * float("nan")).isnan()


@pytest.mark.slow
def test_jax_is_told_to_share_the_gpu_before_it_starts():
    code = """
import iqa_jax.torch
from jax._src import xla_bridge
from jaxlib import xla_client
assert not xla_bridge.backends_are_initialized()
assert xla_client.generate_pjrt_gpu_plugin_options()["preallocate"] is False
"""
    own = {key: value for key, value in os.environ.items() if "PREALLOCATE" not in key}
    assert subprocess.run([sys.executable, "-c", code], env=own).returncode == 0


@pytest.mark.slow
def test_no_shapes_program_holds_a_copy_of_the_weights(scorer, monkeypatch):
    given, evaluate = [], jax.core.eval_jaxpr
    monkeypatch.setattr(jax.core, "eval_jaxpr", lambda *a: given.append(a[1]) or evaluate(*a))
    quality = bridge.QualityLoss(scorer)
    assert quality(batch()[1]) == quality(batch()[1])
    (weights,) = given  # traced once
    assert sum(array.size for array in weights) >= parameters(scorer.model)
