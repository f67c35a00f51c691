"""What a step leaves alone, and what it then need not compute."""

import jax
import numpy as np
import pytest
from flax import nnx
from jax.interpreters.partial_eval import dce_jaxpr

from iqa_jax.errors import UsageError
from iqa_jax.methods.building import build_loss
from iqa_jax.models.base import BACKBONE
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.training.step import OptimizerSpec, initial_state, make_step
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import BACKBONES, blank_batch, tiny_model


def stepping(rated, **keys):
    keys = {"backbone__mode": "tuned", "model__standardize": False, "loss__score": "mse"} | keys
    model, config, task = tiny_model(rated, "dcq", **keys)
    learning, batch = OptimizerSpec.of(config), blank_batch(config)
    batch = batch._replace(
        inputs=np.random.RandomState(0).randint(0, 256, batch.inputs.shape).astype(np.uint8)
    )
    state = jax.tree.map(np.array, initial_state(model, learning))
    rng = np.random.RandomState(0)
    for name, array in state.variables.items():  # a head of zeros would pass no gradient on
        if name.startswith("head.") and not array.any():
            array += 0.01 * rng.normal(size=array.shape)
    return make_step(model, build_loss(config, task), learning), (state, batch, 0, 1, 0)


def changes(rated, **keys):
    """The largest change of each array that one step changes."""
    step, arguments = stepping(rated, **keys)
    before, after = arguments[0].variables, step(*jax.tree.map(np.copy, arguments))[0].variables
    gaps = {name: np.abs(after[name] - before[name]).max() for name in before}
    return {name.removeprefix(BACKBONE): gap for name, gap in gaps.items() if gap}


@pytest.mark.slow
def test_a_frozen_backbone_keeps_its_statistics_too(rated):
    assert {name.split(".")[0] for name in changes(rated, backbone__mode="frozen")} == {"head"}


@pytest.mark.slow
def test_frozen_stages_stay_whole_and_the_others_learn(rated):
    moved = changes(rated, backbone__frozen_stages=3)
    assert not any(name.startswith(("stem", "stages.0", "stages.1", "stages.2")) for name in moved)
    assert {"stages.3.0.layers.0.conv.kernel", "stages.3.0.layers.0.norm.mean"} <= moved.keys()


@pytest.mark.slow
def test_fixed_statistics_and_a_slower_backbone(rated):
    keys = {"backbone__statistics": "fixed", "optimizer__backbone_factor": 0.1}
    moved = changes(rated, backbone__frozen_stages=3, **keys)
    assert not any(name.endswith(("norm.mean", "norm.var")) for name in moved)
    # Adam's first step is as long as the learning rate.
    for name in ("conv.kernel", "norm.scale", "norm.bias"):
        assert moved[f"stages.3.0.shortcut.{name}"] == pytest.approx(1e-4, rel=0.02)
    assert max(moved.values()) == pytest.approx(1e-3, rel=0.02)


@pytest.mark.slow
def test_frozen_stages_have_no_backward_pass(rated):
    def operations(**keys):
        step, arguments = stepping(rated, **keys)
        return step.lower(*arguments).cost_analysis()["flops"]

    forward = operations(backbone__mode="frozen")
    assert forward < operations(backbone__frozen_stages=3) < 1.5 * forward
    assert operations() > 2 * forward


def test_stages_that_no_one_reads_are_not_computed():
    backbone = load_backbone(str(BACKBONES / "dinov2"))[0]
    first, last = (
        jax.jit(lambda x, i=i: backbone(x)[i]).lower(np.zeros((1, 28, 28, 3), "f")) for i in (0, -1)
    )
    assert first.cost_analysis()["flops"] < last.cost_analysis()["flops"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["resnet", "cvt", "vgg", "scnn", "dinov2+siglip"]
    + [f"torchvision/{name}.pth" for name in ("alexnet", "densenet", "mobilenet", "swin")],
)
def test_the_first_stage_depends_on_all_that_is_frozen_with_it(name):
    backbone = load_backbone("+".join(str(BACKBONES / part) for part in name.split("+")))[0]
    members = getattr(backbone, "members", [backbone])
    firsts = np.cumsum([0, *(len(member.widths) for member in members)])[:-1]

    def first_stages(arrays):
        fill(copy := nnx.clone(backbone), arrays)
        stages = copy(np.zeros((1, 64, 64, 3), np.float32))
        return [stages[index] for index in firsts]

    arrays = named_arrays(backbone)
    _, used = dce_jaxpr(jax.make_jaxpr(first_stages)(arrays).jaxpr, [True] * len(firsts))
    above = {id(array) for part in backbone.above(1) for array in named_arrays(part).values()}
    assert [id(arrays[name]) not in above for name in sorted(arrays)] == used


@pytest.mark.slow
def test_too_many_frozen_stages_are_refused(rated):
    with pytest.raises(UsageError, match="frozen_stages must be 0 to 4"):
        tiny_model(rated, "dcq", backbone__frozen_stages=5)
    with pytest.raises(UsageError, match="no backbone"):
        tiny_model(rated, "dfss", backbone__frozen_stages=1)
