"""Exported models give the scores of the Python interface."""

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from jax import lax

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.nn import fused
from iqa_jax.scoring.export.onnx_graph import to_onnx
from tests.helpers import picture


def expected(workdir, images):
    scores = iqa_jax.load(workdir, precision="float32").score(images)
    return [[getattr(score, name) for score in scores] for name in ("mos", "sos", "distribution")]


@pytest.mark.slow
def test_both_formats(workdir, tmp_path):
    images = np.stack([picture(seed, (150, 70)) for seed in range(2)])
    for name in ("a.onnx", "a.stablehlo"):
        words = ["--checkpoint", str(workdir), "--size", "150x70", "--batch", "2"]
        assert main(["export", str(tmp_path / name), *words]) == 0
    onnx.checker.check_model(tmp_path / "a.onnx", full_check=True)
    from_onnx = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"images": images})
    by_name = jax.export.deserialize(bytearray((tmp_path / "a.stablehlo").read_bytes())).call(
        images
    )
    from_stablehlo = [by_name[name] for name in ("mos", "sos", "distribution")]
    for found in (from_onnx, from_stablehlo):
        for ours, theirs, scale in zip(
            expected(workdir, images), found, (100, 100, 1), strict=True
        ):
            np.testing.assert_allclose(theirs, ours, atol=0.001 * scale)


def test_an_unknown_operation_is_named():
    with pytest.raises(iqa_jax.UserError, match=r"'sin'.*\.stablehlo"):
        to_onnx(lambda x: {"y": jax.lax.sin(x)}, np.zeros(2, np.float32), ["y"])


KERNEL = np.random.RandomState(1).normal(size=(3, 2, 2, 4)).astype("f")
# A trained model may hide a wrong rule, as when a tie or a padded edge never decides a score.
OPERATIONS = {
    "comparisons": lambda x: jnp.stack([x > 0, x >= 0, x < 0, x <= 0, x == 0, x != 0]),
    "logic": lambda x: jnp.stack([(x > 0) & (x < 1), (x > 1) | ~(x > 0)]),
    "arithmetic": lambda x: jnp.stack([x**3, jnp.square(x), -x / (2 + abs(x)), jnp.floor(x)]),
    "roots": lambda x: jnp.stack([f(abs(x) + 1) for f in (lax.rsqrt, jnp.log1p, jnp.log)]),
    "curves": lambda x: jnp.stack([lax.erf(x), lax.erfc(x), jnp.tanh(x), lax.logistic(x)]),
    "choice": lambda x: jnp.where(x > 0, jnp.minimum(x, 1), jnp.maximum(x, -1)),
    "reductions": lambda x: jnp.stack([x.max((0, 2)), x.min((0, 2)), x.sum((0, 2))]),
    "slices": lambda x: lax.slice(x, (0, 1, 0, 1), (2, 5, 6, 3), (1, 2, 3, 1)),
    "reversal": lambda x: jnp.flip(x, (1, 3)),
    "split": lambda x: jnp.concatenate(jnp.split(x, [1, 3], axis=2)[::-1], axis=2),
    "unstack": lambda x: jnp.stack(jnp.unstack(x, axis=2)[::-1], axis=1),
    "pad": lambda x: jnp.pad(x, [(0, 0), (1, 2), (3, 0), (0, 0)], constant_values=7),
    "edges": lambda x: jnp.pad(x, [(0, 0), (1, 2), (0, 3), (0, 0)], "edge"),
    "gather": lambda x: x[:, np.array([4, 0, 0])],
    "tile": lambda x: jnp.tile(x, (1, 2, 1, 3)),
    "product": lambda x: jnp.einsum("bhwc,bhvc->cbwv", x, x[:, :, :2]),
    "convolution": lambda x: lax.conv_general_dilated(
        x, KERNEL, (1, 2), [(2, 0), (0, 1)], None, (2, 1), ("NHWC", "HWIO", "NHWC"), 2
    ),
    "softmax": fused.fused_softmax,
    "gelu": lambda x: jnp.stack([fused.fused_gelu(x), fused.fused_tanh_gelu(x)]),
    "layer_norm": lambda x: fused.fused_layer_norm(x, 0.1, *KERNEL[0, 0]),
    "standardize": lambda x: fused.fused_standardize(x, 0.1),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_gives_what_jax_gives(name):
    x = np.random.RandomState(0).normal(size=(2, 5, 6, 4)).round(1).astype("f")  # with zeros
    model = to_onnx(lambda x: {"y": OPERATIONS[name](x).astype(float)}, x, ["y"])
    (found,) = onnxruntime.InferenceSession(model).run(None, {"images": x})
    np.testing.assert_allclose(found, jax.jit(OPERATIONS[name])(x), rtol=1e-5, atol=1e-5)
