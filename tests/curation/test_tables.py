"""`iqa-jax score --output DIR/`, and `--details`."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from iqa_jax.curation import units
from iqa_jax.scoring.rows import COLUMNS
from tests.curation.sets import make_shards, make_table, photo, samples, tree
from tests.helpers import encode, picture, read_csv
from tests.images.files import pack


def rows(folder):
    return sorted(pq.read_table(folder).to_pylist(), key=lambda row: row["path"])


@pytest.mark.slow
def test_a_table_for_each_file_with_the_rows_of_a_single_output(run, mos):
    make_shards("shards", 2)
    make_table("set.parquet", range(10, 15))
    Path("photos/sub").mkdir(parents=True)
    Path("photos/sub/a.png").write_bytes(photo(15))
    Path("one.png").write_text("not an image")
    paths = "./shards/{0..1}.tar", "set.parquet", "./photos/", "one.png", "--details"
    assert run("score", *paths, "--output", "scores/") == 1
    assert "5 files, 17 images, 1 failed, mean" in run.said
    names = ["0.tar.parquet", "1.tar.parquet", "one.png.parquet", "photos-", "set.parquet"]
    assert [name[: len(n)] for name, n in zip(tree("scores"), names, strict=True)] == names
    assert run("score", *paths, "--output", "all.parquet") == 1
    assert rows("scores") == rows("all.parquet")
    found = {row["path"]: row["mos"] for row in rows("scores")}
    expected = {"./shards/1.tar/0007.png": 7, "set.parquet/2": 12, "photos/sub/a.png": 15}
    assert [found[path] for path in expected] == [mos[seed] for seed in expected.values()]


@pytest.mark.parametrize("output", ["a.csv", "a.jsonl"])
def test_details(run, output):
    exif = Image.Exif()
    exif[0x0112] = 6  # turned
    Path("a.jpg").write_bytes(content := encode(picture(0, (64, 48)), "JPEG", exif=exif))
    Path("b.jpg").write_bytes(b"abc")
    assert run("score", "a.jpg", "b.jpg", "c.jpg", "--details", "--output", output) == 1
    lines = Path(output).read_text().splitlines()
    found = read_csv(output) if output == "a.csv" else [*map(json.loads, lines)]
    assert list(found[0]) == [*COLUMNS, "width", "height", "format", "bytes", "sha256", "model"]
    good, bad, missing = ([str(cell or "") for cell in row.values()][9:] for row in found)
    assert good[:5] == ["48", "64", "JPEG", str(len(content)), hashlib.sha256(content).hexdigest()]
    assert bad[:5] == ["", "", "", "3", hashlib.sha256(b"abc").hexdigest()]
    assert missing[:5] == [""] * 5 and good[5].startswith("gcn_mapper-")


@pytest.mark.slow
def test_a_second_run_does_only_what_failed_or_changed(run):
    shards = make_shards("shards")
    whole = shards[1].read_bytes()
    shards[1].write_bytes(whole[: len(whole) // 3])
    words = "score", "shards/{0..3}.tar", "--output", "scores/"
    assert run(*words) == 1
    assert "shards/1.tar: not a whole zip or tar" in run.said
    assert "2 files failed" in run.said and "shards/3.tar: no such file" in run.said
    assert list(tree("scores")) == ["0.tar.parquet", "2.tar.parquet"]
    shards[1].write_bytes(whole)
    pack(Path("shards/3.tar"), {})
    assert (run(*words), run.scored, len(rows("scores"))) == (0, 5, 15)
    pack(shards[0], samples([20]))
    assert (run(*words), run.scored, len(rows("scores"))) == (0, 1, 11)
    assert (run(*words, "--fail-under", 100), run.scored) == (3, 0)
    assert "11 of 11 images score under 100" in run.said


@pytest.mark.slow
def test_shards_divide_files(run):
    make_shards("shards")
    assert run("score", "shards", "--output", "scores/", "--shard", "1/2") == 0
    assert list(tree("scores")) == ["1.tar.parquet"]
    assert (run("score", "shards", "--output", "scores", "--shard", "0/2"), run.scored) == (0, 10)


@pytest.mark.slow
def test_a_folder_keeps_to_its_settings_and_its_inputs(run, workdir):
    make_shards("shards", 1)
    make_shards("others", 1, 2)
    assert run("score", "shards", "--output", "scores/") == 0
    before = tree("scores", hidden=True)
    assert run("score", "shards", "--output", "scores/", "--details") == 2
    assert "scores/ was made without --details, but this run is with --details" in run.said
    assert run("score", "shards", "--output", "scores/", model=workdir / "split_1") == 2
    assert "was made with the model gcn_mapper-" in run.said
    assert run("score", "others", "--output", "scores/") == 1
    assert "has the scores of" in run.said
    assert run("score", "shards/0.tar", "others/0.tar", "--output", "scores/") == 2
    assert "would both become 0.tar.parquet" in run.said
    assert run("filter", "shards", "--output", "scores") == 2
    assert tree("scores", hidden=True) == before


def test_an_input_is_never_taken_for_a_table(run):
    before = Path(make_table("set.parquet", [0])).read_bytes()
    assert run("score", "set.parquet", "--output", "./") == 1
    assert "is in the way" in run.said and Path("set.parquet").read_bytes() == before


@pytest.mark.slow
def test_the_image_column_can_be_named_also_after_a_wrong_name(run, mos):
    pq.write_table(pa.table({"left": [photo(0)], "right": [photo(3)]}), "pairs.parquet")
    words = "score", "pairs.parquet", "--image-column"
    assert run(*words, "rihgt", "--output", "scores/") == 1
    assert "Did you mean 'right'?" in run.said
    assert (
        run(*words, "right", "--output", "scores/")
        == run(*words, "right", "--output", "a.csv")
        == 0
    )
    assert rows("scores")[0]["mos"] == float(read_csv("a.csv")[0]["mos"]) == mos[3]


@pytest.mark.slow
def test_a_folder_that_changes_is_scored_again_only_in_part(run, monkeypatch):
    monkeypatch.setattr(units, "PART", 4)
    Path("photos").mkdir()
    for seed in range(30):
        Path(f"photos/{seed}.png").write_bytes(photo(seed))
    words = "score", "photos", "--output", "scores/"
    assert run(*words) == 0
    parts = units.plan(["photos"], None)
    assert len(tree("scores")) == len(parts) > 3
    Path("photos", parts[2].files[0][0]).unlink()  # so that two parts become one
    shutil.copy("photos/0.png", "photos/zz.png")
    assert run(*words) == 0
    assert 0 < run.scored <= sum(len(parts[index].files) for index in (1, 2, -1))
    assert [row["path"] for row in rows("scores")] == sorted(map(str, Path("photos").iterdir()))


def test_a_file_that_changes_while_it_is_read_gets_no_table(run, monkeypatch):
    (shard,) = make_shards("shards", 1)
    sources = units.Unit.sources

    def touching(self, column):
        yield from sources(self, column)
        os.utime(shard, (1, 1))

    monkeypatch.setattr(units.Unit, "sources", touching)
    assert run("score", "shards", "--output", "scores/") == 1
    assert "changed while it was read" in run.said
    assert list(tree("scores", hidden=True)) == [".iqa_jax/record.json"]


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["typo", "--output", "scores/"], 1, "typo: no such file or folder"),
        (["shards", "shards/0.tar", "--output", "scores/"], 2, "would count twice"),
        (["shards", "--output", "a.csv", "--scheduler", "tcp://127.0.0.1:1"], 2, "a folder"),
        (["shards", "--output", "scores/", "--report", "a.html"], 2, "does not go with"),
        (["shards", "--output", "shards/0.tar/"], 2, "is a file"),
    ],
)
def test_mistakes_leave_nothing_behind(run, words, status, message):
    make_shards("shards", 1, 1)
    assert run("score", *words) == status
    assert message in run.said and list(tree(".", hidden=True)) == ["shards/0.tar"]
