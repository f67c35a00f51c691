"""Each paper's whole loss, as its preset weighs it, against NumPy with the published weights."""

import itertools

import jax
import numpy as np
import pytest
from flax import nnx
from scipy.special import log_softmax

from iqa_jax import load_config
from iqa_jax.labels import Labels
from iqa_jax.methods.building import build_loss
from iqa_jax.models import KLStatisticsHead, rich_iqa
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.nn.layers import set_for_training
from tests.helpers import TASK
from tests.methods.seeded import seeded


def terms(name, prediction, labels, **keys):
    loss = jax.jit(build_loss(load_config(f"{name}:paper", keys), TASK))
    return jax.tree.map(float, loss(prediction, labels))


def labelled(**fields):
    return Labels(**dict.fromkeys(Labels._fields) | fields)


def distances(first, second):
    return np.linalg.norm(first - second, axis=-1)


def test_gcn_mapper_eq_22():
    predicted, true = np.random.RandomState(0).dirichlet(np.ones(5), (2, 6))
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    emd = np.sqrt(np.mean((predicted.cumsum(1) - true.cumsum(1)) ** 2, 1))
    ours, theirs = ((x - x.mean()) / np.ptp(x) for x in (predicted @ levels, true @ levels))
    prediction = Prediction(predicted @ levels, None, predicted)
    found = terms("gcn_mapper", prediction, labelled(mos=true @ levels, distribution=true))
    expected = {"emd": emd.mean(), "norm_in_norm": 2.5 * np.mean((ours - theirs) ** 2)}
    assert found == pytest.approx(expected, rel=1e-4)


def test_dfss_eq_13_from_the_patches_features():
    """Five images, their references and five other references, of seven patches each."""
    features = seeded("x", 15, 7, 8)
    head = nnx.eval_shape(lambda: KLStatisticsHead(8, classes=TASK.classes, rngs=nnx.Rngs(0)))
    weights = {name: seeded(name, *array.shape) for name, array in named_arrays(head).items()}

    @jax.jit
    def predict():
        fill(filled := nnx.clone(head), weights)
        set_for_training(filled, jax.random.key(0), remat=False)
        return filled.predict(features, np.ones((15, 7), bool))

    def dense(name, x):
        return x @ weights[f"{name}.kernel"] + weights[f"{name}.bias"]

    def two_layers(name, x, slope):
        hidden = dense(f"{name}.layers.0", x)
        return dense(f"{name}.layers.2", np.maximum(hidden, slope * hidden))

    prediction, mos = predict(), np.linspace(0.1, 0.9, 5)
    semantic, patches = features[..., :4].mean(1), features[..., 4:]
    mean, variance = patches.mean(1), patches.var(1)
    kl = -(1 + np.log(variance) - variance - mean**2) / 2
    damage = dense("regressor", kl / (1 + np.exp(-two_layers("attention", semantic, 0.01))))[:5, 0]
    near, far = distances(semantic[5:10], semantic[:5]), distances(semantic[5:10], semantic[10:])
    logits = log_softmax(two_layers("classifier", mean, 0.2), 1)
    standard = ((patches - mean[:, None]) / patches.std(1, ddof=1, keepdims=True))[:5]
    normal = np.array(prediction.extras["normal"][:5])
    pairs = itertools.combinations([*standard, *normal], 2)
    usual = np.mean([np.sum((a - b) ** 2) for a, b in pairs])

    def kernel(first, second):
        gaps = np.array([np.sum((a - b) ** 2) for a in first for b in second])
        return sum(np.exp(-gaps / (c * usual)).mean() for c in (0.25, 0.5, 1, 2, 4))

    mmd = kernel(standard, standard) + kernel(normal, normal) - 2 * kernel(standard, normal)
    expected = {
        "l1": np.abs(100 - damage - 100 * mos).mean(),
        "triplet": np.maximum(near - far + 1, 0).mean(),
        "mmd": 0.005 * mmd,
        "class": -logits[range(6), [1, 2, 6, 4, 3, 0]].mean(),
        "pristine": sum(np.mean(x**2) for x in (kl[5:10], kl[10:], kl[5:10] - kl[10:])),
    }
    assert all(expected.values())
    labels = labelled(
        mos=np.append(mos, [np.nan] * 10),
        distortion=np.array([0, 0, 1, 1, 0] + [-1] * 10),
        level=np.array([1, 2, 3, 1, 3] + [0] * 10),
    )
    assert terms("dfss", prediction, labels) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("soft", "anchor_only"), [(False, True), (True, False)])
def test_graph_iqa_eq_10(soft, anchor_only):
    """Three graphs of four images, in each of six views."""
    codes, levels = seeded("codes", 3, 6, 8), 2 + seeded("levels", 3, 6, 4)
    labels = labelled(level=np.arange(12) % 5 + 1)
    gap = distances(codes[0], codes[1]) - distances(codes[0], codes[2])
    assert gap.min() < -0.1 < gap.max()
    errors = (levels - labels.level.reshape(3, 1, 4)) ** 2
    expected = {
        "triplet": np.mean(np.log1p(np.exp(gap)) if soft else np.maximum(gap + 0.1, 0)),
        "level": 0.25 * np.mean(errors[0] if anchor_only else errors),
    }
    keys = {"loss.soft_margin": soft, "loss.anchor_only": anchor_only}
    prediction = Prediction(None, extras={"codes": codes, "levels": levels})
    assert terms("graph_iqa_pretrain", prediction, labels, **keys) == pytest.approx(expected, 1e-4)
    loss = build_loss(load_config("graph_iqa_pretrain:paper", keys), TASK)
    pulls = jax.jit(jax.grad(lambda p: sum(loss(p, labels).values())))(prediction).extras
    for pull in pulls.values():
        assert [part.any() for part in np.array(pull)] == [True, not anchor_only, not anchor_only]


def test_rich_iqa_stops_gradients_at_the_first_passes_and_only_there():
    """Against finite differences of the memory in NumPy, with its first passes held still."""
    memory = nnx.eval_shape(lambda: rich_iqa.LongTermMemory(6, 5, False, rngs=nnx.Rngs(0)))
    start = {name: seeded(name, *array.shape) for name, array in named_arrays(memory).items()}
    start |= {"nodes": seeded("nodes", 6, 5), "recent": seeded("recent", 6, 5)}

    def ours(x):
        fill(filled := nnx.clone(memory), x)
        return filled(x["nodes"][None], x["recent"][None]).sum()

    def dense(x, name, y):
        return y @ x[f"{name}.kernel"] + x.get(f"{name}.bias", 0)

    def mix(x, name, y):
        return np.maximum(mixed := dense(x, name, y.T).T, 0.2 * mixed)

    def second_pass(x, name, present, past):
        gate = np.tanh(dense(x, f"{name}_gate.0", present) + dense(x, f"{name}_gate.1", past))
        return mix(x, name, (present + gate * past).reshape(present.shape[::-1]))

    def theirs(x, held):
        first = mix(held, "adjacency", held["nodes"].T), mix(held, "weight", held["recent"])
        adjacency = second_pass(x, "adjacency", x["nodes"], first[0].reshape(6, 5))
        weight = second_pass(x, "weight", x["recent"].reshape(5, 6), first[1].reshape(5, 6))
        return np.sum(1 / (1 + np.exp(-adjacency.T * (x["nodes"] + x["recent"]) * weight)))

    gradients = jax.jit(jax.grad(ours))(start)
    start = jax.tree.map(np.float64, start)
    for name, array in start.items():
        way = seeded("way", *array.shape)
        moved = start | {name: array + 1e-7 * np.float64(way)}
        stopped, unstopped = (
            (theirs(moved, held) - theirs(start, start)) / 1e-7 for held in (start, moved)
        )
        assert np.sum(gradients[name] * way) == pytest.approx(stopped, rel=1e-3), name
        assert (stopped == unstopped) == ("gate" in name), name


def test_rich_iqas_expected_sos_passes_a_gradient_to_the_mos():
    keys = {"loss.score_weight": 0, "labels.a": 0.09}
    loss, shares = build_loss(load_config("rich_iqa:paper", keys), TASK), np.eye(5)[:1]

    def sos_term(mos):
        prediction = Prediction(mos, np.array([0.25]), shares)
        return loss(prediction, labelled(mos=np.array([0.5]), distribution=shares))["sos"]

    # 0.5 * (4 * (0.25 - 0.3 * sqrt(m * (1 - m))))**2, at m = 0.2
    slope = 16 * (0.25 - 0.3 * 0.4) * -0.3 * 0.6 / (2 * 0.4)
    assert jax.jit(jax.grad(sos_term))(np.array([0.2]))[0] == pytest.approx(slope, rel=1e-4)
