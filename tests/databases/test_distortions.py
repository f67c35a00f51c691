import numpy as np
import pytest
import skimage.data
from PIL import Image

from iqa_jax.databases.database import open_database
from iqa_jax.databases.generated.distortions import STRENGTHS, distort
from iqa_jax.databases.splits import make_splits
from iqa_jax.labels import severities
from tests.helpers import picture, small_config

PHOTO = Image.fromarray(skimage.data.chelsea()[60:220, 120:312])


def apply(image, name, strength):
    return np.asarray(distort(image, name, strength, np.random.default_rng(0)), float)


@pytest.mark.parametrize("name", STRENGTHS)
def test_damage_grows_with_severity(name):
    errors = [np.mean((apply(PHOTO, name, s) - PHOTO) ** 2) for s in STRENGTHS[name]]
    by_severity = dict(zip(severities(name), errors, strict=True))
    assert by_severity[1] < by_severity[5]
    assert max(by_severity, key=by_severity.get) >= 3
    for odd in (Image.new("RGB", (40, 9)), picture(size=(3, 5))):
        assert apply(odd, name, STRENGTHS[name][-1]).shape == (odd.height, odd.width, 3)


def test_known_values():
    grey = Image.new("RGB", (200, 200), (128,) * 3)
    assert len(STRENGTHS) == 25
    assert apply(grey, "white_noise", 0.01).std() == pytest.approx(25.5, rel=0.02)
    assert np.mean(apply(grey, "impulse_noise", 0.03) != 128) == pytest.approx(0.03, rel=0.1)
    assert apply(grey, "darken", 0.4).mean() == pytest.approx(0.3 * 255, abs=1)
    assert not np.ptp(apply(PHOTO, "hsv_saturation", 0), axis=-1).any()


def test_generated_images_split_like_their_source(tmp_path):
    for index in range(20):
        picture(index).save(tmp_path / f"{index}.png")
    (tmp_path / "labels.csv").write_text("".join(f"{i}.png,{5 * i}\n" for i in range(20)))
    source = open_database("folder", path=tmp_path)
    made = open_database("distorted", source="folder", path=tmp_path, photos=12, per_photo=3)
    assert set(made.contents) == {f"{index}.png" for index in range(8, 20)}  # the best rated
    protocol = small_config(tmp_path).protocol
    for rated, split in zip(*(make_splits(d, 5, 0, protocol) for d in (source, made)), strict=True):
        seen = made.digests_behind(np.append(split.train, split.validation))
        assert seen & set(source.digests[rated.train])
        assert not seen & set(source.digests[rated.test])


def test_a_folder_of_clean_images_gets_all_125(tmp_path):
    picture().save(tmp_path / "clean.png")
    made = open_database("distorted", path=tmp_path)
    assert len(set(zip(made.column("distortion"), made.column("level"), strict=True))) == 1 + 125
    assert "not human scores" in made.proxy
