"""Warnings of figures that mean little, and a run against its starting model."""

import os

import numpy as np
import pytest
from scipy import stats

import iqa_jax
from iqa_jax.databases.database import open_database
from iqa_jax.evaluation import plots
from iqa_jax.evaluation.checkpoint import evaluate_scorers, split_folders
from iqa_jax.evaluation.report import render_report
from iqa_jax.evaluation.results import Result, measure, summarize
from iqa_jax.evaluation.text import headline
from iqa_jax.models.prediction import Prediction
from tests.helpers import picture, skip_drawing

ROWS = np.arange(40)
NOISE = np.random.RandomState(1).normal(size=40)


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    """Image 0 has two votes, and the others have five."""
    folder, rng, lines = tmp_path_factory.mktemp("voted"), np.random.RandomState(0), []
    for index in range(60):
        picture(index).save(folder / f"{index:02}.png")
        votes = rng.uniform(10, 90) + rng.uniform(-5, 5, 5 if index else 2)
        lines += [f"{index:02}.png,rater{rater},{vote:.1f}" for rater, vote in enumerate(votes)]
    (folder / "votes.csv").write_text("\n".join(["image,rater,vote", *lines]))
    return open_database("folder", path=str(folder), scale="0,100")


@pytest.fixture
def truth(database, monkeypatch):
    skip_drawing(monkeypatch)
    return database.labels().mos[ROWS]


def summarized(database, *results):
    return summarize(database, list(results), method="m", preset="p", left_out=0)


@pytest.mark.parametrize(
    ("predict", "expected"),
    [
        (lambda y: y + 0.05 * NOISE, []),
        (lambda y: np.where(y > 0.5, 0.7, 0.3) + 1e-4 * NOISE, ["2 values or fewer"]),
        (lambda y: 0 * y + 0.5, ["a single value", "Nor does it order"]),
        (lambda y: 0.5 + 0.2 * NOISE, ["Nor does it order"]),
        (lambda y: y + 0.4, ["It does order"]),
        (lambda y: y[:2], ["only 2 test images"]),
    ],
)
def test_warnings_reach_the_log_the_metrics_and_the_report(
    database, truth, predict, expected, caplog
):
    predicted = predict(truth)
    result = Result(ROWS[: len(predicted)], Prediction(predicted))
    metrics = summarized(database, result)
    page = render_report(database, [result], metrics)
    assert len(metrics["warnings"]) == len(expected)
    for words, warning in zip(expected, metrics["warnings"], strict=True):
        assert words in warning
        assert words in page
        assert words in caplog.text


def test_a_blind_run_is_judged_by_its_validation_part(database, truth):
    about = {"validation": measure(database, ROWS[:3], Prediction(truth[:3]))}
    (warning,) = summarized(database, Result(ROWS[:0], None, about))["warnings"]
    assert "only 3 validation images" in warning


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [(0.02, 0.3, "better"), (0.3, 0.02, "worse"), (0.1, -0.1, "not told apart")],
)
def test_a_run_against_its_starting_model(database, truth, ours, theirs, verdict):
    ours, theirs = truth + ours * NOISE, (truth + theirs * NOISE) / 10  # on another scale
    result = Result(ROWS, Prediction(ours), baseline=Prediction(theirs))
    metrics = summarized(database, result)
    found, (new, old) = metrics["baseline"], (stats.spearmanr(x, truth)[0] for x in (ours, theirs))
    assert (found["srcc"], found["difference"]) == pytest.approx((old, new - old))
    assert found["verdict"] == verdict
    assert "rmse" not in found
    for shown in (headline(metrics), render_report(database, [result], metrics)):
        assert f"This run is {verdict}" in shown
        assert all(f"{value:.4f}" in shown for value in (old, *found["interval"]))


def test_the_worst_misses_show_their_votes(database, truth):
    result = Result(ROWS, Prediction(truth + 0.5 * (ROWS == 0)))
    metrics = summarized(database, result)
    assert metrics["baseline"] is None
    first, second = render_report(database, [result], metrics).split("<figcaption>")[1:3]
    assert "00.png" in first
    assert "from 2 votes" in first
    assert "from 5 votes" in second


def test_a_name_that_is_not_text_is_drawn():
    shares = np.full((1, 5), 0.2)
    assert plots.distributions(shares, shares, [os.fsdecode(b"caf\xe9 $.png")], "votes")


def test_a_run_in_folds_is_tested_by_its_final_model(workdir, tmp_path):
    for name in ("split_0", "split_1"):
        (tmp_path / name).symlink_to(workdir / name)
    assert split_folders(str(tmp_path)) == [str(tmp_path / "split_0"), str(tmp_path / "split_1")]
    (tmp_path / "final").symlink_to(workdir / "split_1")
    assert split_folders(str(tmp_path)) == [str(tmp_path / "final")]


@pytest.mark.slow
def test_a_converted_model_has_unknown_training_images(database, workdir, caplog):
    loaded = iqa_jax.load(workdir)
    card = {**loaded.card, "seen": [], "converted": {"trained_on": "koniq10k"}}
    _, metrics = evaluate_scorers([iqa_jax.Scorer(card, loaded.model)], database)
    assert "trained on koniq10k" in metrics["warnings"][-1]
    assert "training images are unknown" in caplog.text
