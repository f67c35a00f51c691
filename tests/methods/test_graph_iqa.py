import itertools

import jax
import numpy as np
import pytest
from flax import nnx

import iqa_jax
from iqa_jax.databases.database import open_database
from iqa_jax.labels import Scale
from iqa_jax.methods import graph_iqa as method
from iqa_jax.methods import graph_iqa_pretrain as pretraining
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import model_spec
from iqa_jax.methods.sampling import type_triplets
from iqa_jax.models.distortion_graph import EdgeEmbeddingGraph, normalize_adjacency
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.nn.layers import set_for_training
from tests.helpers import BACKBONES, TASK, abstract_model, parameters, tiny_config
from tests.methods.seeded import seeded


def textbook(weights):
    weights = weights + np.eye(len(weights))
    degrees = np.diag(weights.sum(1) ** -0.5)
    return degrees @ weights @ degrees


@pytest.mark.slow
def test_published_sizes():
    head = abstract_model("graph_iqa_pretrain:paper").head
    parts = head.builder.nodes, head.builder.edges, head.type_network, head.level_predictor
    assert list(map(parameters, parts)) == [12_589_056, 2_654_208, 2_752_512, 2_233_442]
    assert parameters(abstract_model("graph_iqa:paper")) == 40_984_738


def test_negative_degrees_give_no_nan():
    weights = np.array([[0, -1.0], [-3, 0]])
    assert np.isfinite(jax.grad(lambda w: normalize_adjacency(w).sum())(weights)).all()


@pytest.mark.slow
def test_edges_against_numpy():
    sizes = {"node_width": 8, "edge_width": 2, "node_layers": 1, "edge_layers": 2}
    builder = EdgeEmbeddingGraph(4, **sizes, edges_from="features", rngs=nnx.Rngs(0))
    x = np.random.RandomState(0).rand(3, 4).astype("f")
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)
    edges = np.array([a * b for a, b in itertools.product(unit, unit)])
    lengths = np.linalg.norm(edges, axis=1)
    graph = textbook(edges @ edges.T / np.outer(lengths, lengths))
    first, second = (np.array(layer.kernel) for layer in builder.edges.layers)
    expected = graph @ np.maximum(graph @ edges @ first, 0) @ second
    np.testing.assert_allclose(builder(x)[1], expected.reshape(3, 3, 2), atol=1e-6)


def test_triplets_of_types(rated):
    labels, train = open_database("folder", path=rated).labels(), np.arange(30)
    rows = type_triplets(labels, train)(np.arange(4), np.random.default_rng(0)).rows
    anchor, positive, negative = map(set, labels.distortion[rows].reshape(3, 4))
    assert anchor == positive != negative
    assert len(anchor) == len(negative) == 1
    assert set(rows) <= set(train)


@pytest.mark.slow
def test_pretraining_scores_by_level_and_starts_fine_tuning(rated, tmp_path):
    first = tmp_path / "first"
    config = tiny_config(rated, "graph_iqa_pretrain", max_steps=150, optimizer__learning_rate=0.02)
    metrics = iqa_jax.train_and_evaluate(config, first)
    assert metrics["srcc"] > 0.5
    assert metrics["probes"]["type_code"]["distortion"]["v_measure"] > 0.5
    tuning = {"init": first, "max_steps": 1, "optimizer__learning_rate": 0}
    iqa_jax.train_and_evaluate(tiny_config(rated, "graph_iqa", **tuning), tmp_path / "second")
    before, after = (iqa_jax.checkpoints.open_model(p)[1] for p in (first, tmp_path / "second"))
    name = "head.builder.edges.layers.0.kernel"
    np.testing.assert_array_equal(before[name], after[name])
    with pytest.raises(iqa_jax.UserError, match="test images"):
        iqa_jax.train_and_evaluate(
            tiny_config(rated, "graph_iqa", **tuning, seed=1), tmp_path / "x"
        )


@pytest.fixture(scope="module")
def published():
    return abstract_model("graph_iqa:paper")


@pytest.mark.slow
def test_a_graph_spans_the_batch_in_training_but_not_in_scoring():
    head = abstract_model("graph_iqa:paper", model__node_width=8, model__edge_width=4).head
    head.eval()
    fill(head, {name: seeded(name, *a.shape) for name, a in named_arrays(head).items()})
    features = seeded("features", 3, 2, 1, 2048)

    def influence():
        """Of each image's features on each image's score."""
        slopes = jax.jit(jax.jacrev(lambda x: head(x, np.ones((3, 2), bool)).mos))(features)
        return np.array(slopes).any((2, 3, 4))

    np.testing.assert_array_equal(influence(), np.eye(3))
    set_for_training(head, jax.random.key(0), remat=False)
    assert influence().all()


@pytest.mark.slow
def test_the_gaussian_prior_is_for_authentic_distortions(published):
    authentic = abstract_model("graph_iqa:paper", Task(Scale(0, 100)))
    assert published.head.regressor.noise is None
    assert authentic.head.regressor.noise is not None


@pytest.mark.slow
def test_the_paper_presets_object_to_little_or_no_pretraining(rated, caplog):
    labels = open_database("folder", path=rated).labels()

    def prepare(phase, name, **keys):
        narrow = {"model.node_width": 8, "model.edge_width": 4}
        spec = model_spec(iqa_jax.load_config(f"{name}:paper", keys | narrow), TASK)
        model = phase.build(spec, iqa_jax.load_backbone(BACKBONES / "resnet"), nnx.Rngs(0))
        phase.prepare(model, spec, labels.take(range(60)), None)

    with pytest.raises(iqa_jax.UserError, match="Only 10 photos"):
        prepare(pretraining, "graph_iqa_pretrain")
    prepare(pretraining, "graph_iqa_pretrain", **{"model.min_photos": 10})
    prepare(method, "graph_iqa", init="earlier")
    assert "without its pretraining" not in caplog.text
    prepare(method, "graph_iqa")
    assert "without its pretraining" in caplog.text
