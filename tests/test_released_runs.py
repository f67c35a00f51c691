"""Runs of every kind that the second release stored give the results that it gave itself."""

import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import iqa_jax
from iqa_jax.cli import main
from tests.fixtures.make_runs import losses, scores, set_up
from tests.helpers import FIXTURES, read_csv, read_json

HOME = FIXTURES / "runs_ddbfe52"
RESULTS = read_json(HOME / "results.json")
RUNS = RESULTS["runs"]


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HOME, tmp_path / "stored"))
    set_up()


def train(name):
    iqa_jax.train_and_evaluate(iqa_jax.load_config(RUNS[name]["config"], RUNS[name]["keys"]), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, run in RUNS.items() if run["stopped"]])
def test_a_stopped_run_resumes_to_the_releases_result(name, caplog):
    with caplog.at_level("INFO", "iqa_jax"):
        train(name)
    assert "Resuming from step 3" in caplog.text
    np.testing.assert_allclose(losses(name), RUNS[name]["losses"], rtol=2e-4)
    if RUNS[name]["scores"]:
        np.testing.assert_allclose(scores(name), RUNS[name]["scores"], rtol=2e-4, atol=1e-4)


@pytest.mark.parametrize("name", [name for name, run in RUNS.items() if not run["stopped"]])
def test_a_finished_run_keeps_its_scores_and_faults(name):
    np.testing.assert_allclose(scores(name), RUNS[name]["scores"], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_refitted_niqe_keeps_its_scores():
    np.testing.assert_allclose(scores("refitted"), RESULTS["refitted"], rtol=1e-3)


def test_a_finished_study_gives_its_table_without_training():
    for path in Path("study").rglob("*.json"):  # a study stores its data's absolute path
        path.write_text(path.read_text().replace("/gone", str(Path.cwd())))
    released = read_csv("study/mine.csv")
    Path("study/mine.csv").unlink()
    shutil.rmtree(next(Path("study").glob("runs/*/split_0")))
    assert main(RESULTS["study"]) == 0
    assert not list(Path("study").glob("runs/*/split_0"))
    (row,) = read_csv("study/mine.csv")
    assert list(row.items())[: len(released[0])] == list(released[0].items())


@pytest.mark.parametrize("name", ["scores.csv", "scores.jsonl"])
def test_a_partial_output_resumes_with_the_same_columns(name):
    def parts(text):
        words = [word.strip('{}" ') for word in re.split(r"[,:\n]", text)]
        numeric = [bool(re.fullmatch(r"[\d.e-]+", word)) for word in words]
        names = [word for word, number in zip(words, numeric, strict=True) if not number]
        return names, [float(word) for word in itertools.compress(words, numeric)]

    whole = Path(name).read_text()
    Path(name).write_text(start := "".join(whole.splitlines(keepends=True)[:5]))
    assert main([*RESULTS["score"], name, "--resume"]) == 0
    assert Path(name).read_text().startswith(start)
    (names, numbers), released = parts(Path(name).read_text()), parts(whole)
    assert names == released[0]
    assert numbers == pytest.approx(released[1], abs=2e-3)
