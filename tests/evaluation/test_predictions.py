"""`iqa-jax evaluate --predictions`: other tools' tables of scores."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from iqa_jax.cli import main
from tests.helpers import make_rated, read_csv, read_json, skip_drawing

NOISE = np.random.RandomState(0).normal(size=(2, 60))


@pytest.fixture
def labels(rated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_drawing(monkeypatch)
    rows = read_csv(rated / "labels.csv")
    return [row["image"] for row in rows], np.array([float(row["mos"]) for row in rows])


def write(file, names, scores, header="image,score", line="{},{}"):
    lines = [line.format(name, score) for name, score in zip(names, scores, strict=True)]
    Path(file).write_text("\n".join([header, *lines]))


def evaluate(rated, *words):
    words = ["--dataset", "folder", "--path", rated, "--output", "o.json", "--predictions", *words]
    return main(["evaluate", *map(str, words)])


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("image,score", "{},{}"),
        ("", "{},{}"),
        ("Filename;MUSIQ", "C:\\data\\{};{}"),
        (",path,topiq_nr", "7,/elsewhere/{},{}"),
        ("image\tmos\tpred_mos", "{}\t50\t{}"),
        ("path,mos,sos,p1,p2,p3,p4,p5,error", "{},{},9,0.2,0.2,0.2,0.2,0.2,"),
        ("", '{{"img": "{}", "my metric": {}}}'),
    ],
)
def test_tables_of_any_tool_give_our_metrics(rated, labels, header, line):
    names, truth = labels
    scores = (truth + 8 * NOISE[0]).round(4)
    write("a.txt", names[::-1], scores[::-1], header, line)
    assert evaluate(rated, "a.txt") == 0
    found = read_json("o.json")
    assert found["srcc"] == pytest.approx(stats.spearmanr(scores, truth).statistic)
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean((scores - truth) ** 2)))
    assert found["warnings"] == []


def test_missing_images_are_named(rated, labels, capsys):
    names, truth = labels
    write("a.csv", [*names[1:], "stranger.png"], ["nan", *(truth + NOISE[0])[2:], 3])
    assert evaluate(rated, "a.csv") == 0
    found, told = read_json("o.json"), capsys.readouterr().err
    assert (set(found["missing"]), found["splits"][0]["images"]) == (set(names[:2]), 58)
    assert all(name in told for name in [*names[:2], "stranger.png"])


def test_a_metric_that_falls_with_quality(rated, labels, capsys):
    names, truth = labels
    scores = 9 - truth / 20 + 0.3 * NOISE[0]
    write("niqe.csv", names, scores)
    assert evaluate(rated, "niqe.csv") == 0
    assert "lower is better" in capsys.readouterr().err
    assert read_json("o.json")["plcc"] == pytest.approx(stats.pearsonr(scores, truth).statistic)
    assert evaluate(rated, "niqe.csv", "--lower-is-better", "--report", "a.html") == 0
    found = read_json("o.json")
    assert found["plcc"] == pytest.approx(stats.pearsonr(-scores, truth).statistic)
    assert (found["rmse"], found["by_distortion"]["blur"]["rmse"]) == (None, None)
    assert found["rmse_fitted"] < 8
    assert found["warnings"] == []
    assert f"<h1>niqe.csv on {rated.name}</h1>" in Path("a.html").read_text()


def test_several_files_are_tested_against_the_first(rated, labels, capsys):
    names, truth = labels
    tables = {"a": truth + 15 * NOISE[0], "b": -truth - 15 * NOISE[0], "c": NOISE[1]}
    for file, scores in tables.items():
        write(file, names[file == "c" :], scores[int(file == "c") :])
    assert evaluate(rated, *tables, "--report", "a.html") == 0
    b, c = read_json("o.json")["srcc_differences"]
    assert (b["images"], b["difference"], b["verdict"]) == (59, pytest.approx(0), "not told apart")
    first, last = (stats.spearmanr(tables[file][1:], truth[1:]).statistic for file in "ac")
    assert (c["difference"], c["verdict"]) == (pytest.approx(last - first), "worse")
    assert c["corrected_p"] == pytest.approx(2 * c["p"])
    for shown in (capsys.readouterr().out, Path("a.html").read_text()):
        assert f"{c['interval'][0]:+.4f} to {c['interval'][1]:+.4f}" in shown


@pytest.mark.parametrize(
    ("content", "words", "status", "message"),
    [
        ("image,musiq,niqe\nr0_blur_1.png,1,2", [], 1, '--prediction-columns "score=musiq"'),
        ("image,a,b\nr0_blur_1.png,1,2", ["--prediction-columns", "score=b"], 0, "score from 'b'"),
        ("image,score\nr0_blur_1.png,1\nr0_blur_1,2", [], 1, "row 3: 'r0_blur_1' is in an earlier"),
        ("image,score\nr0_blur_1.png,good", [], 1, "row 2: 'good' is not a number"),
        ("image,score\nr0_blur_1.png,3,5", [], 1, "more cells than the header"),
        ("image,score\nother.png,1", [], 1, "scores no image"),
        ("image,mos\nr0_blur_1.png,75", [], 0, "the labels themselves"),
        ("image,score\nr0_blur_1.png,1", ["--checkpoint", "fast"], 2, "leave out --checkpoint"),
        ("image,score\nr0_blur_1.png,1", ["--lower-is-better", "b.csv"], 2, "'b.csv'"),
    ],
)
def test_what_is_wrong_is_told(rated, labels, capsys, content, words, status, message):
    Path("a.csv").write_text(content)
    assert evaluate(rated, "a.csv", *words) == status
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_folders_whose_names_are_not_text(tmp_path):
    name = os.fsdecode(b"caf\xe9")
    make_rated(tmp_path / name / name, 1)
    shutil.move(tmp_path / name / name / "labels.csv", tmp_path / name)
    words = ["--path", tmp_path / name, "--checkpoint", "niqe", "--report", tmp_path / "a.html"]
    assert main(["evaluate", "--dataset", "folder", *map(str, words)]) == 0
    assert "<h1>niqe on caf?</h1>" in (tmp_path / "a.html").read_text()
