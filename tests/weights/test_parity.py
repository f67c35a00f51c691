"""Converted networks against what their authors' own code computed.

Each file in tests/fixtures/authors names that code, and holds its state dict's names and shapes,
a seed, and its outputs for the weights and inputs that `random_tensors.py` makes of that seed.
Backbones are shallow or narrow where the code allows it. Where it crops at random, it was given
the top left and the bottom right crop.
"""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from flax import nnx
from PIL import Image
from safetensors.numpy import save_file
from scipy.io import savemat
from scipy.special import softmax

from iqa_jax import load_config, losses
from iqa_jax.checkpoints.migrations import stored_config
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import build_loss
from iqa_jax.models.base import without_encoder
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.modes import Noise
from iqa_jax.scoring.scorer import Scorer, restore
from iqa_jax.training.converting import converted
from iqa_jax.weights.authors import networks
from tests.helpers import FIXTURES, read_json
from tests.weights.random_tensors import random_tensors, save_photos, uniform


class Case:
    """One network, from its authors' state dict to our scorer."""

    def __init__(self, network, folder, trained_on="", zeros=()):
        self.theirs = theirs = read_json(FIXTURES / "authors" / f"{network}.json")
        tensors = random_tensors(*(theirs[key] for key in ("shapes", "seed", "gain", "factors")))
        save_file(tensors | {k: 0 * tensors[k] for k in zeros}, path := folder / "weights")
        self.card, arrays = converted(network, path, trained_on)
        path.unlink()
        self.scorer = Scorer(self.card, restore(self.card, arrays, None))
        self.photos = save_photos(folder, *theirs["size"])
        self.uniform = lambda name, *shape: uniform(name, theirs["seed"], *shape)

    @functools.cached_property
    def features(self):
        cut = self.scorer.preprocessing
        cut = dataclasses.replace(cut, crops=2) if self.card["converted"]["sampled"] else cut
        views = np.stack([cut(photo) for photo in self.photos])
        encode = nnx.jit(lambda model, views: model.encode(views))
        features = encode(self.scorer.model, views.reshape(-1, *views.shape[2:]))
        return features.reshape(*views.shape[:2], *features.shape[1:])

    def predict(self, **attributes):
        model = without_encoder(self.scorer.model)
        model.set_attributes(**attributes)
        return nnx.jit(lambda model, x: model.predict(x))(model, self.features)

    def check(self, expected, tolerance=1e-4):
        """The tolerance is of the gap between the two photos, which is far less than the scale."""
        low, high = self.scorer.scale
        scores = low + (high - low) * np.float64(self.predict().mos)
        np.testing.assert_allclose(scores, expected, rtol=0, atol=tolerance * np.ptp(expected))

    def loss(self, features, labels):
        """The terms of the loss, with the head in training mode."""
        config, model = stored_config(self.card["config"]), without_encoder(self.scorer.model)
        loss = build_loss(config, Task.from_json(self.card["task"]))
        model.train()
        terms = nnx.jit(lambda model, x: loss(model.predict(x), labels))(model, features)
        return {name: float(term) for name, term in terms.items()}


def labels_of(mos=None, distribution=None, distortion=None, level=None):
    return Labels(mos, None, distribution, distortion, level, None)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["cnniqa", "dbcnn"])
def test_a_dmos_is_flipped(network, tmp_path):
    case = Case(network, tmp_path, "live")
    case.check(100 - np.array(case.theirs["scores"]))


@pytest.mark.slow
@pytest.mark.parametrize("network", ["hyper_iqa", "maniqa"])
def test_a_mos_stays(network, tmp_path):
    case = Case(network, tmp_path, "koniq10k")
    case.check(case.theirs["scores"])


def test_the_hosts_losses():
    theirs = read_json(FIXTURES / "authors/cnniqa.json")
    scores = [100 * abs(uniform(name, theirs["seed"], 6)) for name in ("predicted", "true")]
    ours = {"l1": losses.mean_absolute(*scores), "mse": losses.mean_squared(*scores)}
    assert {name: float(x) for name, x in ours.items()} == pytest.approx(theirs["losses"])


@pytest.mark.slow
def test_dfss_and_its_loss(tmp_path, monkeypatch):
    case = Case("dfss", tmp_path)
    case.check(case.theirs["scores"], 1e-3)  # their deviations are roots of float32's differences
    assert case.card["converted"]["trained_on"] == "scid"

    monkeypatch.setattr(Noise, "normal", lambda _, shape: 2 * case.uniform("noise", *shape))
    # Their classes were 1, 7, 13, 19 and 25: the first five types, each at the level of its number.
    names = ["gaussian_noise", "gaussian_blur", "motion_blur", "contrast_change", "jpeg"]
    types = np.r_[[case.card["task"]["distortions"].index(name) for name in names], [-1] * 10]
    labels = labels_of(np.resize(abs(case.uniform("mos", 5)), 15), None, types, np.arange(1, 16))
    features, theirs = 2 * case.uniform("features", 15, 4, 512), case.theirs["losses"]
    ours = case.loss(features, labels)
    ours["mmd+pristine"] = ours["mmd"] + ours.pop("pristine")
    # We also classify one reference, where the authors have references among the five.
    model = without_encoder(case.scorer.model)
    logits = model.head.classifier(features[5:6, :, 256:].mean(1))
    ours["class"] = (6 * ours["class"] + float(jax.nn.log_softmax(logits)[0, 0])) / 5
    assert ours == pytest.approx(theirs, rel=1e-4)


@pytest.mark.slow
def test_rich_iqa_and_its_memory_alone(tmp_path):
    """At its weight of 0.001, the memory would pass any test of the scores."""
    case = Case("rich_iqa", tmp_path)
    case.check(case.theirs["scores"])
    np.testing.assert_allclose(case.predict().distribution, case.theirs["distributions"], atol=1e-5)
    memory = case.predict(memory_weight=1.0).distribution
    np.testing.assert_allclose(memory, softmax(case.theirs["memory"], axis=1), atol=2e-6)


@pytest.mark.parametrize("database", ["koniq10k", "live_challenge", "bid", "spaq"])
def test_rich_iqas_loss_on_each_databases_scale(database, monkeypatch):
    theirs = read_json(FIXTURES / "authors/rich_iqa.json")
    monkeypatch.setattr(networks, "_renamed", lambda *_: ({}, None))
    found = networks.rich_iqa({}, database)
    predicted, true = (
        softmax(2 * uniform(x, theirs["seed"], 6, 5), 1) for x in ("predicted", "true")
    )
    loss = build_loss(load_config(found.config, found.keys), Task(found.scale))
    labels = labels_of(abs(uniform("mos", theirs["seed"], 6)), true)
    terms = jax.jit(lambda x: loss(Prediction.of_distribution(x, found.scale.levels), labels))
    assert sum(terms(predicted).values()) == pytest.approx(theirs["losses"][database], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("pretraining", [False, True])
def test_graph_iqa_and_its_losses_without_noise(pretraining, tmp_path, monkeypatch):
    monkeypatch.setattr(Noise, "normal", lambda _, shape: np.zeros(shape))
    untrained = ["hyperpredmos.fc.2.bias"] * pretraining
    case = Case("graph_iqa", tmp_path, "" if pretraining else "koniq10k", untrained)
    features, theirs = case.uniform("features", 12, 1, 1, 2048).clip(0), case.theirs["losses"]
    if pretraining:
        case.check(6 - np.array(case.theirs["levels"]))
        ours = case.loss(features, labels_of(level=np.tile([1, 2, 4, 5], 3)))
        assert ours == pytest.approx({k: theirs[k] for k in ("triplet", "level")}, rel=1e-4)
    else:
        case.check(case.theirs["scores"])
        ours = case.loss(features[:4], labels_of(abs(case.uniform("mos", 4))))
        assert ours == pytest.approx({"mse": theirs["mse"]}, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_niqe_is_basicsrs_on_grey_and_on_the_luma_of_video(suffix, tmp_path):
    theirs, path = read_json(FIXTURES / "authors/niqe.json"), tmp_path / f"model{suffix}"
    mixing = np.float64(uniform("mixing", theirs["seed"], 36, 36))
    mean, covariance = 0.5 + uniform("mean", theirs["seed"], 1, 36) / 4, mixing @ mixing.T / 1000
    if suffix == ".mat":
        savemat(path, {"mu_prisparam": mean, "cov_prisparam": covariance})
    else:
        np.savez(path, mu_pris_param=mean, cov_pris_param=covariance)
    card, arrays = converted("niqe", path)
    photos = list(map(Image.open, save_photos(tmp_path, *theirs["size"])))
    photos[0].paste("white", (0, 0, 120, 120))  # so that one tile is flat
    scores = Scorer(card, restore(card, arrays, None)).score(photos)
    assert [-score.mos for score in scores] == pytest.approx(theirs[suffix], rel=3e-3)
