import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from iqa_jax.images.decoding import ImageError, decoded, pixel_digest
from iqa_jax.images.preprocessing import Preprocessing
from tests.helpers import encode, picture
from tests.images.files import pixels, png_chunks


def test_every_lossless_form_is_the_same_picture(tmp_path):
    image = picture().quantize(64).convert("RGB")
    array = np.asarray(image)
    deep = b"".join(b"\0" + (row.astype(">u2") * 257).astype(">u2").tobytes() for row in array)
    (tmp_path / "wrong.jpg").write_bytes(encode(image))
    forms = [
        *(encode(image, format) for format in ("PNG", "BMP", "TIFF", "GIF", "PPM")),
        encode(image, "WEBP", lossless=True),
        encode(image.quantize(64)),
        encode(image.convert("RGBA")),
        encode(image.convert("CMYK"), "TIFF"),
        encode(
            image, icc_profile=ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
        ),
        png_chunks(64, 48, 16, 2, deep),
        tmp_path / "wrong.jpg",
        str(tmp_path / "wrong.jpg"),
        image,
        array,
        array / 255,
        array.astype(np.uint16) * 257,
        array.astype(np.int64),
    ]
    for form in forms:
        with decoded(form) as found:
            np.testing.assert_array_equal(found, array)
            assert pixel_digest(found) == pixel_digest(image)


@pytest.mark.parametrize("format", ["JPEG", "WEBP", "AVIF", "HEIF"])
def test_lossy_formats(format):
    image = picture().resize((8, 6)).resize((128, 96), Image.Resampling.BICUBIC)
    assert np.abs(pixels(encode(image, format, quality=95)) - np.asarray(image, int)).mean() < 3


@pytest.mark.parametrize("format", ["PNG", "TIFF"])
def test_sixteen_bit_grey_is_scaled(format):
    ramp = np.arange(256, dtype=np.uint16).reshape(16, 16)
    np.testing.assert_array_equal(pixels(encode(Image.fromarray(ramp * 257), format))[..., 1], ramp)


@pytest.mark.parametrize("format", ["PNG", "JPEG", "TIFF", "WEBP", "HEIF", "AVIF"])
@pytest.mark.parametrize("orientation", [2, 3, 5, 6, 8])
def test_orientation_is_applied_once(format, orientation):
    image = picture().resize((8, 6)).resize((64, 48), Image.Resampling.BICUBIC)
    exif = image.getexif()
    exif[0x0112] = orientation
    upright = np.asarray(ImageOps.exif_transpose(image), int)
    data = (
        encode(image, format, exif=exif.tobytes(), quality=95)
        if format != "TIFF"
        else encode(image, format, exif=exif)
    )
    for source in (data, Image.open(io.BytesIO(data))):
        with decoded(source) as once:
            assert np.abs(pixels(once) - upright).mean() < 5


def test_a_profile_is_converted_to_srgb():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"tmp_").replace(b"bXYZ", b"rXYZ").replace(b"tmp_", b"bXYZ")
    found = pixels(encode(picture(), icc_profile=swapped))
    assert np.abs(found - np.asarray(picture(), int)[..., ::-1]).max() <= 1


def test_transparency_shows_white():
    np.testing.assert_array_equal(
        pixels(np.array([[[9, 9, 9, 0], [0, 0, 0, 128]]], np.uint8))[0, :, 0], [255, 127]
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.full((4, 4, 3), 1.5), r"0\.\.1"),
        (np.full((4, 4, 3), np.nan), "NaN"),
        (np.full((4, 4, 3), 300), r"0\.\.255"),
        (np.zeros((3, 40, 40)), "channels come first"),
        (np.zeros(40, np.uint8), "as bytes"),
        (np.zeros((4, 4), complex), "real numbers"),
        (object(), "object is not an image"),
        (b"", "not an image"),
        (encode(picture(), "JPEG")[:-300], "damaged"),
        (encode(picture())[:-300], "damaged"),
        (png_chunks(17_000, 16_000, 8, 2), "256 megapixels"),
        (png_chunks(90_000, 90_000, 8, 2), "256 megapixels"),
        ("no/such.png", "no such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(source, message):
    with pytest.raises(ImageError, match=message):
        pixels(source)


def test_the_callers_image_is_left_alone():
    image = picture().convert("RGBA")
    pixels(image)
    assert image.mode == "RGBA"
    assert image.getpixel((0, 0))[3] == 255


def test_the_centre_crop_is_not_resized():
    views = Preprocessing(size=32, crops=1)(picture())
    np.testing.assert_array_equal(views[1], np.asarray(picture())[8:40, 16:48])


@given(st.integers(1, 150), st.integers(1, 150), st.sampled_from([-1, 1, 5, 9]))
def test_any_size_gives_whole_views(width, height, crops):
    cut = Preprocessing(size=32, crops=crops, train_crops=2, viewing_size=64)
    views = cut(Image.new("RGB", (width, height), (10, 20, 30)))
    assert views.shape[1:] == (32, 32, 3)
    assert len(views) == 1 + crops or crops < 0
    assert (views == (10, 20, 30)).all()  # nothing is padded
