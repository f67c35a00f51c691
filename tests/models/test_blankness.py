import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageFilter
from skimage import data

from benchmarks import junk
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.models.blankness import blankness

VIEWS = Preprocessing(size=224, crops=1, viewing_size=512, trim=True, enlarge=True)
COLOURS = st.tuples(*[st.integers(0, 255)] * 3)


def of(picture):
    return jax.jit(blankness)(VIEWS.pixels(picture)).min()


@given(COLOURS, COLOURS, st.sampled_from([0, 2, 12]), st.booleans())
def test_any_ramp_with_any_noise_is_blank(start, end, noise, upright):
    pixels = np.random.default_rng(0).normal(np.linspace(start, end, 600), noise, (512, 600, 3))
    pixels = pixels.round().clip(0, 255).astype(np.uint8)
    assert of(pixels.swapaxes(0, 1) if upright else pixels) > 0.9


def test_sparse_pictures_are_not_blank():
    assert max(map(of, junk.sparse([Image.fromarray(data.coffee())]))) == 0


@pytest.mark.parametrize("photo", [data.coffee, data.rocket, data.hubble_deep_field])
def test_nor_is_a_photo_that_is_badly_blurred_or_dark(photo):
    photo = Image.fromarray(photo())
    assert of(photo.filter(ImageFilter.GaussianBlur(10))) == of(photo.point(lambda x: x // 6)) == 0


def test_nor_are_two_colours_of_one_brightness():
    flag = Image.new("RGB", (600, 400), (200, 0, 0))
    flag.paste((0, 200, 0), (0, 0, 250, 400))
    assert of(flag) == 0


@pytest.mark.parametrize("grey", [0.0, 0.5, 1.0])
def test_the_gradient_of_a_flat_frame_is_finite(grey):
    slope = jax.grad(lambda x: blankness(x).sum())(np.full((1, 20, 30, 3), grey, np.float32))
    assert np.isfinite(slope).all()
