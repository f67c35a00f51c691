"""Exported models give the scores of the Python interface."""

import jax
import numpy as np
import onnx
import onnxruntime
import pytest

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.scoring.export.onnx_graph import to_onnx
from tests.helpers import picture


def expected(workdir, images):
    scores = iqa_jax.load(workdir, precision="float32").score(images)
    return [[getattr(score, name) for score in scores] for name in ("mos", "sos", "distribution")]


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
