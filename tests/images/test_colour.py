"""Colour by code points. Each test encodes a picture by the standard's forward formulas."""

import io
import struct

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageCms

from iqa_jax.images.decoding import ImageError
from tests.helpers import FIXTURES, encode
from tests.images.files import SMOOTH, gap, linear, pixels, png_chunks, srgb, tiff

# From sRGB's primaries: ITU-R BT.2087, and SMPTE EG 432-1.
BT2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])
P3 = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
SRGB_PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pq(light):
    y = (light * 0.0203) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * y) / (1 + 18.6875 * y)) ** 78.84375


def hlg(light):
    shown = light * 0.203
    scene = shown * (shown @ [0.2627, 0.678, 0.0593] + 1e-12)[..., None] ** (-1 / 6)
    upper = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), upper)


DIM = Image.eval(SMOOTH, lambda level: level * 7 // 8)  # so that nothing needs tone mapping
SIGNALS = {
    (9, 16): pq(linear(DIM) @ BT2020.T),
    (9, 18): hlg(linear(DIM) @ BT2020.T),
    (9, 14): srgb(linear(DIM) @ BT2020.T),
    (12, 13): srgb(linear(DIM) @ P3.T),
    (1, 8): linear(DIM),
}


def deep(signal):
    return np.rint(signal * 65535).astype(np.uint16)


def eight_bits(signal):
    return Image.fromarray(np.rint(signal * 255).astype(np.uint8))


def png(signal, code, full_range=1, extra=()):
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in deep(signal))
    kind = {1: 0, 3: 2, 4: 6}[np.atleast_3d(signal).shape[-1]]
    chunks = [b"cICP" + bytes([*code, 0, full_range]), *extra]
    return png_chunks(*signal.shape[1::-1], 16, kind, rows, chunks)


@pytest.mark.parametrize("code", SIGNALS)
def test_png(code):
    data = png(SIGNALS[code], code)
    assert gap(data, DIM).max() <= 1
    assert gap(Image.open(io.BytesIO(data)), DIM).max() <= 1
    assert gap(png((16 + 219 * SIGNALS[code]) * 256 / 65535, code, full_range=0), DIM).max() <= 1


@pytest.mark.parametrize("code", [(9, 16), (9, 18), (12, 13)])
def test_heic_and_avif(code):
    heic = io.BytesIO()
    pillow_heif.from_bytes("RGB;16", DIM.size, deep(SIGNALS[code]).tobytes()).save(
        heic, quality=-1, chroma=444, color_primaries=code[0], transfer_characteristics=code[1]
    )
    assert gap(heic, DIM).mean() < 0.5
    assert gap(Image.open(heic), DIM).mean() < 2  # which has 8 bits
    avif = encode(eight_bits(SIGNALS[code]), "AVIF", quality=100, subsampling="4:4:4", speed=10)
    start = avif.index(b"nclx") + 4
    tagged = avif[:start] + struct.pack(">HH", *code) + avif[start + 4 :]
    assert gap(tagged, DIM).mean() < min(3, gap(avif, DIM).mean() / 2)


def test_jpeg_xl():
    """The file is `cjxl -d 0` of a PNG of these 8 by 8 pixels in PQ."""
    assert gap(FIXTURES / "pq.jxl", np.asarray(DIM)[:8, :8]).mean() < 2


def test_highlights_are_compressed_and_shadows_stay():
    light = np.array([[0.05, 0.2, 0.5, 1, 2, 3, 1000 / 203]])
    (levels,) = pixels(png(pq(light), (9, 16)))[..., 0].astype(int)
    assert list(levels[:4]) == [*np.rint(255 * srgb(light[0, :3])), 225]
    assert (np.diff(levels) > 0).all()
    assert levels[-1] == 255
    red = pixels(png(pq(np.array([[[4.0, 1.0, 1.0]]])), (1, 16)))
    assert red.tolist() == [[[255, 137, 137]]]  # still four to one


def test_alpha_and_orientation_survive():
    exif = Image.Exif()
    exif[0x0112] = 3
    signal = np.dstack([SIGNALS[9, 16], np.indices((48, 64))[0] < 24])
    expected = np.array(DIM)
    expected[24:] = 255
    data = png(signal, (9, 16), extra=[b"eXIf" + exif.tobytes()[6:]])
    assert gap(data, expected[::-1, ::-1]).max() <= 1


def test_an_unknown_code_is_refused():
    with pytest.raises(ImageError, match="transfer 9"):
        pixels(png(linear(DIM), (1, 9)))


def test_floats_in_linear_light_keep_their_shadows():
    curve = b"para" + bytes(4) + b"\0\3\0\0"
    start = SRGB_PROFILE.index(curve) + 8
    profile = SRGB_PROFILE[:start] + struct.pack(">HHI", 0, 0, 65536) + SRGB_PROFILE[start + 8 :]
    data = tiff(linear(SMOOTH).astype(np.float32), photometric="rgb", iccprofile=profile)
    assert gap(data, SMOOTH).max() == 0
