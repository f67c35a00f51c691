"""Eight-bit products in ONNX Runtime: for scoring, for cached features and for the export."""

import numpy as np
import onnx
import onnxruntime
import pytest
from flax import nnx

import iqa_jax
from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.errors import UsageError
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.models.pooling import PooledStages
from iqa_jax.nn.layers import set_precision
from iqa_jax.scoring import int8
from iqa_jax.scoring.export import exported
from iqa_jax.scoring.inference import Encoder
from iqa_jax.training.feature_cache import FeatureCache
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import BACKBONES, picture, small_config

IMAGES = np.stack([picture(seed) for seed in range(3)])

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(rated, tmp_path_factory):
    keys = {"backbone__name": str(BACKBONES / "dinov2"), "backbone__normalize": True}
    config = small_config(rated, "dcq", epochs=2, **keys)
    iqa_jax.train_and_evaluate(config, folder := tmp_path_factory.mktemp("transformer"))
    return folder


@pytest.fixture(scope="module")
def scorers(run):
    return {precision: iqa_jax.load(run, precision=precision) for precision in ("float32", "int8")}


def mos(scorer, images=IMAGES):
    return np.array([score.mos for score in scorer.score(images)])


def run_onnx(model, batches):
    """Each output, joined over the batches."""
    session = onnxruntime.InferenceSession(model)
    outputs = [session.run(None, {"images": batch}) for batch in batches]
    return [np.concatenate(parts) for parts in zip(*outputs, strict=True)]


def test_scores_move_a_little_and_do_not_depend_on_their_neighbours(scorers):
    rounded = mos(scorers["int8"])
    assert 0 < np.abs(rounded - mos(scorers["float32"])).mean() < 0.5
    assert mos(scorers["int8"], IMAGES[1:2]) == rounded[1]


def test_the_export_is_in_int8_too(scorers):
    model = exported(scorers["int8"], ".onnx", (1, *IMAGES.shape[1:3]))
    assert "MatMulInteger" in {node.op_type for node in onnx.load_from_string(model).graph.node}
    found = run_onnx(model, IMAGES[:, None])[0]
    np.testing.assert_allclose(found, mos(scorers["float32"]), atol=0.5)
    with pytest.raises(UsageError, match=r"only as \.onnx"):
        exported(scorers["int8"], ".stablehlo", IMAGES.shape[:3])


def test_an_exported_score_is_the_same_in_any_batch(scorers):
    images = np.concatenate([IMAGES, IMAGES[:1] // 8, 255 - 0 * IMAGES[:2]])
    single, three = (exported(scorers["int8"], ".onnx", (n, *images.shape[1:3])) for n in (1, 3))
    onnx.checker.check_model(three, full_check=True)
    assert len(three) < 1.1 * len(single)
    alone, order = run_onnx(single, images[:, None]), np.array([[0, 1, 2], [0, 3, 4], [5, 3, 0]])
    for expected, found in zip(alone, run_onnx(three, images[order]), strict=True):
        np.testing.assert_allclose(found, expected[order.ravel()], rtol=1e-6)


def test_cached_features_are_kept_apart_from_float32s(rated):
    database = Mixture([open_database("folder", path=str(rated))])
    exact = PooledStages(load_backbone(str(BACKBONES / "siglip"))[0], True, attended=True)
    set_precision(rounded := nnx.clone(exact), "int8")
    a, b = (
        np.stack(list(FeatureCache(encoder, Preprocessing(32))(database, np.arange(2))))
        for encoder in (exact, rounded)
    )
    first = exact.backbone.widths[0]  # that block stays in float32; the fifth pool reads the last
    np.testing.assert_allclose(a[..., :4, :first], b[..., :4, :first], atol=1e-4)
    assert 1e-4 < np.linalg.norm(a - b) / np.linalg.norm(a) < 0.05


def test_the_converted_file_is_made_once_and_again_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("IQA_JAX_CACHE", str(tmp_path))
    traced = []

    def encode(identity):
        def function(pixels):
            traced.append(identity)
            return pixels.astype(np.float32).sum((1, 2))

        return next(int8.Int8Encoder(function, 2, identity)([np.ones((2, 2, 3), np.uint8)]))

    assert encode("a").tolist() == encode("a").tolist() == [[4, 4, 4]]
    assert traced == ["a"]
    (file,) = tmp_path.rglob("*.onnx")
    file.write_bytes(file.read_bytes()[:-1])
    assert encode("a").tolist() == encode("b").tolist() == [[4, 4, 4]]
    assert traced == ["a", "a", "b"]


def test_a_second_load_finds_the_converted_file_without_tracing(run, scorers, monkeypatch):
    expected = mos(scorers["int8"])
    monkeypatch.setattr(Encoder, "program", lambda *_: pytest.fail("traced"))
    np.testing.assert_array_equal(mos(iqa_jax.load(run, precision="int8")), expected)
    monkeypatch.setattr("iqa_jax.scoring.inference.code_identity", lambda: "upgraded")
    with pytest.raises(pytest.fail.Exception):
        mos(iqa_jax.load(run, precision="int8"))


def test_a_network_without_dense_layers_says_that_it_stays_in_float32(monkeypatch):
    monkeypatch.setattr("iqa_jax.runtime.log.warning", (said := []).append)
    set_precision(load_backbone(str(BACKBONES / "resnet"))[0], "int8")
    assert "float32" in said[0]


def test_a_missing_runtime_names_the_extra(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(iqa_jax.UserError, match="extra 'int8'"):
        int8.check_installed()
