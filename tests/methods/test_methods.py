"""What holds for every method."""

import jax
import numpy as np
import onnxruntime
import pytest
from PIL import Image

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.methods.building import build_loss
from iqa_jax.models.base import BACKBONE
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.scoring.export import exported
from iqa_jax.training.step import OptimizerSpec, initial_state, make_step
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import TINY, blank_batch, picture, read_csv, tiny_config, tiny_model


@pytest.mark.parametrize("name", TINY)
def test_a_restored_model_repeats_its_test_scores_in_any_company_and_as_onnx(name, rated, tmp_path):
    iqa_jax.train_and_evaluate(tiny_config(rated, name, max_steps=4), tmp_path)
    rows, scorer = read_csv(tmp_path / "predictions.csv"), iqa_jax.load(tmp_path)
    paths, expected = [rated / row["name"] for row in rows], [float(row["mos"]) for row in rows]
    assert np.ptp(expected) > 0
    np.testing.assert_allclose([s.mos for s in scorer.score(paths)], expected, atol=1e-3)
    odd = [Image.new("RGB", (1, 1)), picture(size=(300, 170)), paths[3]]
    *others, same = scorer.score(odd)
    assert same.mos == pytest.approx(expected[3], abs=1e-3)
    assert np.isfinite([score.mos for score in others]).all()
    assert (same.distribution is None) == (name not in ("gcn_mapper", "rich_iqa", "blend", "ridge"))
    session = onnxruntime.InferenceSession(exported(scorer, ".onnx", (1, 48, 64)))
    (mos,) = session.run(["mos"], {"images": np.asarray(Image.open(paths[3]))[None]})
    assert mos == pytest.approx([expected[3]], abs=0.1)


@pytest.mark.parametrize("name", TINY)
def test_flat_images_give_finite_gradients(name, rated):
    model, config, task = tiny_model(rated, name, backbone__mode="tuned")
    state = jax.tree.map(np.array, initial_state(model, OptimizerSpec.of(config)))
    _, terms = make_step(model, build_loss(config, task), OptimizerSpec.of(config))(
        state, blank_batch(config), 0, 1, 0
    )
    assert np.isfinite(list(terms.values())).all()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        (
            "gcn_mapper",
            {"model__mapper": "dense", "labels__kind": "mos", "loss__score": "linearity"},
        ),
        (
            "gcn_mapper",
            {
                "model__pooling__average": False,
                "model__pooling__maximum": True,
                "loss__score": "dcq",
            },
        ),
        ("rich_iqa", {"model__memory_weight": 0, "loss__score": "plcc_srcc"}),
        (
            "graph_iqa",
            {"model__use_nodes": False, "model__graph": "per_view", "model__edge_summary": "self"},
        ),
        ("graph_iqa", {"model__use_nodes": False, "model__use_edges": False}),
        (
            "dfss",
            {
                "model__statistics": False,
                "model__attention": False,
                "loss__squared_distances": True,
            },
        ),
        ("dfss", {"model__disentangle": True}),
    ],
)
def test_an_ablation_needs_no_code(name, keys, rated):
    model, config, task = tiny_model(rated, name, **keys)
    state = initial_state(model, OptimizerSpec.of(config))
    after, terms = jax.eval_shape(
        make_step(model, build_loss(config, task), OptimizerSpec.of(config)),
        state,
        blank_batch(config),
        0,
        1,
        0,
    )
    assert after.variables.keys() == state.variables.keys()
    assert all(term.shape == () for term in terms.values())
    usual, *rest = tiny_model(rated, name)
    lowered = [
        str(
            make_step(m, build_loss(c, t), OptimizerSpec.of(c))
            .trace(initial_state(m, OptimizerSpec.of(c)), blank_batch(c), 0, 1, 0)
            .jaxpr
        )
        for m, c, t in ((model, config, task), (usual, *rest))
    ]
    assert lowered[0] != lowered[1]


def test_low_rank_tuning_changes_the_scores_but_no_published_weight(rated, tmp_path):
    keys = {"backbone__mode": "tuned", "backbone__rank": 2, "views__crops": 0, "max_steps": 3}
    config = tiny_config(rated, "blend", **keys)
    iqa_jax.train_and_evaluate(config, tmp_path)
    stored = checkpoints.open_model(str(tmp_path))[1]
    for name, array in named_arrays(load_backbone(config.backbone.name)[0]).items():
        np.testing.assert_array_equal(stored[BACKBONE + name], array)
    assert stored[BACKBONE + "blocks.0.expand.low_rank.layers.1.kernel"].any()
    row = read_csv(tmp_path / "predictions.csv")[0]
    (score,) = iqa_jax.load(tmp_path).score(rated / row["name"])
    assert score.mos == pytest.approx(float(row["mos"]), abs=1e-3)
