"""Which frame of an animation is scored, and on which ground a transparent picture."""

import io

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageOps

from iqa_jax.images.formats import animation
from tests.helpers import encode
from tests.images.files import SMOOTH, faded, gap, logo, pixels

GREY = SMOOTH.convert("L")
OPTIONS = {"GIF": {}, "PNG": {}, "WEBP": {"lossless": True}, "AVIF": {"quality": 95, "speed": 10}}


@pytest.mark.parametrize("format", OPTIONS)
def test_a_fade_is_scored_at_its_full_picture(format):
    for shares, duration in [([0, 0.5, 1], [80, 80, 900]), ([0, 0.3, 0.6, 1, 0.4, 0], 50)]:
        assert (
            gap(faded(GREY, shares, format, duration=duration, **OPTIONS[format]), GREY).mean() < 1
        )


def test_a_fade_in_jpeg_xl():
    frames = np.stack([np.asarray(SMOOTH) // 4 * step for step in (0, 2, 3, 4, 2, 0)])
    assert gap(imagecodecs.jpegxl_encode(frames, lossless=True, effort=1), frames[3]).max() == 0


def test_the_first_frame_stays_unless_it_is_unlike_the_rest():
    def chosen(frames, duration):
        return pixels(encode(frames[0], save_all=True, append_images=frames[1:], duration=duration))

    flash, black = GREY.point(lambda level: 255 * (level > 128)), Image.new("L", GREY.size)
    livelier = ImageOps.mirror(GREY).point(lambda level: level * 1.05)
    for frames, duration in [
        ([GREY, livelier], 100),
        ([flash, GREY], [50, 2000]),
        ([black, flash, GREY], [50, 50, 2000]),
        ([black, GREY], [9000, 50]),
    ]:
        np.testing.assert_array_equal(chosen(frames, duration)[..., 0], GREY)


def test_a_fade_by_transparency():
    frames = [SMOOTH.convert("RGBA") for _ in range(3)]
    for frame, alpha in zip(frames, (0, 100, 255), strict=True):
        frame.putalpha(alpha)
    assert gap(encode(frames[0], save_all=True, append_images=frames[1:]), SMOOTH).max() == 0


@pytest.mark.parametrize(("limit", "value"), [("MOST_FRAMES", 3), ("MOST_PIXELS", 3 * 64 * 48)])
def test_the_search_is_bounded(limit, value, monkeypatch):
    monkeypatch.setattr(animation, limit, value)
    assert gap(faded(GREY, [0, 0.25, 0.5, 1], "GIF"), np.asarray(GREY) / 2).max() <= 1


def test_the_search_ends_at_damage_and_a_callers_frame_is_kept():
    data = faded(GREY, [0, 1, 0.5], "GIF")
    assert gap(data[:-200], GREY).max() == 0
    assert not pixels(Image.open(io.BytesIO(data))).any()


@pytest.mark.parametrize(
    ("colour", "ground"),
    [
        *(("black", 255), ("red", 255), ("silver", 255)),
        *(("white", 0), ("ivory", 0), ("yellow", 0), (["red", "white"], 0)),
        (["black", "white"], 128),
    ],
)
def test_the_ground_shows_the_content(colour, ground):
    wide = Image.new("RGBA", (1500, 1200))
    wide.paste(logo(colour), (700, 5))
    for image in (logo(colour), logo(colour).convert("LA"), logo(colour).quantize(), wide):
        page = Image.new("RGBA", image.size, (ground,) * 3)
        expected = Image.alpha_composite(page, image.convert("RGBA")).convert("RGB")
        assert gap(encode(image, compress_level=1), expected).max() == 0


def test_a_white_page_with_round_corners_and_an_empty_one_stay_on_white():
    page = Image.new("RGBA", (64, 48), "white")
    page.alpha_composite(logo("black"))
    page.paste((0, 0, 0, 0), (0, 0, 4, 4))
    assert (pixels(page)[0, 0] == 255).all()
    assert (pixels(Image.new("RGBA", (9, 9))) == 255).all()
