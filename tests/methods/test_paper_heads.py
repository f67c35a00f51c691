"""The heads of the `paper` presets start sanely and learn, however large the features are.

The features stand in for a ResNet-50's last stage, whose channels average about 0.45 with
torchvision's weights. Each head has its preset's size, loss and learning rate.
"""

import jax
import numpy as np
import optax
import pytest
from flax import nnx
from scipy.stats import spearmanr

from iqa_jax import load_config
from iqa_jax.labels import LEVELS, Labels, Scale, gaussian_distribution, hypothesised_sos
from iqa_jax.methods.base import Task, find_method
from iqa_jax.methods.building import build_loss, build_model, model_spec
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.backbones.vit import VisionTransformer
from iqa_jax.models.base import without_encoder
from tests.helpers import picture

TASK = Task(Scale(0, 100))


class Widths(Backbone):
    def __init__(self, widths):
        self.widths = widths


def stand_ins(channels, images=400):
    """Each channel's average, maximum and deviation. Contents move them more than quality does."""
    rng = np.random.RandomState(0)
    mos = rng.uniform(0.15, 0.85, images)
    x = 0.25 * rng.randn(1, channels) + 0.5 * np.outer(mos - 0.5, rng.randn(channels))
    x += 0.11 * rng.randn(images, 30) @ rng.randn(30, channels) + 0.3 * rng.randn(*x.shape)
    average = 0.35 * np.exp(x)
    pools = [average, 8 * average * np.exp(0.3 * rng.randn(*x.shape)), 2 * average]
    votes = gaussian_distribution(mos, hypothesised_sos(mos, 0.13), TASK.scale.levels)
    return np.float32(np.stack(pools, 1)[:, None]), Labels(mos, None, votes, None, None, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "widths", "steps", "keys"),
    [
        ("gcn_mapper:paper", (2048,), 40, {}),
        ("rich_iqa:paper", (64, 192, 384), 300, {"model.memory_width": 16}),
        ("dcq:resnet50", (2048,), 100, {}),
        ("graph_iqa:paper", (512,), 150, {"model.node_width": 512, "batch_size": 8}),
    ],
)
def test_a_head_learns_from_features_of_up_to_four_times_the_usual_size(
    name, widths, steps, keys, tmp_path
):
    if name.startswith("gcn"):  # like GloVe's five words, these are alike, and about 4.5 long
        vectors = 0.5 * np.random.RandomState(0).randn(50) + 0.4 * np.random.RandomState(1).randn(
            5, 50
        )
        lines = (" ".join(map(str, (word, *x))) for word, x in zip(LEVELS, vectors, strict=True))
        (glove := tmp_path / "glove.txt").write_text("\n".join(lines))
        keys = {"model.glove": glove}
    config, (features, labels) = load_config(name, keys), stand_ins(sum(widths))
    model, loss = build_model(config, Widths(widths), TASK, seed=0), build_loss(config, TASK)
    find_method(config.method).prepare(model, model_spec(config, TASK), labels, None)
    graph, start, rest = nnx.split(without_encoder(model), nnx.Param, ...)
    adam = optax.adam(config.optimizer.learning_rate)

    def predict(parameters, x):
        head = nnx.merge(graph, parameters, rest, copy=True)
        head.eval()
        return head.predict(x)

    @jax.jit
    def step(parameters, moments, x, labels):
        gradient = jax.grad(lambda p: sum(loss(predict(p, x), labels).values()))(parameters)
        updates, moments = adam.update(gradient, moments)
        return optax.apply_updates(parameters, updates), moments

    test = jax.jit(predict)
    for scale in (1, 4):
        first, state = test(start, scale * features[300:]), (start, adam.init(start))
        assert 0.1 < first.mos.min() <= first.mos.max() < 0.9
        assert first.distribution is None or first.distribution.max() < 0.4
        for rows in np.random.RandomState(0).randint(300, size=(steps, config.batch_size)):
            state = step(*state, scale * features[rows], labels.take(rows))
        assert spearmanr(test(state[0], scale * features[300:]).mos, labels.mos[300:])[0] > 0.5


@pytest.mark.slow
def test_maniqa_can_learn_after_all_its_scores_fell_below_zero():
    config = load_config("dcq:maniqa", {"views.size": 32, "model.width": 8, "precision": "float32"})
    sizes = {"width": 4, "depth": 1, "heads": 1, "hidden": 4, "patch": 8, "grid": 4}
    backbone = VisionTransformer(**sizes, dinov2=False, rngs=nnx.Rngs(0))
    model = build_model(config, backbone, TASK, seed=0)
    model.encoder.score.second.bias[...] -= 9
    model.eval()
    pixels = np.asarray(picture(size=(32, 32)))[None]
    score, gradient = nnx.jit(nnx.value_and_grad(lambda model: model(pixels).mos[0]))(model)
    assert score == 0 and gradient.encoder.score.second.bias[0] == pytest.approx(1)
