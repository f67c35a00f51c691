"""Runs in folds, the intervals that their errors give, and a run's folder by default."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.scoring.intervals import half_width
from iqa_jax.training.experiment import default_workdir
from tests.helpers import picture, read_csv, read_json, small_config

KEYS = {"protocol__name": "kfold", "protocol__folds": 3, "protocol__validation": 0}


@pytest.fixture(scope="module")
def folded(rated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("folds")
    iqa_jax.train_and_evaluate(small_config(rated, **KEYS), folder)
    return folder


@pytest.mark.slow
def test_each_image_is_tested_once_and_the_final_model_carries_the_figures(folded, rated, tmp_path):
    rows, names = (
        read_csv(folded / "predictions.csv"),
        [r["image"] for r in read_csv(rated / "labels.csv")],
    )
    assert sorted(row["name"] for row in rows) == sorted(names)
    assert sorted(read_json(folded / "final/images.json")["train"]) == sorted(names)

    (step,) = checkpoints.steps(folded / "final/checkpoints")
    handed_on = iqa_jax.load(shutil.copytree(step, tmp_path / "model"))
    assert handed_on.score(picture()) == iqa_jax.load(folded).score(picture())
    assert handed_on.score(picture()) != iqa_jax.load(folded / "split_0").score(picture())
    held_out = handed_on.card["held_out"]
    assert held_out["metrics"]["srcc"] == read_json(folded / "metrics.json")["srcc"]
    errors = [float(row["mos"]) - float(row["true_mos"]) for row in rows]
    np.testing.assert_allclose(held_out["errors"], errors, atol=1e-4)
    assert half_width(handed_on.card, 0.9) == pytest.approx(sorted(np.abs(errors))[54], abs=1e-4)


@pytest.mark.slow
def test_a_run_without_its_final_model_says_so_and_then_finishes(folded, rated, tmp_path, caplog):
    run = shutil.copytree(folded, tmp_path / "run", ignore=shutil.ignore_patterns("final"))
    iqa_jax.load(run)
    assert "no final model yet" in caplog.text
    iqa_jax.train_and_evaluate(small_config(rated, **KEYS), run)
    assert iqa_jax.load(run).score(picture()) == iqa_jax.load(folded).score(picture())


@pytest.mark.slow
def test_a_run_in_the_same_folds_starts_from_each_folds_model(folded, rated, tmp_path):
    keys = {"init": folded, "max_steps": 1, "optimizer__learning_rate": 0}
    metrics = iqa_jax.train_and_evaluate(small_config(rated, **KEYS, **keys), tmp_path)
    assert metrics["rmse"] == pytest.approx(read_json(folded / "metrics.json")["rmse"], abs=1e-4)
    assert iqa_jax.load(tmp_path).score(picture()) == iqa_jax.load(folded).score(picture())


@pytest.mark.slow
def test_a_split_keeps_the_errors_of_its_own_model_alone(workdir, tmp_path):
    rows = [row for row in read_csv(workdir / "predictions.csv") if row["split"] == "1"]
    card = iqa_jax.load(workdir / "split_1").card
    errors = [float(row["mos"]) - float(row["true_mos"]) for row in rows]
    np.testing.assert_allclose(card["held_out"]["errors"], errors, atol=1e-4)
    with pytest.raises(iqa_jax.UserError, match=r"20 held-out images.*has 12.*kfold"):
        half_width(card, 0.9)
    mixed = shutil.copytree(workdir / "split_0", tmp_path / "mixed")
    shutil.copy(workdir / "split_1/held_out.json", mixed)
    with pytest.raises(iqa_jax.UserError, match=r"no errors on held-out images.*kfold"):
        half_width(iqa_jax.load(mixed).card, 0.9)


@pytest.mark.parametrize(("level", "count"), [(0.9, 29), (0.5, 21), (0.95, 99)])
def test_an_interval_covers_its_share_of_new_errors_however_they_are_distributed(level, count):
    """With (count + 1) * level a whole number, the coverage is exact."""
    errors = np.random.default_rng(0).standard_cauchy((4000, count + 1))
    widths = [half_width({"held_out": {"errors": row[1:].tolist()}}, level) for row in errors]
    spread = np.sqrt(level * (1 - level) / len(errors))
    assert np.mean(np.abs(errors[:, 0]) <= widths) == pytest.approx(level, abs=3 * spread)


def test_a_level_that_the_errors_cannot_give_is_refused():
    card = {"held_out": {"errors": list(range(50))}}
    for level, message in {90: "between 0 and 1", 0.99: "errors of 99 held-out"}.items():
        with pytest.raises(iqa_jax.UserError, match=message):
            half_width(card, level)


def test_more_splits_go_to_the_same_folder_by_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def begin(**keys):
        folder = default_workdir(config := iqa_jax.load_config("gcn_mapper", keys))
        (folder / "split_0/checkpoints/1").mkdir(parents=True, exist_ok=True)
        (folder / "config.json").write_text(config.to_json())
        return folder

    first = begin(splits=1)
    assert begin(splits=3) == first == begin(splits=3)
    assert begin(splits=1) == begin(splits=2) != first
    assert begin(splits=3, seed=1) != first


def test_a_warm_up_in_steps_is_refused():
    with pytest.raises(iqa_jax.UserError, match="share of the steps"):
        iqa_jax.load_config("gcn_mapper", {"optimizer.warmup": 500})


def test_a_workdir_that_orbax_cannot_name_is_refused_before_training(rated, tmp_path):
    folder = Path(tmp_path, os.fsdecode(b"caf\xe9"))
    with pytest.raises(iqa_jax.UserError, match=r"not UTF-8\. Rename"):
        iqa_jax.train_and_evaluate(small_config(rated), folder)
    assert not folder.exists()
