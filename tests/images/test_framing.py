"""`views.trim`: borders are not looked at, and neither is a blank centre."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from iqa_jax import UserError
from iqa_jax.images.array_images import ArrayImages
from iqa_jax.images.preprocessing import Preprocessing
from tests.helpers import picture

VIEWS = Preprocessing(size=32, crops=1, viewing_size=64, trim=True)
ENLARGING = dataclasses.replace(VIEWS, viewing_size=128, enlarge=True)
MARGINS = st.one_of(st.just((0, 0)), st.tuples(st.integers(1, 20), st.integers(1, 20)))


@given(MARGINS, MARGINS, st.tuples(*[st.integers(0, 255)] * 3))
def test_bars_and_borders_of_any_colour_change_nothing(across, down, colour):
    photo = picture(size=(90, 70))
    framed = ImageOps.expand(photo, (across[0], down[0], across[1], down[1]), colour)
    np.testing.assert_array_equal(VIEWS.cut(framed), VIEWS.cut(photo))


def test_a_plain_photo_gives_itself_and_its_centre_and_keeps_a_clear_sky():
    photo = picture(size=(80, 64))
    photo.paste("skyblue", (0, 0, 80, 12))
    whole, crop = VIEWS.cut(photo)
    np.testing.assert_array_equal(whole, photo.resize((32, 32), Image.Resampling.BICUBIC))
    np.testing.assert_array_equal(crop, photo.crop((24, 16, 56, 48)))


def test_a_small_picture_is_cropped_as_if_at_the_viewing_size_except_at_native():
    photo = picture(size=(80, 64))
    enlarged = photo.crop((32, 24, 48, 40)).resize((32, 32), Image.Resampling.BICUBIC)
    np.testing.assert_array_equal(ENLARGING.cut(photo)[1], enlarged)
    np.testing.assert_array_equal(ENLARGING.viewed_at(0).cut(photo), VIEWS.viewed_at(0).cut(photo))


def page():
    page = Image.new("RGB", (128, 64), "white")
    page.paste(corner := picture(size=(32, 32)), (96, 32))
    return page, corner


def test_the_crop_leaves_a_blank_centre():
    image, corner = page()
    np.testing.assert_array_equal(VIEWS.cut(image)[1], corner)


@pytest.mark.parametrize("size", [(1, 1), (3, 200), (40, 40)])
def test_flat_and_tiny_images_have_views(size):
    assert (VIEWS.cut(Image.new("RGB", size, (9, 9, 9))) == 9).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("views", "scale"), [(VIEWS, 1), (VIEWS, 5), (ENLARGING, 1), (VIEWS.viewed_at(0), 2)]
)
def test_traced_views_are_pillows_for_each_image_of_a_batch(views, scale):
    images = [page()[0], ImageOps.expand(picture(size=(108, 44)), 10), picture(1, (128, 64))]
    images = [image.resize((128 * scale, 64 * scale), Image.Resampling.NEAREST) for image in images]
    traced = jax.jit(lambda x: [view.pixels for view in views.views(ArrayImages(x, rounded=True))])
    found = np.stack(traced(np.stack(images).astype(np.float32)), axis=1)
    difference = np.abs(found - np.stack([views.cut(image) for image in images]))
    assert difference.mean() < 0.3 and np.quantile(difference, 0.99) <= 2


def test_native_crops_are_the_images_own_pixels_spread_over_it():
    photo = picture(size=(432, 232))
    _, *crops = VIEWS.viewed_at(0).cut(photo)
    corners = [(100, 50), (100, 150), (300, 50), (300, 150)]
    np.testing.assert_array_equal(crops, [photo.crop((x, y, x + 32, y + 32)) for x, y in corners])
    with pytest.raises(UserError, match="32 or more, or native"):
        VIEWS.viewed_at(16)
