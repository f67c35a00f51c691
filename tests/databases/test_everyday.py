"""The shipped models' further databases."""

import csv
import itertools

import numpy as np
import pytest
from PIL import Image
from skimage import data

from iqa_jax import UserError
from iqa_jax.databases import catalogue
from iqa_jax.databases.database import open_database
from iqa_jax.databases.generated import everyday
from iqa_jax.databases.generated.distortions import STRENGTHS, distort
from iqa_jax.databases.generated.pages import rendered, typed
from iqa_jax.images.decoding import decoded
from tests.helpers import picture


@pytest.mark.parametrize("kind", everyday.KINDS)
def test_a_higher_level_does_more_damage_and_has_a_lower_label(kind):
    photo = Image.fromarray(data.coffee()[100:228, 200:328])
    mild, bad = (
        distort(photo, kind, everyday.strength(kind, level), np.random.default_rng(0))
        for level in (1, 5)
    )
    assert everyday.measured_score(bad, photo) < everyday.measured_score(mild, photo) <= 80
    for screen in (False, True):
        shares = [everyday.usual_share(kind, level, screen) for level in range(1, 6)]
        assert 0 <= shares[-1] < shares[0] <= 1 and (np.diff(shares) < 0.01).all()


def test_the_grades_are_the_means_of_kadid(real_data):
    with (real_data / "labels/kadid10k/dmos.csv").open() as file:
        grades = np.reshape([float(row["dmos"]) for row in csv.DictReader(file)], (81, 25, 5))
    means = dict(zip(STRENGTHS, grades.mean(0), strict=True))
    for kind, (_, ours, _) in everyday._GRADES.items():
        np.testing.assert_allclose(ours, means[kind], atol=0.0051)


def test_screens_pass_over_empty_windows_and_add_drawn_pages(tmp_path):
    Image.new("RGB", (400, 400), "white").save(tmp_path / "empty.png")
    with pytest.raises(UserError, match="no images that show much"):
        open_database("everyday/screens", path=tmp_path)
    picture(size=(320, 300)).save(tmp_path / "window.png")
    database = open_database("everyday/screens", path=tmp_path, photos=3, per_photo=1)
    rated = slice(len(database))
    assert database.column("reference")[rated].tolist() == ["window.png"] * 2 + ["page000"] * 2
    clean, damaged = database.column("score")[rated].reshape(2, 2).T
    assert (clean == 80).all() and (damaged < 80).all() and database.proxy
    with decoded(database[2]) as page:
        np.testing.assert_array_equal(page, rendered(0))


def test_each_kind_of_page_is_drawn():
    assert all(np.asarray(rendered(number)).std() > 5 for number in range(1, 6))
    assert np.asarray(typed(0)).std() > 5


def test_biq2021_has_its_own_split_and_names_in_any_case(tmp_path):
    (tmp_path / "Images").mkdir()
    seeds = itertools.count()
    for part, count in (("Train", 4), ("Test", 2)):
        rows = [f"ss0{part} ({n}).jpg,0.{n + 1},," for n in range(count)]
        (tmp_path / f"{part} (Images and MOS).csv").write_text(
            "\n".join(["Image Name,MOS,,", *rows])
        )
        for n in range(count):
            picture(next(seeds)).save(tmp_path / f"Images/SS0{part} ({n}).JPG")
    assert open_database("biq2021", path=tmp_path).column("split").tolist().count("test") == 2
    some = open_database("biq2021/train", path=tmp_path, photos=3)
    assert len(some) == 3 and all("Train" in name for name in some.names)
    assert sorted(open_database("biq2021/test", path=tmp_path).labels().mos) == [0.1, 0.2]
    assert f"Prepared: 3 images from {tmp_path}" in catalogue.describe("biq2021")


def test_sr4kiqa_takes_the_images_that_are_there(tmp_path, caplog):
    (tmp_path / "MOS.csv").write_text("Face1_NN_x2.jpg,0.85,4.4\nFace1_NN_x8.jpg,0.05,1.2\n")
    (tmp_path / "Face1").mkdir()
    picture().save(tmp_path / "Face1/Face1_NN_x2.jpg")
    database = open_database("sr4kiqa", path=tmp_path)
    assert database.labels().mos == pytest.approx([0.85]) and database.contents == ["face1"]
    assert "1 of the 2" in caplog.text
