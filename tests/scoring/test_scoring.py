"""`iqa_jax.load` and `iqa-jax score`."""

import csv
import dataclasses
import io
import json
import shutil
import statistics
import sys

import jax
import numpy as np
import pytest
from PIL import Image, ImageFilter, ImageSequence

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.scoring.inference import Predictor
from iqa_jax.scoring.rows import COLUMNS
from tests.helpers import encode, picture, read_csv
from tests.images.files import pack


@pytest.fixture(scope="module")
def scorer(workdir):
    return iqa_jax.load(workdir)


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "photos/sub").mkdir(parents=True)
    for index, name in enumerate(["a.png", 'c, "d".JPG', "no_extension", "sub/e.png"]):
        picture(index).save(tmp_path / "photos" / name, "PNG")
    (tmp_path / "photos/b.jpg").write_bytes(encode(picture(), "JPEG")[:-200])
    (tmp_path / "photos/notes.txt").write_text("not a picture")
    return tmp_path / "photos"


def score(workdir, *words):
    return main(["score", *map(str, words), "--checkpoint", str(workdir)])


def test_a_score_is_its_distributions_mean_and_spread(scorer):
    (found,) = scorer.score([picture()])
    levels = np.array([10, 30, 50, 70, 90])
    assert sum(found.distribution) == pytest.approx(1)
    assert found.mos == pytest.approx(levels @ found.distribution, abs=1e-3)
    assert found.sos**2 == pytest.approx((levels - found.mos) ** 2 @ found.distribution, rel=1e-3)
    assert scorer.scale == (0, 100)


def test_it_has_learned(scorer):
    images = [picture(50).filter(ImageFilter.GaussianBlur(sigma)) for sigma in (0.8, 3.2)]
    mild, strong = scorer.score(images)
    assert mild.mos > strong.mos


def test_every_kind_of_input(scorer, tmp_path):
    image = picture()
    image.save(tmp_path / "a.bmp")
    array = np.asarray(image)
    scores = scorer.score([image, tmp_path / "a.bmp", encode(image), array, array / 255])
    scores += [*scorer.score(image), *scorer.score(array), *scorer.score(np.stack([array] * 2))]
    assert [s.mos for s in scores] == pytest.approx([scores[0].mos] * 9, abs=1e-4)
    assert scorer.score([]) == []
    with pytest.raises(iqa_jax.UserError, match=r"Image 1: float pixels must lie in 0\.\.1"):
        scorer.score([image, array.astype(float)])


def test_streaming_reads_only_a_little_ahead(scorer):
    source = iter([Image.new("RGB", (32, 32))] * 5000)
    next(scorer.stream(source))
    assert len(list(source)) > 4500


@pytest.mark.slow
def test_a_workdir_means_its_first_split(workdir, scorer):
    first, second = (iqa_jax.load(workdir / f"split_{n}").score(picture()) for n in (0, 1))
    assert scorer.score(picture()) == first != second


@pytest.mark.slow
def test_a_folder_with_a_bad_file(workdir, photos, scorer, capsys):
    assert score(workdir, "photos", "gone.png") == 1
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    names = ["a.png", "b.jpg", 'c, "d".JPG', "no_extension", "sub/e.png"]
    assert [row["path"] for row in rows] == [*(f"photos/{name}" for name in names), "gone.png"]
    assert [bool(row["error"]) for row in rows] == [False, True, False, False, False, True]
    assert list(rows[0]) == ["path", "mos", "sos", "p1", "p2", "p3", "p4", "p5", "error"]
    assert float(rows[2]["mos"]) == pytest.approx(scorer.score(picture(1))[0].mos, abs=1e-4)


@pytest.mark.slow
def test_names_stay_text(workdir, photos, tmp_path):
    names = ["=1+1.png", "<img src=x onerror=alert(1)>.png", "a\rb.png"]
    for name in names:
        shutil.copy(photos / "a.png", name)
    assert score(workdir, *names, "--output", "out/a.csv", "--report", "a.html") == 0
    assert [row["path"] for row in read_csv("out/a.csv")] == ["'=1+1.png", *names[1:]]
    assert "<img src=x" not in (page := (tmp_path / "a.html").read_text())
    assert (page.count("img src=x"), page.count("data:image/jpeg")) == (2, 3)  # name and path
    assert score(workdir, *names, "--output", "a.jsonl") == 0
    first = json.loads((tmp_path / "a.jsonl").read_text().splitlines()[0])
    assert (tuple(first), first["path"], first["error"]) == (COLUMNS, "=1+1.png", None)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_resuming_from_any_byte(workdir, photos, tmp_path, suffix):
    output = tmp_path / f"scores.{suffix}"
    score(workdir, photos, "--output", output)
    whole = output.read_bytes()
    for kept in (0, 9, whole.index(b"d") + len(whole) // 2, len(whole) - 1, len(whole)):
        output.write_bytes(whole[:kept])
        assert score(workdir, photos, "--output", output, "--resume") == 1
        assert output.read_bytes() == whole
    assert score(workdir, photos / "sub", "--output", output, "--resume") == 2
    assert output.read_bytes() == whole


@pytest.mark.slow
def test_shards_cover_each_image_once(workdir, photos):
    for index in range(2):
        score(workdir, photos, "--shard", f"{index}/2", "--output", f"{index}.csv")
    paths = [row["path"] for index in range(2) for row in read_csv(f"{index}.csv")]
    assert len(paths) == len(set(paths)) == 5


@pytest.mark.slow
def test_fail_under(workdir, photos, scorer, capsys):
    good = ["photos/a.png", "photos/sub/e.png"]
    low, high = sorted(found.mos for found in scorer.score(good))
    between = ["--fail-under", (low + high) / 2, "--output", "a.csv"]
    assert score(workdir, *good, "--fail-under", low - 0.01) == 0
    assert score(workdir, *good, *between) == 3
    assert "1 of 2 images score under" in capsys.readouterr().err
    assert len(read_csv("a.csv")) == 2
    assert score(workdir, *good, *between, "--resume") == 3
    assert score(workdir, "photos", "--fail-under", 100) == 1
    for impossible in (101, "nan"):
        assert score(workdir, *good, "--fail-under", impossible) == 2


def test_the_frames_of_an_animation_get_their_own_scores(scorer):
    frames = [picture().filter(ImageFilter.GaussianBlur(n)).convert("L") for n in range(4)]
    gif = Image.open(io.BytesIO(encode(frames[0], "GIF", save_all=True, append_images=frames[1:])))
    assert scorer.score(ImageSequence.Iterator(gif)) == scorer.score(frames)


def test_a_folder_from_python(scorer, photos):
    found = list(scorer.stream(photos))
    assert [bool(score.error) for score in found] == [False, True, False, False, False]
    assert scorer.score(photos / "sub") == found[-1:]
    with pytest.raises(iqa_jax.UserError, match="Image 0: int is not an image; pass a path"):
        scorer.score(3)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zip", "tar.gz"])
def test_archives_are_scored_resumed_and_sharded(workdir, scorer, photos, tmp_path, suffix):
    images = {f"in/{index}.png": encode(picture(index)) for index in range(3)}
    pack(tmp_path / (name := f"set.{suffix}"), images | {"in/0.json": b"{}"})
    assert score(workdir, name, "--output", "all.csv") == 0
    rows, whole = read_csv("all.csv"), (tmp_path / "all.csv").read_bytes()
    assert [row["path"] for row in rows] == [f"{name}/{member}" for member in images]
    expected = [found.mos for found in scorer.score(images.values())]
    assert [float(row["mos"]) for row in rows] == pytest.approx(expected, abs=1e-4)
    (tmp_path / "all.csv").write_bytes(whole[: whole.index(b"1.png")])
    assert score(workdir, name, "--output", "all.csv", "--resume") == 0
    assert (tmp_path / "all.csv").read_bytes() == whole
    assert score(workdir, name, "--output", "odd.csv", "--shard", "1/2") == 0
    assert read_csv("odd.csv") == rows[1::2]


@pytest.mark.slow
def test_paths_from_standard_input(workdir, photos, monkeypatch):
    def scored(listing):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(listing)))
        return score(workdir, "-", "--output", "a.csv")

    for listing in (b"\xef\xbb\xbfphotos/a.png\r\n\nphotos/sub", b"photos/a.png\0photos/sub\0"):
        assert scored(listing) == 0
        assert [row["path"] for row in read_csv("a.csv")] == ["photos/a.png", "photos/sub/e.png"]
    assert scored(b"") == 1
    assert len(read_csv("a.csv")) == 2


@pytest.mark.slow
def test_each_folder_is_summed_up_and_an_empty_one_is_a_row(workdir, photos, tmp_path, capsys):
    (tmp_path / "empty").mkdir()
    words = ["empty", "photos", "photos/sub", "--output", "a.csv"]
    assert score(workdir, *words) == 1
    empty, *rows = read_csv("a.csv")
    assert "no images" in empty["error"]
    found = [float(row["mos"]) for row in rows if row["mos"]]

    def figures(scores):
        mean, median = statistics.mean(scores), statistics.median(scores)
        spread = statistics.stdev(scores)
        return f"mean {mean:.4g}, median {median:.4g}, standard deviation {spread:.4g}"

    expected = [
        "empty: 1 image, 1 failed",
        f"photos: 5 images, 1 failed, {figures(found[:4])}",
        f"photos/sub: 1 image, 0 failed, mean {found[4]:.4g}, median {found[4]:.4g}",
        f"In all: 7 images, 2 failed, {figures(found)}",
    ]
    assert capsys.readouterr().err.splitlines()[-4:] == expected
    score(workdir, *words, "--resume")
    assert capsys.readouterr().err.splitlines()[-4:] == expected


@pytest.mark.slow
def test_compiling_ahead_of_the_first_image_is_not_done_again_for_it(scorer):
    preprocessing = dataclasses.replace(scorer.preprocessing, size=37)  # no other test's
    predictor, compiled = Predictor(scorer.model, preprocessing), []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        assert list(predictor([()])) == [None]
        assert compiled.count("jit(_encode)") == 1
        assert next(predictor([preprocessing(picture())])).mos.shape == (1,)
        assert compiled.count("jit(_encode)") == 1
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
