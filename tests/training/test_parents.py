"""A run knows `init` and `teacher` by their weights, and reports how `init` does on its tests."""

import shutil

import numpy as np
import pytest
from scipy import stats

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.scoring import shipped
from iqa_jax.training.parents import Parent
from iqa_jax.training.trainer import Trainer
from tests.helpers import read_csv, small_config

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def other(rated, tmp_path_factory):
    """Like `workdir`, and on the same splits, but trained for less."""
    folder = tmp_path_factory.mktemp("other")
    iqa_jax.train_and_evaluate(small_config(rated, splits=2, max_steps=2), folder)
    return folder


@pytest.mark.parametrize("role", ["init", "teacher"])
def test_a_parent_may_move_or_go_but_not_change(role, rated, workdir, other, tmp_path):
    def train(parent, splits):
        config = small_config(rated, **{role: parent}, splits=splits, max_steps=2)
        return iqa_jax.train_and_evaluate(config, tmp_path / "child")

    parent = shutil.copytree(workdir, tmp_path / "parent")
    first = train(parent, 1)
    moved = parent.rename(tmp_path / "moved")
    assert train(parent, 1) == first
    with pytest.raises(iqa_jax.UserError, match="no checkpoint in"):
        train(parent, 2)
    with pytest.raises(iqa_jax.UserError, match=f"differs in:\n  {role}"):
        train(tmp_path / "mistyped", 2)

    shutil.copytree(other, parent)  # as if it had been trained again
    for changed in (parent, other):
        with pytest.raises(iqa_jax.UserError, match=f"{role} was another model"):
            train(changed, 2)
    assert not checkpoints.steps(tmp_path / "child/split_1/checkpoints")
    assert train(moved, 2)["splits"][0] == first["splits"][0]


def test_a_plain_name_stays_the_model_that_a_run_began_with():
    older = shipped.open_model("fast-1")[0]["checksums"]["model"]
    card, _ = Parent("teacher", "fast", begun_with=older).open(0, leaks=lambda seen: 0)
    assert card["checksums"]["model"] == older


def test_the_baseline_is_the_starting_models_own_scores(rated, other, tmp_path):
    metrics = iqa_jax.train_and_evaluate(small_config(rated, init=other, splits=2), tmp_path)
    rows = read_csv(tmp_path / "predictions.csv")
    for index, split in enumerate(metrics["splits"]):
        tested = [row for row in rows if row["split"] == str(index)]
        scores = iqa_jax.load(other / f"split_{index}").score([rated / r["name"] for r in tested])
        expected = stats.pearsonr([s.mos for s in scores], [float(r["label"]) for r in tested])
        assert split["baseline"]["plcc"] == pytest.approx(expected.statistic, abs=1e-4)
    gain = metrics["srcc"] - metrics["baseline"]["srcc"]
    assert metrics["baseline"]["difference"] == pytest.approx(gain)


def test_each_split_is_taught_through_its_teachers_own_encoder(rated, tmp_path):
    """The teacher is on cached features, but each of its splits has another tuned encoder."""
    tuned = small_config(rated, backbone__mode="tuned", splits=2, max_steps=3)
    iqa_jax.train_and_evaluate(tuned, tmp_path / "tuned")
    teacher = small_config(rated, init=tmp_path / "tuned", restandardize=True, splits=2)
    iqa_jax.train_and_evaluate(teacher, tmp_path / "teacher")

    config = small_config(rated, teacher=tmp_path / "teacher", splits=2)
    mixture = Mixture([database := open_database("folder", path=rated)])
    trainer = Trainer(config, mixture)
    for index, split in enumerate(mixture.splits(2, config.seed, config.protocol)):
        labels, _ = trainer._distilled(index, split)
        scorer = iqa_jax.load(tmp_path / f"teacher/split_{index}")
        scores = scorer.score([rated / name for name in database.names[split.train]])
        np.testing.assert_allclose(
            100 * labels.mos[split.train], [s.mos for s in scores], atol=0.01
        )
