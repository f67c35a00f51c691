"""The DCQ hosts as the first releases ran them, against our own PyTorch versions.

See tests/fixtures/make_hosts.py. tests/weights/test_parity.py compares them with their authors'.
"""

import jax
import numpy as np
import pytest
from flax import nnx
from scipy.special import expit

from iqa_jax.models.backbones.resnet import ResNet
from iqa_jax.models.backbones.vit import VisionTransformer
from iqa_jax.models.cnniqa import CNNIQA
from iqa_jax.models.dbcnn import DBCNN
from iqa_jax.models.hyper_iqa import HyperIQA
from iqa_jax.models.maniqa import MANIQA
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.nn.layers import set_precision
from tests.helpers import FIXTURES, read_json
from tests.methods.seeded import seeded


def maps(name, side, width):
    return seeded(name, 2, side, side, width)


def giving(*stages):
    return nnx.data(nnx.Sequential(lambda images: list(stages)))


def cnniqa(rngs):
    return CNNIQA(width=32, contrast="full", rngs=rngs).encoder


def dbcnn(rngs):
    host = DBCNN(ResNet([1], [6], False, rngs=rngs), width=8, rngs=rngs).encoder
    host.backbone = giving(maps("first", 3, 6).clip(0))
    host.second_stream = giving(maps("second", 4, 8).clip(0))
    return host


def hyper_iqa(rngs):
    host = HyperIQA(
        ResNet([1] * 4, [32] * 4, False, rngs=rngs), size=64, width=16, rngs=rngs
    ).encoder
    host.backbone = giving(*(maps(f"stage{i}", 16 >> i, 32) for i in range(4)))
    return host


def maniqa(rngs):
    sizes = {"width": 4, "depth": 1, "heads": 1, "hidden": 4, "patch": 8, "grid": 8}
    backbone = VisionTransformer(**sizes, dinov2=False, rngs=rngs)
    backbone.widths *= 12
    host = MANIQA(backbone, size=64, width=16, weigh_views=True, rngs=rngs).encoder
    host.backbone = giving(*(maps(f"stage{i}", 8, 4) for i in range(12)))
    return host


@pytest.mark.slow
@pytest.mark.parametrize("build", [cnniqa, dbcnn, hyper_iqa, maniqa])
def test_a_host_equals_pytorchs_and_would_not_with_any_array_negated(build):
    host = nnx.eval_shape(lambda: build(nnx.Rngs(0)))
    host.eval()
    arrays = {name: seeded(name, *array.shape) for name, array in named_arrays(host).items()}
    expected = read_json(FIXTURES / "hosts.json")[build.__name__]

    @jax.jit
    def forward(arrays):
        fill(filled := nnx.clone(host), arrays)
        return filled(expit(maps("images", 12, 3)))

    np.testing.assert_allclose(forward(arrays), expected, rtol=2e-5)
    for name, array in arrays.items():
        if not name.endswith("projections.1.bias"):  # softmax cancels a bias on the keys
            assert not np.allclose(forward(arrays | {name: -array}), expected, rtol=2e-5), name


@pytest.mark.slow
@pytest.mark.parametrize("build", [cnniqa, dbcnn, hyper_iqa, maniqa])
def test_a_hosts_scores_in_bfloat16_are_near_and_not_rounded(build):
    host = nnx.eval_shape(lambda: build(nnx.Rngs(0)))
    host.eval()
    fill(host, {name: seeded(name, *array.shape) for name, array in named_arrays(host).items()})
    set_precision(host, "bfloat16")
    found = jax.jit(lambda images: host(images))(expit(maps("images", 12, 3)))
    np.testing.assert_allclose(found, read_json(FIXTURES / "hosts.json")[build.__name__], rtol=0.03)
    assert found.dtype == np.float32 and (found[:, 0] != found[:, 0].astype("bfloat16")).all()
