"""No mistake costs the finished rows of `iqa-jax score`, or mixes two scales in its output."""

import csv
import errno
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.runtime import printing_as_text
from iqa_jax.scoring import output as output_module
from iqa_jax.scoring.rows import COLUMNS, write_header, write_row
from iqa_jax.scoring.saved_rows import saved_rows
from tests.helpers import FIXTURES, picture, read_csv

NAMES = [f"photos/{name}.png" for name in ("a", "b, c", "café", "d", "e", "f", "g", "h")]


@pytest.fixture(autouse=True)
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    for seed, name in enumerate(NAMES):
        picture(seed).save(name)


@pytest.fixture(scope="module")
def opened():
    return {}


@pytest.fixture
def score(workdir, opened, monkeypatch):
    """The command, with each model opened once for all tests. It counts the images scored."""
    load, stream = iqa_jax.scoring.scorer.load, iqa_jax.Scorer.stream

    def load_once(*name, **options):
        key = repr((name, options))
        opened[key] = opened.get(key) or load(*name, **options)
        return opened[key]

    def counted(self, images):
        for found in stream(self, images):
            run.scored.append(found.path)
            yield found

    def run(*words, output="a.csv"):
        run.scored = []
        return main(["score", "--checkpoint", str(workdir), "--output", output, *map(str, words)])

    monkeypatch.setattr("iqa_jax.scoring.scorer.load", load_once)
    monkeypatch.setattr(iqa_jax.Scorer, "stream", counted)
    return run


def cut(rows, name="a.csv"):
    """Leaves the header and some rows, and returns what there was."""
    whole = Path(name).read_bytes()
    Path(name).write_bytes(b"".join(whole.splitlines(keepends=True)[: rows + 1]))
    return whole


def fail_at(monkeypatch, name, error):
    def write(file, style, columns, row):
        if row["path"] == name:
            raise error
        write_row(file, style, columns, row)

    monkeypatch.setattr(output_module, "write_row", write)


HOLDER = """
import pathlib, sys
from iqa_jax.scoring.output import Output
with Output(pathlib.Path("a.csv")).locked():
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.slow
def test_a_second_writer_stops_and_a_killed_one_leaves_no_lock(score, capsys):
    assert score("photos") == 0
    whole = Path("a.csv").read_bytes()
    Path("link.csv").symlink_to("a.csv")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as first:
        assert first.stdout.readline()
        assert score(NAMES[0]) == score("photos", "--resume") == 1
        assert score(NAMES[0], output="link.csv") == 1
        assert "Another `iqa-jax score` is writing a.csv" in capsys.readouterr().err
        assert (Path("a.csv").read_bytes(), score.scored) == (whole, [])
        first.kill()
    assert score(NAMES[0], output="link.csv") == 0
    assert len(read_csv("a.csv")) == 1 and Path("link.csv").is_symlink()


@pytest.mark.parametrize("output", ["a.csv", "a.jsonl", "a.parquet"])
def test_a_mistyped_path_costs_no_rows(score, output, capsys):
    Path("bad.png").write_text("not an image")
    picture(9).save("new.png")
    assert score("photos", output=output) == 0
    whole = Path(output).read_bytes()
    for paths in (["phtos"], ["bad.png"], ["new.png", "phtos"]):
        assert score(*paths, output=output) == 1
        assert Path(output).read_bytes() == whole
        assert paths[-1] in capsys.readouterr().err.splitlines()[-1]
    assert [path.name for path in Path().glob("a.*-*")] == [f"{output}.partial-1"]
    assert score("new.png", "photos", "--resume", output=output) == 0
    assert score.scored == NAMES and not list(Path().glob("a.*-*"))
    assert [row["path"] for row in saved_rows(Path(output), output[2:])] == ["new.png", *NAMES]


def test_a_second_run_replaces_its_output(score):
    Path("photos/bad.png").write_text("not an image")
    assert score("photos", "gone.png") == 1
    Path("a.csv").chmod(0o640)
    picture(9).save(NAMES[0])
    before = read_csv("a.csv")
    assert score("photos", "gone.png") == 1  # the same mistake as before loses nothing
    assert [a == b for a, b in zip(before, read_csv("a.csv"), strict=True)] == [0] + [1] * 9
    Path(NAMES[0]).unlink()
    assert score("photos") == 1  # and a damaged image is no mistake
    assert len(read_csv("a.csv")) == 8 and Path("a.csv").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_runs_that_stop_keep_all_rows_and_say_to_resume(score, monkeypatch, capsys, error):
    score("photos", output="whole.csv")
    for stop in (5, 3, 0):  # the later ones forget --resume
        with monkeypatch.context() as patch:
            fail_at(patch, NAMES[stop], error)
            assert score("photos") in (1, 130)
        assert "with --resume" in capsys.readouterr().err
    assert [len(read_csv(path)) for path in sorted(Path().glob("a.csv*"))] == [5, 3]
    assert score("photos", "--resume") == 0
    assert score.scored == NAMES[3:] and list(Path().glob("a.csv*")) == [Path("a.csv")]
    assert Path("a.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_parquet_has_the_rows_of_json_lines_and_resumes(score, monkeypatch):
    Path(os.fsdecode(b"photos/z\xe9.png")).write_text("not an image")
    score("photos", output="a.jsonl")
    expected = [json.loads(line) for line in Path("a.jsonl").read_text().splitlines()]
    expected[-1]["path"] = "photos/z\\xe9.png"
    with monkeypatch.context() as patch:
        fail_at(patch, NAMES[5], KeyboardInterrupt())
        assert score("photos", output="a.parquet") == 130
    assert not Path("a.parquet").exists()
    for count in (4, 0):
        assert score("photos", "--resume", output="a.parquet") == 1
        assert (len(score.scored), pq.read_table("a.parquet").to_pylist()) == (count, expected)


@pytest.mark.parametrize(
    ("output", "content"),
    [
        ("a.jsonl", '{"text": "a caption"}'),
        ("a.jsonl", '{"path": "photos/a.png", "label": 1}'),
        ("a.jsonl", "a note"),
        ("a.jsonl", "[1, 2]\n"),
        ("a.csv", "image,mos"),
        ("a.csv", "path,mos\nphotos/a.png,3\n"),
        ("a.parquet", "a note"),
    ],
)
def test_resuming_leaves_other_peoples_files_alone(score, output, content, capsys):
    Path(output).write_text(content)
    assert score("photos", "--resume", output=output) == 2
    assert "is not an output of" in capsys.readouterr().err
    assert Path(output).read_text() == content


@pytest.mark.slow
def test_other_settings_are_refused_by_name(score, workdir, capsys):
    score("photos")
    whole = cut(3)
    part = Path("a.csv").read_bytes()
    others = {
        "the model gcn_mapper-": ["--checkpoint", workdir / "split_1"],
        "--precision float32, but this run is with --precision bfloat16": ["--precision=bfloat16"],
        "--viewing-size 768, but this run is with --viewing-size 40": ["--viewing-size=40"],
        "--shard 0/1, but this run is with --shard 0/2": ["--shard=0/2"],
    }
    for message, words in others.items():
        assert score("photos", "--resume", *words) == 2
        assert message in capsys.readouterr().err
        assert Path("a.csv").read_bytes() == part
    shutil.copytree(workdir, "moved")
    assert score("photos", "--resume", "--checkpoint", "moved") == 0
    assert (Path("a.csv").read_bytes(), score.scored) == (whole, NAMES[3:])


def test_the_first_format_of_the_record_is_read(score, capsys):
    for name in ("a.csv", ".a.csv.json"):
        shutil.copy(FIXTURES / "scores_1" / name, name)
    assert score("photos", "--resume") == 2
    assert "was made with the model fast-2 and" in capsys.readouterr().err


@pytest.mark.parametrize("record", ["none", "another file's"])
def test_without_a_record_rows_are_scored_again(score, workdir, record, capsys):
    other = "--checkpoint", workdir / "split_1"
    score("photos", *other)
    score("photos", output="b.csv")
    Path("b.csv").replace("a.csv")
    if record == "none":
        Path(".a.csv.json").unlink()
    whole = cut(6)
    assert score("photos", "--resume", *other) == score("photos", "--resume", "--shard=0/2") == 2
    assert "another model, viewing size or precision: photos/" in capsys.readouterr().err
    picture(20).save(NAMES[0])  # one edited image proves nothing
    assert score("photos", "--resume") == 0
    assert (Path("a.csv").read_bytes(), score.scored) == (whole, NAMES[:5] + NAMES[6:])


def saved(rows, encoding="utf-8", before="", after="", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return (before + text.getvalue() + after).encode(encoding)


def with_commas(rows):
    return [[row[0], *(cell.replace(".", ",") for cell in row[1:])] for row in rows]


FORMS = {
    "Excel": lambda rows: saved(rows, "utf-8-sig"),
    "German Excel": lambda rows: saved(with_commas(rows), "cp1252", delimiter=";"),
    "Unicode text": lambda rows: saved(rows, "utf-16", delimiter="\t"),
    "old Mac": lambda rows: saved(rows, "mac_roman", lineterminator="\r"),
    "all quoted": lambda rows: saved(rows, quoting=csv.QUOTE_ALL).rstrip(),
    "a title": lambda rows: saved(rows, before="sep=,\r\nMy scores,,\r\n", after=",,,\r\n\r\n"),
    "sorted": lambda rows: saved([row[::-1] for row in [rows[0], *rows[:0:-1]]]),
    "pandas": lambda rows: saved([[n or "", *row] for n, row in enumerate(rows)]),
    "R": lambda rows: saved([[cell or "NA" for cell in row] for row in rows]),
    "cut, then saved": lambda rows: saved([*rows, [NAMES[4], "4", *[""] * 7]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_resuming_what_a_spreadsheet_saved(score, form):
    score("photos")
    whole = cut(4)
    rows = list(csv.reader(Path("a.csv").read_text().splitlines()))
    Path("a.csv").write_bytes(FORMS[form](rows))
    assert score("photos", "--resume") == 0
    assert score.scored == NAMES[4:]
    assert sorted(Path("a.csv").read_bytes().splitlines()) == sorted(whole.splitlines())


def test_a_users_column_stays_and_a_spoilt_number_is_named(score, capsys):
    score("photos")
    header, first, second, *_ = Path("a.csv").read_text().splitlines()
    Path("a.csv").write_text(f"{header},note\n{first},mine\n{second}\n")
    assert score("photos", "--resume") == 0
    assert [row["note"] for row in read_csv("a.csv")] == ["mine"] + [""] * 7
    Path("a.csv").write_text(f"{header}\n{first}\nphotos/d.png,53.123.456,,,,,,,\n")
    assert score("photos", "--resume") == 2
    assert "Line 3 of a.csv has '53.123.456' for mos" in capsys.readouterr().err


@pytest.mark.parametrize("finished", [1, 4])
def test_images_may_go_and_come(score, finished, capsys):
    score("photos")
    cut(finished)
    Path(NAMES[0]).unlink()
    picture(9).save("photos/0.png")
    assert score("photos", "--resume") == 0
    assert "gone keep their rows: 1, such as photos/a.png" in capsys.readouterr().err
    expected = [*NAMES[:finished], "photos/0.png", *NAMES[finished:]]
    assert [row["path"] for row in read_csv("a.csv")] == expected


def test_shards_stay_apart_when_an_image_is_deleted(score):
    for index in (0, 1):
        score("photos", f"--shard={index}/2", output=f"{index}.csv")
    wholes = [cut(2, f"{index}.csv") for index in (0, 1)]
    Path(NAMES[1]).unlink()
    for index in (0, 1):
        assert score("photos", f"--shard={index}/2", "--resume", output=f"{index}.csv") == 0
        assert Path(f"{index}.csv").read_bytes() == wholes[index]


TEXT = st.text("=+-@'\" ,;\t\r\n\x1ba1é", min_size=1)


@given(st.lists(st.tuples(TEXT, TEXT), max_size=4))
def test_any_text_stays_text_and_comes_back(tmp_path_factory, pairs):
    rows = [dict.fromkeys(COLUMNS) | {"path": p, "error": f"{e}!"} for p, e in pairs]
    path = tmp_path_factory.getbasetemp() / "texts.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        write_header(file, "csv", COLUMNS)
        for row in rows:
            write_row(file, "csv", COLUMNS, row)
    assert list(saved_rows(path, "csv")) == rows
    cells = [cell for row in read_csv(path) for cell in row.values()]
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


def test_no_message_lets_a_name_command_the_terminal(score, capsys, monkeypatch):
    name = "\x1b]0;title\x07\x9b2J"
    Path(f"photos/{name}.txt").write_text("not an image")
    Path(name).mkdir()
    assert (score("photos", "--fail-under", 100), score(name)) == (3, 1)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    with printing_as_text():
        print(name)
    with pytest.raises(iqa_jax.UserError) as raised:
        iqa_jax.load(name)
    for text in (*capsys.readouterr(), str(raised.value)):
        assert "\\x1b]0;title\\x07\\x9b2J" in text and not set(text) & set("\x1b\x07\x9b")
