import os
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from iqa_jax import UserError
from iqa_jax.nn import layers
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.nn.products import matmul
from iqa_jax.weights.backbones import build_backbone, load_backbone
from iqa_jax.weights.catalogue import CATALOGUE
from tests.helpers import BACKBONES

GOLDEN = {**np.load(BACKBONES / "golden.npz"), **np.load(BACKBONES / "torchvision/golden.npz")}


def published(name):
    try:
        return load_backbone(name)
    except UserError as error:
        if "Could not fetch" not in str(error) or os.environ.get("CI"):
            raise
        pytest.skip("huggingface.co cannot be reached")


def check_against_pytorch(backbone, name):
    pixels = np.random.RandomState(0).rand(1, *GOLDEN[f"{name}:size"], 3).astype(np.float32)
    stages = nnx.jit(lambda backbone, x: backbone(x))(backbone, pixels)
    assert [stage.shape[-1] for stage in stages] == list(backbone.widths)
    for stage, expected in zip(stages, GOLDEN[name], strict=True):
        ours = np.ravel(stage)[np.linspace(0, stage.size - 1, 128).astype(int)]
        assert np.abs(ours - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resnet", "vit", "dinov2", "timm_vit", "cvt", "vgg", "scnn"])
def test_local_weights_match_pytorch_without_the_network(name, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("used the network"))
    backbone, origin = load_backbone(str(BACKBONES / name))
    check_against_pytorch(backbone, name)
    assert not origin.hub


@pytest.mark.slow
@pytest.mark.parametrize("name", ["alexnet", "mobilenet", "densenet", "swin"])
def test_torchvisions_networks_match_pytorch(name):
    backbone, _ = load_backbone(str(BACKBONES / f"torchvision/{name}.pth"))
    check_against_pytorch(backbone, name)
    above = list(map(id, backbone.above(1)))
    assert id(backbone.stages[-1]) in above and id(backbone.stages[0]) not in above


@pytest.mark.slow
@pytest.mark.network
@pytest.mark.parametrize("name", [key for key in GOLDEN if "--" in key and ":" not in key])
def test_published_weights_match_pytorch(name):
    backbone, origin = published(name.replace("--", "/"))
    check_against_pytorch(backbone, name)
    for entry in CATALOGUE.values():
        if origin.hub == f"{entry.repository}@{entry.revision}":
            assert entry.architecture.items() <= origin.architecture.items()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("resnet18", 11_176_512),
        ("resnet50", 23_508_032),
        ("vgg16", 14_714_688),
        ("cvt13", 19_611_712),
        ("cvt21", 31_236_928),
        ("alexnet", 2_469_696),
    ],
)
def test_published_sizes(name, count):
    backbone = nnx.eval_shape(lambda: build_backbone(CATALOGUE[name].architecture, nnx.Rngs(0)))
    assert sum(array.size for array in named_arrays(backbone, nnx.Param).values()) == count


def test_weights_that_cannot_be_had_say_where_to_put_them(monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    with pytest.raises(UserError, match=r"microsoft/cvt-13.*backbone.name=FOLDER"):
        load_backbone("cvt13")


def test_bad_weights_are_clear_errors(tmp_path):
    with pytest.raises(UserError, match="not an existing path"):
        load_backbone(str(tmp_path / "none"))
    with pytest.raises(UserError, match="holds no model"):
        load_backbone(str(tmp_path))
    (tmp_path / "model.safetensors").write_bytes(
        (BACKBONES / "vit/model.safetensors").read_bytes()[:999]
    )
    with pytest.raises(UserError, match="not a whole safetensors or PyTorch file"):
        load_backbone(str(tmp_path))


@pytest.mark.parametrize(
    ("size", "stride", "padding"), [(1, 2, 0), (3, 1, 1), (3, 2, 1), (4, 4, 0)]
)
def test_convolution_as_a_matrix_product_equals_xlas(size, stride, padding):
    conv = layers.Conv(128, 3, size, stride, padding=padding, bias=False, rngs=nnx.Rngs(0))
    x = jax.random.normal(jax.random.key(0), (2, 9, 14, 128))
    expected = jax.lax.conv_general_dilated(
        x,
        conv.kernel[...],
        (stride,) * 2,
        [(padding,) * 2] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )
    np.testing.assert_allclose(conv(x), expected, atol=1e-4)


def test_bfloat16_products_keep_float32_values_and_gradients():
    a, b = jax.random.normal(jax.random.key(0), (2, 3, 32, 32))
    half, full = (
        jax.grad(lambda *xs, half=half: jnp.sum(matmul(*xs, half) ** 2), (0, 1))(a, b)
        for half in (True, False)
    )
    for ours, exact in zip(half, full, strict=True):
        assert ours.dtype == jnp.float32
        assert 0 < np.linalg.norm(ours - exact) < 0.01 * np.linalg.norm(exact)
