"""TIFF, camera RAW and JPEG XL, and files that end early."""

import contextlib
import io
import re
import struct
import sys

import numpy as np
import pillow_jxl  # noqa: F401  # lets Pillow write it
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageFile, ImageOps
from skimage import data as photos

from iqa_jax.images import limits
from iqa_jax.images.decoding import ImageError, decoded
from tests.helpers import encode, picture
from tests.images.files import SMOOTH, gap, linear, pixels, png_chunks, tiff

RGB, GREY = np.asarray(SMOOTH), np.asarray(SMOOTH.convert("L"))
END = b"\xff\xd9"
jpegs = st.builds(
    lambda size, mode, **options: encode(picture(size=size).convert(mode), "JPEG", **options),
    st.tuples(st.integers(33, 90), st.integers(33, 90)),
    st.sampled_from(["RGB", "L", "CMYK"]),
    progressive=st.booleans(),
    subsampling=st.integers(0, 2),
    restart_marker_rows=st.integers(0, 1),
    quality=st.integers(5, 100),
)


def scaled(array, bits):
    return np.rint(array * ((2**bits - 1) / 255)).astype(np.uint16)


def as_pillow_reads(data):
    return Image.open(io.BytesIO(data)).convert("RGB")


@given(jpegs)
def test_a_whole_jpeg_has_pillows_pixels_whatever_its_oddities(data):
    tables = data.index(b"\xff\xdb")
    padded, stray = data[:-2] + b"padding" * 3 + END, data[:tables] + b"ab" + data[tables:]
    for odd in (data, data + b"a film", data + data[:700], padded, stray):
        assert gap(odd, as_pillow_reads(data)).max() == 0


@given(jpegs, st.floats(0, 0.85))
def test_a_jpeg_that_was_cut_and_closed_is_refused(data, share):
    start = data.index(b"\xff\xda")
    with pytest.raises(ImageError, match="damaged"):
        pixels(data[: start + int(share * (len(data) - start))] + END)


def test_a_jpeg_that_was_cut_between_scans_is_refused():
    data = encode(picture(), "JPEG", progressive=True)
    scans = list(re.finditer(b"\xff\xda", data))
    assert len(scans) == 10
    for scan in scans[1:]:
        with pytest.raises(ImageError, match="ends early"):
            pixels(Image.open(io.BytesIO(data[: scan.start()] + END)))


def is_refused(data):
    try:
        with decoded(data, strict=True):
            return False
    except ImageError as error:
        assert "damaged" in str(error)
        return True


@pytest.mark.parametrize("restarts", [0, 2])
def test_most_jpegs_with_garbage_in_the_middle_are_refused_except_in_a_database(restarts):
    whole = encode(Image.fromarray(photos.coffee()), "JPEG", restart_marker_rows=restarts)
    rng, refused, shown = np.random.default_rng(0), [], 0
    for at in rng.integers(len(whole) // 5, len(whole) * 4 // 5, 30):
        broken = whole[:at] + rng.integers(0, 255, 300, np.uint8).tobytes() + whole[at + 300 :]
        refused.append(is_refused(broken))
        with contextlib.suppress(ImageError):
            shown += refused[-1] and pixels(broken).shape == (400, 600, 3)
    assert sum(refused) >= 20 and shown >= 5


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
def test_every_jpeg_with_a_zeroed_sector_is_refused(mode):
    whole = encode(Image.fromarray(photos.coffee()).convert(mode), "JPEG")
    for at in np.random.default_rng(0).integers(len(whole) // 5, len(whole) * 4 // 5, 30):
        assert is_refused(whole[:at] + bytes(512) + whole[at + 512 :])


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
def test_zeros_that_spell_a_flat_ground_or_follow_the_picture_are_no_hole(mode):
    page = Image.new("RGB", (1600, 800), "white")
    page.paste(picture(), (700, 400))
    flat = encode(page.convert(mode), "JPEG", optimize=True)
    assert bytes(64) in flat[flat.index(b"\xff\xda") :] and not is_refused(flat)
    assert not is_refused(encode(picture().convert(mode), "JPEG") + bytes(200) + b"a film")


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
@pytest.mark.parametrize("padding", [b"", b"\0" * 400, b"padding" * 9, b"\x12\x34\x56"])
def test_a_healthy_jpeg_with_a_seam_and_padding_is_scored(mode, padding):
    halves = np.concatenate([photos.coffee()[:192], 255 - photos.coffee()[192:]])
    whole = encode(Image.fromarray(halves).convert(mode), "JPEG")
    assert not is_refused(whole[:-2] + padding + END)


def test_a_grey_jpeg_is_not_taken_for_a_cut_one():
    assert (pixels(encode(Image.new("RGB", (40, 40), (128,) * 3), "JPEG")) == 128).all()


@pytest.mark.parametrize(
    "format",
    ["JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "AVIF", "HEIF", "JPEG2000", "JXL", "PPM"],
)
def test_half_a_file_is_refused(format):
    data = encode(picture(), format)
    assert pixels(data).shape == (48, 64, 3)
    for kept in (len(data) // 2, len(data) * 9 // 10):
        with pytest.raises(ImageError, match="damaged"):
            pixels(data[:kept])


@pytest.mark.parametrize("format", ["JPEG", "PNG"])
def test_also_where_the_program_lets_pillow_load_it(format, monkeypatch):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    with pytest.raises(ImageError, match="ends early"):
        pixels(encode(SMOOTH, format)[:-300])


@given(st.integers(1, 20), st.integers(2, 20), st.booleans(), st.sampled_from([0, 91]))
def test_a_png_that_lacks_its_last_row_is_refused(width, height, interlaced, level):
    grey = np.full((height, width), level, np.uint8)
    seven = [grey[::8, ::8], grey[::8, 4::8], grey[4::8, ::4], grey[::4, 2::4], grey[2::4, ::2]]
    passes = [*seven, grey[::2, 1::2], grey[1::2]] if interlaced else [grey]
    rows = [b"\0" + row.tobytes() for part in passes if part.size for row in part]
    whole, short = (
        png_chunks(width, height, 8, 0, b"".join(kept), interlaced=interlaced)
        for kept in (rows, rows[:-1])
    )
    assert gap(whole, grey).max() == 0
    with pytest.raises(ImageError, match="damaged"):
        pixels(short)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA"])
def test_pngs_have_pillows_pixels(mode):
    still = encode(picture().convert(mode))
    moving = encode(picture().convert(mode), save_all=True, append_images=[SMOOTH.convert(mode)])
    for data in (still, moving):
        assert gap(data, as_pillow_reads(data)).max() == 0


def twelve_bits(grey):
    """tifffile does not pack samples."""
    values = scaled(grey, 12).astype(">u2")
    bits = np.unpackbits(values.view(np.uint8).reshape(*grey.shape, 2), axis=-1)[..., 4:]
    body = np.packbits(bits).tobytes()
    tags = {256: 64, 257: 48, 258: 12, 259: 1, 262: 1, 273: 8, 277: 1, 278: 48, 279: len(body)}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    return b"II*\0" + struct.pack("<I", 8 + len(body)) + body + b"\x09\0" + entries + bytes(4)


GREYS = {
    "12 bits": twelve_bits(GREY),
    "12 bits in 16": tiff(scaled(GREY, 12), extratags=[(281, "H", 1, 4095)]),
    "white is zero": tiff(65535 - scaled(GREY, 16), photometric="miniswhite"),
    "white is zero, MM": tiff(65535 - scaled(GREY, 16), photometric="miniswhite", byteorder=">"),
    "white is zero, float": tiff(1 - GREY / np.float32(255), photometric="miniswhite"),
    "signed": tiff(scaled(GREY, 15).astype(np.int16)),
    "double": tiff(GREY / 255),
}
COLOURS = {
    "float": tiff(RGB / np.float32(255), photometric="rgb"),
    "half, big": tiff((RGB / 255).astype(np.float16), photometric="rgb", bigtiff=True),
    "float, LZW": tiff(RGB / np.float32(255), photometric="rgb", compression="lzw", predictor=3),
    "planes": tiff(np.moveaxis(scaled(RGB, 16), -1, 0), photometric="rgb", planarconfig=2),
    "32 bits": tiff(RGB.astype(np.uint32) * 0x01010101, photometric="rgb"),
    "turned": tiff(RGB[::-1, ::-1] / 255, photometric="rgb", extratags=[(274, "H", 1, 3)]),
}


@pytest.mark.parametrize("kind", GREYS | COLOURS)
def test_tiff_samples(kind):
    assert gap((GREYS | COLOURS)[kind], GREY if kind in GREYS else RGB).max() == 0


def test_tiff_floats_with_alpha_or_out_of_range():
    half = np.dstack([RGB / 510, np.full((48, 64), 0.5)])
    assert gap(tiff(half, photometric="rgb", extrasamples=[1]), RGB / 2 + 128).max() <= 2
    assert pixels(tiff(np.array([[-0.1, 1.1]], np.float32)))[0, :, 0].tolist() == [0, 255]
    with pytest.raises(ImageError, match=r"float samples span 0\.\.255, but black to white is"):
        pixels(tiff(np.array([[0, 255]], np.float32)))


@pytest.mark.parametrize("options", [{"subifds": 1}, {}, {"bigtiff": True}])
def test_of_a_tiff_with_a_thumbnail_the_main_picture_counts(options):
    file = io.BytesIO()
    with tifffile.TiffWriter(file, bigtiff=options.get("bigtiff", False)) as writer:
        writer.write(RGB[::4, ::4], subfiletype=1, subifds=options.get("subifds"))
        writer.write(RGB, compression="zlib")
    assert gap(file, RGB).max() == 0


def test_of_other_files_the_first_or_primary_picture_counts(tmp_path):
    other = {"save_all": True, "append_images": [picture(size=(80, 60))], "quality": 95}
    SMOOTH.save(tmp_path / "phone.jpg", "MPO", **other)
    assert gap(tmp_path / "phone.jpg", SMOOTH).mean() < 6
    assert pixels(encode(SMOOTH, "HEIF", primary_index=1, **other)).shape == (60, 80, 3)


def dng(photo):
    """As cameras write it: a thumbnail, and the sensor's data in a directory below it."""
    rows, columns = np.indices(photo.size[::-1])
    bayer = np.rint(linear(photo)[rows, columns, rows % 2 + columns % 2] * 65535).astype(np.uint16)
    from_xyz = (32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570)
    about = [(50706, "B", 4, (1, 4, 0, 0)), (50708, "s", 0, "Camera"), (274, "H", 1, 3)]
    about += [(50721, "2i", 9, [n for value in from_xyz for n in (value, 10000)])]
    about += [(50728, "2I", 3, (1, 1) * 3), (50778, "H", 1, 21)]
    pattern = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50717, "I", 1, 65535)]
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        writer.write(RGB[:8, :8], subfiletype=1, subifds=1, extratags=about, metadata=None)
        writer.write(bayer, photometric=32803, extratags=pattern, metadata=None)
    return file.getvalue()


def test_raw_is_developed():
    photo = ImageOps.expand(SMOOTH.resize((192, 144)), 8, "white")
    assert gap(dng(photo), photo.rotate(180)).mean() < 3
    with pytest.raises(ImageError, match="ends early"):
        pixels(dng(photo)[:-999])


@pytest.mark.parametrize("container", [False, True])
def test_jpeg_xl(container):
    data = encode(SMOOTH, "JXL", lossless=True, use_container=container)
    assert gap(data, SMOOTH).max() == 0


@pytest.mark.parametrize(
    ("module", "data", "extra"),
    [
        ("rawpy", dng(SMOOTH), "raw"),
        ("rawpy", b"II*\0\x10\0\0\0CR\x02\0", "raw"),
        ("rawpy", b"\0\0\0\x18ftypcrx ", "raw"),
        ("pillow_jxl", encode(SMOOTH, "JXL"), "jxl"),
    ],
    ids=["DNG", "CR2", "CR3", "JXL"],
)
def test_without_its_extra_the_error_names_it(module, data, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImageError, match=re.escape(f"pip install '.[{extra}]'")):
        pixels(data)


@pytest.mark.parametrize("size", [(64, 48), (72, 40), (601, 33), (33, 601), (90, 60)])
def test_the_size_is_refused_from_the_header(size, monkeypatch):
    image = picture(size=size)
    files = [encode(image, "JXL", effort=1, use_container=boxed)[:80] for boxed in (False, True)]
    files += [dng(image), tiff(np.asarray(image) / 255, photometric="rgb")[:-999]]
    monkeypatch.setattr(limits, "MAX_PIXELS", 2000)
    for data in files:
        with pytest.raises(ImageError, match=f"{size[0]}x{size[1]} is more than"):
            pixels(data)
