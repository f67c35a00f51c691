"""PNG's descriptions of colour in their order, and metadata that is large or broken."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_jxl  # noqa: F401  # lets Pillow write it
import pytest
from PIL import Image

from iqa_jax.images.decoding import ImageError, describe
from tests.helpers import encode
from tests.images.files import SMOOTH, gap, pixels, png_chunks

RGB = np.asarray(SMOOTH)
SRGB = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
ADOBE = (0.3127, 0.329, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06)
PRO_PHOTO = (0.3457, 0.3585, 0.7347, 0.2653, 0.1596, 0.8404, 0.0366, 0.0001)


def numbers(kind, *values):
    return kind + struct.pack(f">{len(values)}I", *(round(value * 100_000) for value in values))


def png(*chunks):
    return png_chunks(64, 48, 8, 2, b"".join(b"\0" + row.tobytes() for row in RGB), chunks)


def profile(power, points):
    return imagecodecs.cms_profile(
        "rgb", whitepoint=points[:2], primaries=points[2:], gamma=1 / power
    )


def embedded(profile):
    return b"iCCPname\0\0" + zlib.compress(profile)


@pytest.mark.parametrize(
    ("power", "points"),
    [(0.8, SRGB), (1, SRGB), (0.3, SRGB), (1 / 2.2, ADOBE), (1 / 1.8, PRO_PHOTO)],
)
def test_gamma_and_primaries_are_as_little_cms_has_them(power, points):
    target = imagecodecs.cms_profile("srgb")
    expected = (
        imagecodecs.cms_transform(
            RGB / 255, profile(power, points), target, colorspace="rgb", outcolorspace="rgb"
        ).clip(0, 1)
        * 255
    )
    data = png(numbers(b"gAMA", power), *[numbers(b"cHRM", *points)] * (points != SRGB))
    loaded = Image.open(io.BytesIO(data)).copy()
    assert gap(data, expected.round()).max() <= 1
    assert gap(loaded, expected.round()).max() <= 1
    assert gap(data, RGB).max() > 10


def test_a_grey_profile_applies_where_a_decoder_gives_rgb():
    grey = SMOOTH.convert("L")
    curve = imagecodecs.cms_profile("gray", whitepoint=SRGB[:2], gamma=1.8)
    expected = pixels(encode(grey, icc_profile=curve))
    assert gap(grey, expected).max() > 10
    assert gap(encode(grey, "WEBP", lossless=True, icc_profile=curve), expected).max() == 0
    assert gap(encode(SMOOTH, icc_profile=curve), SMOOTH).max() == 0


def test_about_srgb_and_nonsense_change_nothing():
    for chunks in (
        *([numbers(b"gAMA", power)] for power in (0.45455, 0.45, 0.4547, 0, 4000)),
        [numbers(b"gAMA", 0.45455), numbers(b"cHRM", 0.31269, 0.32899, 0.63999, *SRGB[3:])],
        *([numbers(b"cHRM", *points)] for points in ([0] * 8, [0.3] * 8, [0.9, 0.9, *SRGB[2:]])),
        [b"tEXtgamma\x000.8", b"tEXtchromaticity\0vivid"],
    ):
        assert gap(png(*chunks), RGB).max() == 0


def test_the_order_is_the_specifications():
    code, plain = b"cICP\1\x0d\0\1", b"sRGB\0"
    wide, gamma = embedded(profile(1 / 1.8, PRO_PHOTO)), numbers(b"gAMA", 0.8)
    for chunks in ([wide, code], [gamma, code], [gamma, numbers(b"cHRM", *ADOBE), plain]):
        assert gap(png(*chunks), RGB).max() == 0
    assert gap(png(gamma, plain, wide), pixels(png(wide))).max() == 0
    assert gap(png(wide), RGB).max() > 10


def test_long_text_and_profiles_are_read_and_bombs_are_not():
    text = zlib.compress(bytes(3 * 2**20))
    for chunk in (b"zTXtnote\0\0" + text, b"iTXtnote\0\1\0\0\0" + text):
        assert gap(png(chunk), RGB).max() == 0
    wide = profile(1 / 1.8, PRO_PHOTO)
    assert gap(png(embedded(wide + bytes(2**21))), pixels(png(embedded(wide)))).max() == 0
    bomb = zlib.compress(bytes(65 * 2**20), 1)
    for chunks in ([b"zTXtnote\0\0" + bomb], [b"iCCPx\0\0" + bomb], [b"zTXta\0\0" + text] * 22):
        with pytest.raises(ImageError, match="more than 64 MiB of text or profile"):
            pixels(png(*chunks))


@pytest.mark.filterwarnings("ignore:.*(EXIF|Truncated)")
@pytest.mark.parametrize("format", ["PNG", "WEBP", "JPEG", "HEIF", "JXL", "AVIF"])
def test_broken_exif_is_passed_over(format):
    exif = Image.Exif()
    exif[0x010F] = "A maker of cameras"
    whole = exif.tobytes()[6:]
    data = encode(SMOOTH, format, exif=exif.tobytes())
    assert whole in data
    for broken in (b"no directory here", whole[:4] + b"\x7f" * 4, whole[:8] + b"\xff\xff"):
        damaged = data.replace(whole, broken.ljust(len(whole), b"?"))
        if format == "PNG":
            damaged = png(b"eXIf" + broken)
        assert gap(damaged, pixels(data)).max() == 0
        assert describe(damaged)[:2] == (64, 48)


def test_exif_that_is_no_hexadecimal_text_is_passed_over():
    assert gap(png(b"tEXtRaw profile type exif\0\nexif\n4\nnot hex"), RGB).max() == 0


@pytest.mark.parametrize("size", [(1, 100_000_000), (100_000_000, 1), (2, 1_000_001)])
def test_an_endless_side_is_refused_from_the_header(size):
    with pytest.raises(ImageError, match="a side of more than 1,000,000 pixels"):
        pixels(png_chunks(*size, 8, 0))
