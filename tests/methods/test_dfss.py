import math

import numpy as np
import pytest

import iqa_jax
from iqa_jax.databases.database import builders, open_database
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Scale
from iqa_jax.methods.base import Task
from iqa_jax.methods.sampling import with_references
from iqa_jax.models.patch_network import grid_statistics
from iqa_jax.training.batches import RandomViews, training_batches
from tests.helpers import abstract_model, parameters, tiny_config


def test_published_size():
    scid = Task(Scale(0, 100), tuple("abcdefghi"), levels=5)
    assert parameters(abstract_model("dfss:paper", scid)) == 10_791_103


@pytest.mark.parametrize("size", [1, 2, 4, 16])
def test_grid_statistics_against_a_loop(size):
    x = np.random.RandomState(0).normal(size=(1, size, size, 2)).astype("f")
    spans = [slice(i * size // 3, math.ceil((i + 1) * size / 3)) for i in range(3)]
    windows = [x[0, rows, columns].reshape(-1, 2) for rows in spans for columns in spans]
    expected = [[*window.mean(0), *window.std(0)] for window in windows]
    np.testing.assert_allclose(grid_statistics(x).reshape(9, 4), expected, atol=1e-3)


def test_classes_without_levels_are_the_types_and_pristine(rated):
    labels = open_database("folder", path=rated).labels().take([0, 4, 60])
    assert Task(None, ("blur", "noise"), 3).class_of(labels).tolist() == [1, 5, 0]
    unlevelled = labels._replace(level=np.zeros(3, int))
    assert Task(None, ("blur", "noise")).class_of(unlevelled).tolist() == [1, 2, 0]


def test_an_image_and_its_reference_are_cropped_alike(rated):
    database = open_database("folder", path=rated)
    load = RandomViews(database, Preprocessing(32, False, crops=-1, train_crops=3, flip=True))
    mild = np.arange(0, 30, 6)
    options = {"batch_size": 4, "seed": 0, "steps": range(1)}
    (batch,) = training_batches(load, database.labels(), mild, with_references, **options)
    distorted, own, other = batch.inputs.astype(float).reshape(3, 4, -1)
    assert np.abs(distorted - own).mean() < 30 < np.abs(distorted - other).mean()
    assert np.isnan(batch.labels.mos[4:]).all()
    assert set(batch.labels.reference) <= set(database.labels().reference[mild])


def test_a_database_without_references_is_refused(rated, tmp_path):
    with pytest.raises(iqa_jax.UserError, match="undistorted reference"):
        iqa_jax.train_and_evaluate(tiny_config(rated, "dfss", data__columns="reference="), tmp_path)


@pytest.mark.slow
def test_screen_pages_lose_score_with_each_level(monkeypatch):
    monkeypatch.setattr(f"{builders()['demo_screen'].__module__}._PAGES", 3)
    database = open_database("demo_screen")
    scores = database.column("score")[: len(database)].reshape(3, 26)
    assert (np.diff(scores[:, 1:].reshape(3, 5, 5).mean(0)) < 0).all()
    assert len(set(database.contents)) == 3
