import zipfile

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from iqa_jax.errors import UserError
from iqa_jax.models import GCNLabelMapper, label_graph
from iqa_jax.models.pooling import PooledStages
from iqa_jax.models.prediction import Prediction
from iqa_jax.weights import glove
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import BACKBONES, abstract_model, picture, read_csv, tiny_model


def test_label_graph_by_hand():
    votes = np.array([[1, 1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 1, 1, 0, 0], [0, 0, 0, 0, 1]]) / 2
    expected = 0.75 * np.eye(5)
    expected[0, 1] = expected[1, 2] = expected[2, 1] = 0.25  # P(bad | poor) = 1/3 is under tau
    np.testing.assert_allclose(label_graph(votes, tau=0.5, p=0.25, presence=0.005), expected)


def test_koniq_gives_a_complete_graph(real_data):
    rows = read_csv(real_data / "labels/koniq10k/koniq10k_distributions_sets.csv")
    shares = np.array([[float(row[f"c{grade}"]) for grade in range(1, 6)] for row in rows])
    graph = label_graph(shares, tau=0.05, p=0.25, presence=0.005)
    np.testing.assert_allclose(graph, np.where(np.eye(5), 0.75, 0.0625))
    assert label_graph(shares, tau=0.1, p=0.25, presence=0.005)[4, 0] == 0  # 485 / 4931


def test_mapper_against_numpy():
    rng = np.random.RandomState(0)
    graph, words, features = (rng.normal(size=s).astype("f") for s in [(5, 5), (5, 7), (2, 9)])
    mapper = GCNLabelMapper(9, graph, words=words, hidden_features=6, rngs=nnx.Rngs(0))
    hidden = graph @ words @ np.array(mapper.first)
    classifiers = graph @ np.maximum(hidden, 0.2 * hidden) @ np.array(mapper.second)
    np.testing.assert_allclose(mapper(features), features @ classifiers.T, 1e-4, 1e-5)


def test_mos_and_sos_of_a_distribution():
    found = Prediction.of_distribution(jnp.array([[0, 0.5, 0, 0.5, 0]]), (0.1, 0.3, 0.5, 0.7, 0.9))
    assert (found.mos.item(), found.sos.item()) == pytest.approx((0.5, 0.2))


@pytest.mark.slow
def test_attention_after_pooling_equals_attention_before(rated):
    keys = {"model__standardize": False, "model__pooling__maximum": True, "model__stages": 1}
    model, _, _ = tiny_model(rated, "gcn_mapper", **keys, model__zero_start=False)
    model.eval()
    image = np.asarray(picture(size=(64, 64)))[None]
    maps = np.array(model.encoder.backbone(image / 255)[-1])
    maps *= np.array(model.head.attention[0](maps.mean((1, 2))))
    pooled = np.concatenate([maps.mean((1, 2)), maps.max((1, 2)), maps.std((1, 2))], axis=-1)
    expected = nnx.softmax(model.head.mapper(pooled))
    np.testing.assert_allclose(model(image[None]).distribution, expected, atol=1e-5)


@pytest.mark.slow
def test_only_a_transformer_has_a_fourth_pool():
    image = np.asarray(picture(size=(28, 28)), "f")[None] / 255
    backbone = load_backbone(str(BACKBONES / "dinov2"))[0]
    tokens = np.concatenate([token for _, token in backbone.with_tokens(image)], axis=-1)
    np.testing.assert_array_equal(PooledStages(backbone, False)(image)[:, 3], tokens)
    assert abstract_model("gcn_mapper").head.selection.shape == (2, 3, 12 * 384)
    assert abstract_model("gcn_mapper", backbone__name="resnet18").head.selection.shape[1] == 2


def test_glove_from_a_file_a_zip_and_a_download(tmp_path, monkeypatch):
    words = ["good", "the", "bad", "excellent", "fair", "poor"]
    text = "".join(f"{word} {index} 0.5\n" for index, word in enumerate(words))
    (tmp_path / "words.txt").write_text(text)
    with zipfile.ZipFile(tmp_path / "glove.zip", "w") as archive:
        archive.writestr("glove.6B.2d.txt", text)
    monkeypatch.setattr(glove, "download", lambda url, folder: tmp_path / "glove.zip")
    for source in (tmp_path / "words.txt", tmp_path / "glove.zip", "download"):
        assert glove.word_vectors(str(source), 2)[:, 0].tolist() == [2, 5, 4, 0, 3]
    with pytest.raises(UserError, match="glove_size"):
        glove.word_vectors(str(tmp_path / "words.txt"), 50)
