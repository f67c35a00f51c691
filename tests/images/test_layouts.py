"""Each format at each depth and channel layout, against the samples that a second decoder finds.

imagecodecs brings its own builds of the reference libraries. Where the product uses it too, a
lossless file must still give back the samples that went in.
"""

import io
import itertools
import re
import struct
import sys

import imagecodecs as codecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image

from iqa_jax.images.decoding import ImageError, describe
from tests.helpers import encode
from tests.images.files import SMOOTH, gap, linear, pixels, png_chunks, srgb, tiff

SIGNAL = np.dstack([np.asarray(SMOOTH) / 255, np.tile(np.linspace(1, 0.3, 64), (48, 1))])
SIGNAL[:4, :4, :3], SIGNAL[-4:, :4, :3] = 1, 0  # white and black are what wraps round
CHANNELS = {1: [0], 2: [0, 3], 3: [0, 1, 2], 4: [0, 1, 2, 3]}
FLOATS = ("f2", "f4")


def samples(channels, depth, signal=SIGNAL):
    signal = signal[..., CHANNELS[channels]]
    if not isinstance(depth, str):
        signal, depth = np.rint(signal * (2**depth - 1)), np.min_scalar_type(2**depth - 1)
    return np.ascontiguousarray(signal.astype(depth).squeeze())


def on_white(stored, depth, curve=lambda signal: signal):
    signal = np.atleast_3d(stored).astype(float) / (1 if isinstance(depth, str) else 2**depth - 1)
    has_alpha = signal.shape[-1] in (2, 4)
    alpha = signal[..., -1:] if has_alpha else 1
    return np.rint(255 * (curve(signal[..., : signal.shape[-1] - has_alpha]) * alpha + 1 - alpha))


def bits(depth):
    return {} if isinstance(depth, str) else {"bitspersample": depth}


def as_tiff(array, planes=False, **options):
    channels = np.atleast_3d(array).shape[-1]
    if planes and channels > 1:
        array, options = np.moveaxis(array, -1, 0), options | {"planarconfig": 2}
    space, alpha = "rgb" if channels > 2 else "minisblack", [2] * (channels % 2 == 0)
    return tiff(array, photometric=space, extrasamples=alpha or None, **options)


def from_tiff(data):
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        array = file.pages.first.asarray()
        return np.moveaxis(array, 0, -1) if file.pages.first.axes[0] == "S" else array


def as_heic(array, depth, **options):
    mode = ["L", "LA", "RGB", "RGBA"][np.atleast_3d(array).shape[-1] - 1]
    file = io.BytesIO()
    picture = pillow_heif.from_bytes(mode + f";{depth}" * (depth > 8), (64, 48), array.tobytes())
    picture.save(file, quality=-1, chroma=444, enc_params={"preset": "ultrafast"}, **options)
    return file.getvalue()


def as_ppm(array, depth):
    header = b"P%d 64 48 %d\n" % (3 + array.ndim, 2**depth - 1)
    return header + array.astype(">u2" if depth > 8 else "u1").tobytes()


def as_jpeg2000(array, depth, codecformat="jp2"):
    return codecs.jpeg2k_encode(array, reversible=True, codecformat=codecformat, **bits(depth))


def with_profile(jp2, profile):
    start, box = jp2.index(b"jp2h") - 4, jp2.index(b"colr") - 4
    size = struct.pack(">I", int.from_bytes(jp2[start : start + 4]) + len(profile) - 4)
    new = struct.pack(">I4sB2x", 11 + len(profile), b"colr", 2) + profile
    return jp2[:start] + size + jp2[start + 4 : box] + new + jp2[box + 15 :]


ALL = (1, 2, 3, 4)
FORMATS = {  # depths, channels, encoder, second decoder
    "PNG": ((8, 16), ALL, lambda array, _: codecs.png_encode(array), codecs.png_decode),
    "JP2": ((1, 4, 8, 10, 12, 16, 20), ALL, as_jpeg2000, codecs.jpeg2k_decode),
    "J2K": ((8, 12), ALL, lambda *given: as_jpeg2000(*given, "j2k"), codecs.jpeg2k_decode),
    "AVIF": (
        (8, 10, 12),
        ALL,
        lambda array, depth: codecs.avif_encode(array, 100, speed=10, numthreads=1, **bits(depth)),
        codecs.avif_decode,
    ),
    "HEIC": ((8, 10, 12), ALL, as_heic, None),
    "WebP": ((8,), (3, 4), lambda a, _: codecs.webp_encode(a, lossless=True), codecs.webp_decode),
    "BMP": ((8,), (1, 3, 4), lambda array, _: codecs.bmp_encode(array), None),
    "PPM": ((4, 8, 10, 16), (1, 3), as_ppm, None),
    "JPEG": ((8,), (1, 3), lambda array, _: codecs.jpeg8_encode(array, 90), codecs.jpeg8_decode),
    "TIFF, packed": ((1, 2, 4, 10, 12, 14), ALL, lambda a, d: as_tiff(a, **bits(d)), from_tiff),
    "TIFF, WebP": ((8,), (3, 4), lambda array, _: as_tiff(array, compression="webp"), from_tiff),
}


@pytest.mark.parametrize("name", FORMATS)
def test_depths_and_layouts(name):
    depths, layouts, encoder, decoder = FORMATS[name]
    for depth, channels in itertools.product(depths, layouts):
        stored = samples(channels, depth)
        data = encoder(stored, depth)
        expected = on_white(decoder(data) if decoder else stored, depth)
        assert gap(data, expected).max() <= 2, (depth, channels)
        assert describe(data)[:2] == (64, 48)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
def test_tiff(order, compression):
    options = {"byteorder": order, "compression": compression, "predictor": compression == "lzw"}
    for depth, channels, planes in itertools.product((8, 16, 32, *FLOATS, "f8"), ALL, (0, 1)):
        data = as_tiff(samples(channels, depth), planes, **options)
        assert gap(data, on_white(from_tiff(data), depth)).max() <= 2, (depth, channels, planes)
    signed = samples(1, 15).astype(np.int16)
    assert gap(as_tiff(signed, **options), on_white(signed, 15)).max() <= 1


@pytest.mark.parametrize("channels", ALL)
def test_a_tiffs_max_sample_value(channels):
    def declaring(stored, depth, **options):
        tag = (281, "H", channels, (2**depth - 1,) * channels)
        return as_tiff(stored, extratags=[tag], **options)

    for depth, options in itertools.product(range(8, 17), [{}, {"compression": "lzw"}]):
        stored = samples(channels, depth).astype(np.uint16)
        assert gap(declaring(stored, depth, **options), on_white(stored, depth)).max() <= 2
    full = samples(channels, 16)
    assert gap(declaring(full, 12), on_white(full, 16)).max() <= 2  # the samples belie the tag


@pytest.mark.filterwarnings("ignore:Pillow doesn.t support 16 bit floats")
@pytest.mark.parametrize("depth", [8, 10, 12, 16, *FLOATS])
def test_jpeg_xl(depth):
    """This encoder marks all but 8 bits as linear light."""
    curve, signal = (
        (srgb, linear(SIGNAL * 255)) if depth != 8 else (lambda signal: signal, SIGNAL.copy())
    )
    signal[..., 3] = SIGNAL[..., 3]
    for channels, options in itertools.product(ALL, [{"lossless": True}, {"distance": 1}]):
        data = codecs.jpegxl_encode(
            samples(channels, depth, signal), effort=1, **options, **bits(depth)
        )
        expected = on_white(codecs.jpegxl_decode(data).clip(0), depth, curve).clip(0, 255)
        assert gap(data, expected).max() <= 2, (channels, options)
        assert "distance" in options or gap(data, on_white(samples(channels, 16), 16)).max() <= 3


@pytest.mark.parametrize("channels", ALL)
def test_linear_light_keeps_its_shadows(channels):
    dark = SIGNAL * (0.2, 0.2, 0.2, 1)
    light = np.dstack([linear(dark[..., :3] * 255), dark[..., 3]])
    stored, expected = samples(channels, 16, light), on_white(samples(channels, 16, dark), 16)
    corners = {"primaries": [0.64, 0.33, 0.3, 0.6, 0.15, 0.06]} if channels > 2 else {}
    space = "rgb" if corners else "gray"
    profile = codecs.cms_profile(space, whitepoint=[0.3127, 0.329], gamma=1.0, **corners)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in stored)
    kind = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    chunks = [b"iCCPx\0\0" + codecs.zlib_encode(profile), b"gAMA" + struct.pack(">I", 100_000)]
    files = [png_chunks(64, 48, 16, kind, rows, [chunk]) for chunk in [*chunks, b"cICP\1\10\0\1"]]
    files += [as_tiff(stored, iccprofile=profile), with_profile(as_jpeg2000(stored, 16), profile)]
    files += [as_heic(samples(channels, 12, light), 12, icc_profile=profile)]
    for index, data in enumerate(files):
        assert gap(data, expected).max() <= 2, index  # through 8 bits it would be 6 or more


def test_jpeg_2000_with_a_profile_inks_or_a_sign():
    profile = codecs.cms_profile("srgb")
    swapped = profile.replace(b"rXYZ", b"tmp_").replace(b"bXYZ", b"rXYZ").replace(b"tmp_", b"bXYZ")
    for depth in (8, 16):
        stored = samples(3, depth)
        expected = on_white(stored, depth)
        assert (
            gap(with_profile(as_jpeg2000(stored, depth), swapped), expected[..., ::-1]).max() <= 2
        )
        signed = (stored.astype(int) - 2 ** (depth - 1)).astype(f"i{depth // 8}")
        assert gap(as_jpeg2000(signed, depth, "j2k"), expected).max() <= 1
        inks = as_jpeg2000(np.dstack([~stored, 0 * stored[..., 0]]), depth)
        start = inks.index(b"colr") + 7
        assert gap(inks[:start] + struct.pack(">I", 12) + inks[start + 4 :], expected).max() <= 1


@pytest.mark.parametrize(("depth", "channels"), [(2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)])
def test_a_pngs_one_transparent_colour(depth, channels):
    stored = samples(channels, depth)
    key = b"tRNS" + np.array(stored[20, 20], ">u2").tobytes()
    lines = np.unpackbits(stored.astype(">u2").view(np.uint8).reshape(48, -1, 2), axis=-1)
    rows = b"".join(b"\0" + np.packbits(line[:, 16 - depth :]).tobytes() for line in lines)
    data = png_chunks(64, 48, depth, channels - 1, rows, [key])
    assert gap(data, on_white(codecs.png_decode(data), max(depth, 8))).max() <= 1
    assert (pixels(data)[20, 20] == 255).all()


def test_what_is_not_supported_says_so(monkeypatch):
    with pytest.raises(ImageError, match="a JPEG of 12 bits is not supported"):
        pixels(codecs.jpeg8_encode(samples(3, 12), bitspersample=12))
    files = {
        "jpeg2000": as_jpeg2000(samples(3, 12), 12),
        "jxl": codecs.jpegxl_encode(samples(2, 16)),
    }
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    for extra, data in files.items():
        with pytest.raises(ImageError, match=re.escape(f"pip install '.[{extra}]'")):
            pixels(data)


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
def test_a_description_is_upright(format):
    exif = Image.Exif()
    exif[0x0112] = 6
    assert describe(encode(SMOOTH, format, exif=exif)) == (48, 64, format)
