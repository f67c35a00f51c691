"""Re-saved and resized copies stay on one side of a split."""

import numpy as np
import pytest
from PIL import Image, ImageFilter

from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import open_databases
from iqa_jax.databases.splits import make_splits
from iqa_jax.images.decoding import pixel_digest
from tests.helpers import picture, small_config


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Twelve pictures. The first eight also have a JPEG, and a smaller version."""
    folder, names = tmp_path_factory.mktemp("copies"), []
    for index in range(12):
        image = picture(index, (32, 24)).resize((160, 120)).filter(ImageFilter.GaussianBlur(2))
        versions = {".png": image, "_copy.jpg": image, "_small.jpg": image.resize((70, 50))}
        for end in list(versions)[: 3 if index < 8 else 1]:
            names.append(f"{index:02}{end}")
            versions[end].save(folder / names[-1], quality=70)
    (folder / "labels.csv").write_text("\n".join(f"{n},{1 + int(n[:2]) / 3}" for n in names))
    return folder


def originals_tested(database, count=8, **keys):
    protocol = small_config("", protocol__validation=0, **keys).protocol
    originals = np.array([name[:2] for name in database.names])
    splits = make_splits(database, count, 0, protocol)
    return [(set(originals[split.test]), set(originals[split.train])) for split in splits]


def test_copies_stay_together_and_it_says_so(folder, caplog):
    database = open_database("folder", path=folder)
    for keys in ({}, {"count": 1, "protocol__name": "kfold"}):
        assert not any(test & train for test, train in originals_tested(database, **keys))
    assert "24 images look like copies of one another, such as '00.png' and '00_copy" in caplog.text
    assert "leaves 12 different pictures" in caplog.text


def test_a_begun_run_keeps_its_split(folder):
    database = open_database("folder", path=folder)
    protocol = small_config("", protocol__near_duplicates=False).protocol
    expected = np.random.RandomState([0, 0]).permutation(28)[:6]
    assert make_splits(database, 1, 0, protocol)[0].test.tolist() == sorted(expected)


def test_distortions_of_a_folder_still_split_as_it_does(folder):
    source = open_database("folder", path=folder)
    made = open_database("distorted", source="folder", path=folder, per_photo=1)
    assert originals_tested(made) == originals_tested(source)


def test_plain_pictures_of_other_colours_are_no_copies(tmp_path):
    for index, colour in enumerate(["red", "green", "#888", "#909090"]):
        Image.new("RGB", (8, 8), colour).save(tmp_path / f"{index}.png")
    (tmp_path / "labels.csv").write_text("image,mos\n0,1\n1,2\n2,3\n3,4")
    assert open_database("folder", path=tmp_path).copies == []


def test_white_logos_differ_now_but_not_to_a_begun_run(tmp_path):
    for index in range(3):
        logo = Image.new("RGBA", (40, 40), (255, 255, 255, 0))
        logo.paste("white", (10 * index, 5, 10 * index + 12, 30))
        logo.save(tmp_path / f"{index}.png")
    (tmp_path / "labels.csv").write_text("image,mos\n0,1\n1,2\n2,3")
    now, begun = (
        open_databases(small_config(tmp_path, protocol__near_duplicates=on).to_dict())["data"]
        for on in (True, False)
    )
    empty_page = pixel_digest(Image.new("RGB", (40, 40), "white"))
    assert begun.digests.tolist() == [empty_page] * 3
    assert (len(set(now.contents)), len(set(begun.contents))) == (3, 1)
    assert begun.pixel_digests.tolist() == now.digests.tolist()
    assert now.related_to([empty_page]).all()
