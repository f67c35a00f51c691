"""`iqa-jax compare` on runs that are blind, not alike, from an earlier release, or damaged."""

import json
import shutil

import numpy as np
import pytest

from iqa_jax import UserError
from iqa_jax.cli import main
from iqa_jax.databases.database import open_database
from iqa_jax.evaluation.compare import comparison
from iqa_jax.evaluation.results import Result, measure, predictions_csv, summarize
from iqa_jax.models.prediction import Prediction
from tests.helpers import read_csv, read_json

PARTS = np.arange(60).reshape(3, 20)


def relabelled(rated, folder, change):
    rows = read_csv(rated / "labels.csv")
    lines = [f"{row['image']},{change(float(row['mos']))}" for row in rows]
    (folder / "other.csv").write_text("\n".join(["image,mos", *lines]))
    return open_database("folder", path=str(rated), labels=str(folder / "other.csv"))


@pytest.fixture(scope="module")
def database(rated):
    return open_database("folder", path=str(rated))


def write_run(folder, database, parts=PARTS[:2], noise=0.1, blind=False, released=False):
    results, truth = [], database.labels().mos
    for rows in parts:
        prediction = Prediction(truth[rows] + np.random.RandomState(rows[0]).normal(0, noise, 20))
        about = {"train_images": 40, "validation": measure(database, rows, prediction)}
        results.append(Result(rows[:0], None, about) if blind else Result(rows, prediction, about))
    metrics = summarize(database, results, method="m", preset="p", left_out=0)
    for split in metrics["splits"] * released:
        del split["label_digest"], split["validation"]["test_digest"]
    folder.mkdir()
    (folder / "metrics.json").write_text(json.dumps(metrics))
    (folder / "predictions.csv").write_text(predictions_csv(database, results))
    return metrics


@pytest.fixture
def compare(tmp_path, monkeypatch, capsys):
    def run():
        """The second run's cells from its SRCC on, and the notes."""
        assert main(["compare", "a", "b"]) == 0
        lines = capsys.readouterr().out.splitlines()
        return lines[2].split()[4:], "\n".join(lines[7:])

    monkeypatch.chdir(tmp_path)
    return run


def test_runs_alike_get_no_note(database, tmp_path, compare):
    write_run(tmp_path / "a", database)
    write_run(tmp_path / "b", database, noise=0.15)
    cells, notes = compare()
    assert (cells[5], notes) == ("2", "")


def test_blind_runs_show_and_pair_their_validation_figures(database, tmp_path, compare):
    a = write_run(tmp_path / "a", database, blind=True)["validation"]
    b = write_run(tmp_path / "b", database, noise=0.15, blind=True)["validation"]
    cells, notes = compare()
    assert [float(cells[at]) for at in (0, 3, 4, 5, 6)] == pytest.approx(
        [b["srcc"], b["plcc"], b["rmse"], 2, b["srcc"] - a["srcc"]], abs=1e-4
    )
    assert notes == "Validation figures, not test figures, are shown for a, b."


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(
    ("change", "shared", "words"),
    [(lambda y: y + 5 * (y > 70), "0", "different labels"), (lambda y: y / 100, "2", "scales")],
)
def test_other_labels_are_told(database, rated, tmp_path, compare, change, shared, words, released):
    write_run(tmp_path / "a", database, released=released)
    write_run(tmp_path / "b", relabelled(rated, tmp_path, change))
    cells, notes = compare()
    assert cells[5] == shared
    assert words in notes


@pytest.mark.parametrize(
    ("parts", "words"), [(PARTS[2:], "cannot be compared"), (PARTS, "over 2 shared splits")]
)
def test_other_images_are_told(database, tmp_path, compare, parts, words):
    write_run(tmp_path / "a", database)
    write_run(tmp_path / "b", database, parts)
    assert words in compare()[1]


def damaged(value):
    """Copies with one thing missing, or of another type."""
    yield from (None, "x", [], {}, [1], float("nan"), 10**400)
    if isinstance(value, dict):
        for key, inner in value.items():
            yield {name: kept for name, kept in value.items() if name != key}
            wanted = key not in ("median", "std", "by_distortion")
            yield from (value | {key: other} for other in damaged(inner) if wanted)
    elif isinstance(value, list) and value:
        yield from ([other, *value[1:]] for other in damaged(value[0]))


def test_a_newer_format_is_refused(database, tmp_path):
    metrics = write_run(tmp_path / "a", database)
    (tmp_path / "b.json").write_text(json.dumps(metrics | {"format": 2}))
    with pytest.raises(UserError, match="Upgrade"):
        comparison([str(tmp_path / "a"), str(tmp_path / "b.json")])


@pytest.mark.slow
def test_no_damage_to_a_metrics_file_crashes(database, tmp_path, capsys):
    write_run(tmp_path / "a", database, PARTS[:1])
    file = shutil.copytree(tmp_path / "a", tmp_path / "b") / "metrics.json"
    whole = file.read_bytes()
    for content in (b"", whole[:200], b"\xff\xfe\x00", b"[" * 10**5, b'{"splits": []}'):
        file.write_bytes(content)
        assert main(["compare", str(tmp_path / "a"), str(file.parent)]) == 1
        assert f"{file} is damaged" in capsys.readouterr().err
    for other in damaged(read_json(tmp_path / "a/metrics.json")):
        file.write_text(json.dumps(other))
        try:
            assert "SRCC" in comparison([str(tmp_path / "a"), str(file.parent)])
        except UserError as error:
            assert f"{file} is damaged" in str(error)
