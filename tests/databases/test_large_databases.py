"""FLIVE and KADIS-700k, in their authors' layouts."""

import pytest

from iqa_jax import UserError
from iqa_jax.databases.database import open_database
from tests.databases.test_databases import listed, stand_ins
from tests.helpers import picture


def test_flive_reads_whole_photos_and_keeps_copies_together(tmp_path):
    scores = {
        "blur_dataset/motion1.jpg": 0.0,
        "voc_emotic_ava/VOC2012__1.jpg": 79.25,
        "voc_emotic_ava/JPEGImages__1.JPG": 84.5,
    }
    for name, seed in zip([*scores, "patches/motion1.jpg_patch_1.jpg"], (0, 1, 1, 2), strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        picture(seed).save(tmp_path / name)
    rows = "".join(f"{name},{score}\r\n" for name, score in scores.items())
    (tmp_path / "labels_image.csv").write_text(f"name,mos\r\n{rows}")
    database = open_database("flive", path=tmp_path)
    assert dict(zip(database.names, database.column("score"), strict=True)) == scores
    assert database.labels().mos[1] == 0.7925 and len(database.all_contents) == 2


def test_kadis700k_distorts_only_its_references(tmp_path):
    with pytest.raises(UserError, match=r"needs a path.*kadis700k\.zip"):
        open_database("kadis700k")
    with pytest.raises(UserError, match="no folder ref_imgs"):
        listed("kadis700k", stand_ins(tmp_path, ["kadis700k/dist_imgs/a_01_01.bmp"]))
    names = [
        f"kadis700k/{name}" for name in ("dist_imgs/0.bmp", "ref_imgs/b.png", "ref_imgs/a.png")
    ]
    entries, _ = listed("kadis700k", stand_ins(tmp_path, names))
    assert [entry.reference for entry in entries.values()] == ["a.png"] * 5 + ["b.png"] * 5
    entries, _ = listed("kadis700k", tmp_path, photos=1, per_photo=25)
    assert len({entry.distortion for entry in entries.values()}) == len(entries) == 25


def test_flives_blurred_photos_are_found_by_the_end_of_their_names_and_halved(tmp_path):
    rows = ["name,mos", "voc_emotic_ava/AVA__1.jpg,50"]
    for number, part in enumerate(["train", "test"] * 3):
        (folder := tmp_path / f"data/{part}/images").mkdir(parents=True, exist_ok=True)
        picture(number).save(folder / f"out_of_focus{number}.jpg")
        rows += [f"blur_dataset/{'x__' * (number % 2)}out_of_focus{number}.jpg,7{number}"][:number]
    (tmp_path / "labels_image.csv").write_text("\n".join(rows))
    whole, train, test = (
        open_database(f"flive_blur/{part}", path=tmp_path) for part in ("all", "train", "test")
    )
    scores = dict(zip(whole.names, whole.column("score"), strict=True))
    assert scores == {f"out_of_focus{number}.jpg": 70 + number for number in range(1, 6)}
    assert (len(train), len(test)) == (3, 2) and {*train.names, *test.names} == scores.keys()
