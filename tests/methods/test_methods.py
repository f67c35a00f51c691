"""What holds for every method."""

import jax
import numpy as np
import onnxruntime
import pytest
from flax import nnx
from PIL import Image

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.config import METHODS
from iqa_jax.methods.building import build_loss
from iqa_jax.models.base import BACKBONE, Model, without_encoder
from iqa_jax.models.brisque import features_of
from iqa_jax.nn.arrays import assign, named_arrays, named_variables
from iqa_jax.scoring.export import exported
from iqa_jax.training.batches import Batch
from iqa_jax.training.step import OptimizerSpec, initial_state, make_objective, make_step
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import BACKBONES, TINY, blank_batch, picture, read_csv, tiny_config, tiny_model
from tests.methods.seeded import seeded


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("name", TINY)
def test_flat_images_give_finite_gradients(name, rated):
    model, config, task = tiny_model(rated, name, backbone__mode="tuned")
    state = jax.tree.map(np.array, initial_state(model, OptimizerSpec.of(config)))
    _, terms = make_step(model, build_loss(config, task), OptimizerSpec.of(config))(
        state, blank_batch(config), 0, 1, 0
    )
    assert np.isfinite(list(terms.values())).all()


ABLATIONS = {
    "gcn_mapper": {
        "model__mapper": "dense",
        "model__attention": False,
        "model__pooling__maximum": True,
        "loss__score": "linearity",
    },
    "rich_iqa": {"model__memory_weight": 0, "model__transpose": True, "loss__score": "plcc_srcc"},
    "graph_iqa": {
        "model__use_nodes": False,
        "model__use_edges": False,
        "model__graph": "per_view",
        "model__edge_summary": "self",
        "model__edges_from": "features",
    },
    "dfss": {
        "model__statistics": False,
        "model__attention": False,
        "model__disentangle": True,
        "loss__squared_distances": True,
    },
}


def seeded_model(rated, name, **keys):
    """Its head's weights follow from their names, so that no part starts out silent."""
    model, config, task = tiny_model(rated, name, **keys)
    solved = {k: x for k, x in named_arrays(model.head).items() if k.endswith("kernel")}
    weights = solved | named_arrays(model.head, nnx.Param)
    assign(named_variables(model.head), {k: seeded(k, *x.shape) for k, x in weights.items()})
    return model, config, task


@pytest.mark.slow
@pytest.mark.parametrize("name", ABLATIONS)
def test_an_ablation_needs_no_code(name, rated):
    """Each key changes the loss of the same batch, which the same keys twice do not."""

    def loss(**keys):
        model, config, task = seeded_model(rated, name, **keys)
        labels = blank_batch(config).labels
        shape = nnx.eval_shape(
            Model.encode, nnx.clone(model), np.zeros((1, 32, 32, 3), np.uint8)
        ).shape[1:]
        features = seeded("features", len(labels.mos), 4 if name != "gcn_mapper" else 1, *shape)
        labels = labels._replace(mos=np.linspace(0.1, 0.9, len(features)))
        objective = make_objective(
            without_encoder(model), build_loss(config, task), OptimizerSpec.of(config)
        )
        variables = named_arrays(without_encoder(model))
        return float(
            jax.jit(objective)({}, variables, Batch(features, labels), jax.random.key(0))[0]
        )

    usual = loss()
    assert np.isfinite(usual) and loss() == usual
    for key, value in ABLATIONS[name].items():
        assert np.isfinite(changed := loss(**{key: value})) and changed != usual, key


_ALL_TILES = {"views__crops": -1, "views__train_crops": 2, "backbone__mode": "frozen"}
_OWN = {"backbone__name": ""}
PADDED = {
    **{name: (name, {"views__trim": False}) for name in TINY},
    "graph_iqa per_view": ("graph_iqa", {"model__graph": "per_view"}),
    "graph_iqa self": (
        "graph_iqa",
        {"model__edge_summary": "self", "model__edges_from": "features"},
    ),
    "graph_iqa_pretrain per_view": ("graph_iqa_pretrain", {"model__graph": "per_view"}),
    "cnniqa": ("dcq", {"model__host": "cnniqa", "model__width": 32, **_OWN}),
    "distortion_classifier": (
        "dcq:second_stream",
        {"model__width": 8, **_OWN},
    ),
    "guard": ("guard", {"views__trim": False, "backbone__name": str(BACKBONES / "dinov2")}),
    "brisque": ("brisque", _OWN),
    "niqe": ("niqe", _OWN),
}


def test_no_method_is_left_out_of_the_test_of_padding():
    assert set(METHODS) <= set(PADDED)


@pytest.mark.slow
@pytest.mark.parametrize("case", PADDED)
def test_padded_views_change_nothing(case, rated, monkeypatch):
    name, keys = PADDED[case]
    monkeypatch.setitem(TINY, name, TINY.get(name, (name, {})))
    model, _, _ = seeded_model(rated, name, **_ALL_TILES | keys)
    model.eval()
    views = np.stack([picture(seed, (32, 32)) for seed in range(12)]).reshape(2, 6, 32, 32, 3)
    if name == "brisque":  # its kernel is zero until it has been fitted
        model.head.fit(np.asarray(jax.jit(lambda x: features_of(model.encode(x)))(views[0])))
    features = nnx.jit(Model.encode)(model, views.reshape(12, 32, 32, 3))
    features = np.array(features).reshape(2, 6, *features.shape[1:])
    predict = nnx.jit(Model.predict)
    alone = predict(model, features[:, :4])
    padded, counted = (predict(model, features, np.tile(np.arange(6) < n, (2, 1))) for n in (4, 6))
    for found, expected in zip(*map(jax.tree.leaves, (padded, alone)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
    assert not np.allclose(counted.mos, alone.mos, rtol=1e-5, atol=0)


@pytest.mark.slow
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
