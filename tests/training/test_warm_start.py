"""What a run takes from `init`, and when it may not."""

import numpy as np
import pytest

from iqa_jax import UserError, load_config
from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.databases.splits import Split
from iqa_jax.training.parents import parents_of
from iqa_jax.training.trainer import Trainer
from iqa_jax.training.warm_start import warm_start
from tests.helpers import small_config


@pytest.fixture(scope="module")
def mixture(rated):
    return Mixture([open_database("folder", path=rated)])


@pytest.mark.slow
def test_another_distortion_of_a_seen_photo_is_no_test_image(rated, mixture, monkeypatch):
    # It has seen the first photo's mildest blur, and nothing else.
    card = {"seen": [mixture.digests[0]], "checksums": {"model": "0"}}
    monkeypatch.setattr("iqa_jax.scoring.shipped.open_model", lambda *_: (card, {}))

    def start(test, **keys):
        trainer = Trainer(small_config(rated, init="earlier", **keys), mixture)
        trainer._start(0, Split(np.arange(12, 60), np.arange(0), np.array(test)), 0, trainer.labels)

    with pytest.raises(UserError, match="2 of split 0's test images"):
        start([1, 3, 6])
    with pytest.raises(UserError, match="share no layer"):  # so it got past that check
        start([1, 3], protocol__name="leave_one_distortion_out", protocol__share_content=True)


@pytest.mark.slow
def test_features_are_standardised_anew_only_if_asked(rated, mixture, workdir):
    split = Split(np.arange(0, 60, 6), np.arange(0), np.arange(0))  # the mildest blurs
    heads = {}
    for anew in (False, True):
        trainer = Trainer(small_config(rated, init=workdir, restandardize=anew), mixture)
        model, _ = trainer._start(0, split, 0, trainer.labels)
        selected = model.head.selection(trainer.features(model)[split.train], None)
        assert (np.abs(selected.mean(0)).max() < 1e-4) == anew
        heads[anew] = model.head.mapper.second[...]
    np.testing.assert_array_equal(heads[False], heads[True])


def test_a_classifier_of_other_classes_is_left_out_and_nothing_else(monkeypatch, caplog):
    theirs = {"head.body": np.ones(2), "head.classes": np.ones(3)}
    stored = {"method": "dfss", "model": {"attention": False, "width": 4}}
    card = {"seen": [], "checksums": {"model": "0"}, "converted": {}, "config": stored}
    monkeypatch.setattr("iqa_jax.scoring.shipped.open_model", lambda *_: (card, theirs))

    def taken(body, classes):
        own = {"head.body": np.zeros(body), "head.classes": np.zeros(classes)}
        init = parents_of(load_config("dfss", {"init": "theirs"}))["init"]
        return list(warm_start(init, 0, own, lambda seen: 0, ("head.classes",)).arrays)

    assert taken(2, 3) == ["head.body", "head.classes"]
    assert taken(2, 5) == ["head.body"]
    assert "theirs has model.attention=False, and this run does not" in caplog.text
    with pytest.raises(UserError, match=r"head\.body has another shape"):
        taken(4, 3)
