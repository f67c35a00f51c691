"""TIFF: find the main picture, and read the kinds of sample that Pillow gets wrong or refuses."""

import contextlib
import io
import itertools
import logging
import struct
from pathlib import PurePath
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from iqa_jax.images import colour
from iqa_jax.images.formats import raw
from iqa_jax.images.formats.base import content
from iqa_jax.images.limits import ENDS_EARLY, ImageError, check_size, needed
from iqa_jax.images.reading import Reading

_Tag = ExifTags.Base
_WHITE_IS_ZERO, _GREY, _RGB = 0, 1, 2
_SENSOR_DATA = (32803, 34892)  # photometric interpretations: a colour filter array, linear RAW
_RAW_COMPRESSIONS = (32767, 32769, 32770, 32772, 34713, 65000, 65535)  # camera makers' own
_WEBP = 50001
_MOST_PAGES = 16  # looked at for the main picture
_OVERSHOOT = 0.25  # resizing and sharpening leave floats somewhat outside 0..1

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # a row's error says it once


def read(file: IO[bytes], reading: Reading) -> Image.Image:
    import tifffile

    with tifffile.TiffFile(file, name="image", is_lsm=False, is_scanimage=False) as tiff:
        if not tiff.pages:
            raise ImageError(ENDS_EARLY)
        thumbnail_first = tiff.pages.first.is_reduced
        pages: list[Any] = list(itertools.islice(tiff.pages, _MOST_PAGES if thumbnail_first else 1))
        pages += [sub for page in pages for sub in itertools.islice(page.pages or (), _MOST_PAGES)]
        largest = max(pages, key=lambda page: page.imagewidth * page.imagelength)
        main = largest if thumbnail_first else pages[0]
        suffix = PurePath(str(getattr(file, "name", ""))).suffix.lower()
        if suffix in raw.SUFFIXES or any(map(_is_raw, pages)):
            check_size(largest.imagewidth or 1, largest.imagelength or 1)
            _check_whole(largest, tiff.filehandle.size)
            return raw.read(file, reading)
        reading.admit(main.imagewidth, main.imagelength)
        _check_whole(main, tiff.filehandle.size)
        if main is not pages[0]:
            file = _starting_at(main, file)
        if not _pillow_errs(main, reading):
            with contextlib.suppress(UnidentifiedImageError):
                image = Image.open(file, formats=["TIFF"])
                image.load()
                if not _overflows(image, main):
                    return image
        return _read_samples(main, reading)


def as_meant(image: Image.Image, reading: Reading) -> Image.Image:
    """Pillow hands on deep grey samples as they are stored, whatever their tags say."""
    tags = getattr(image, "tag_v2", None)
    if tags is None or not image.mode.startswith(("I", "F")):
        return image
    bits, signed = tags[_Tag.BitsPerSample][0], tags.get(_Tag.SampleFormat, (1,))[0] == 2
    if image.mode == "I" and bits == 32:
        return image
    samples = np.asarray(image)
    white = _white(samples, bits - signed, tags.get(_Tag.MaxSampleValue), reading)
    inverted = tags.get(_Tag.PhotometricInterpretation) == _WHITE_IS_ZERO
    return _picture(samples, white, inverted, image.info.get("icc_profile"), reading)


def _pillow_errs(page: Any, reading: Reading) -> bool:
    """Whether it would give wrong pixels, or fail on a file that it takes for its own."""
    planes, bits = page.planarconfig == 2 and page.samplesperpixel > 1, page.bitspersample
    if (planes and bits > 8) or page.compression == _WEBP:  # it reads planes as if of 8 bits
        return True
    big_endian = page.parent.byteorder == ">" and page.compression != 1
    swapped_twice = big_endian and (page.sampleformat, bits) in ((2, 16), (3, 32))
    low_bytes_matter = (page.photometric, bits, page.sampleformat) == (_RGB, 16, 1) and (
        _declared(page.tags.valueof(_Tag.MaxSampleValue)) or colour.is_linear(page.iccprofile)
    )
    grey_planes = planes and page.samplesperpixel == 2
    return bool(swapped_twice or low_bytes_matter or grey_planes) and reading.corrects()


def _overflows(image: Image.Image, page: Any) -> bool:
    """Unsigned grey of 32 bits may hold 16-bit values, or use its whole range."""
    if image.mode != "I" or page.sampleformat != 1:
        return False
    return bool(np.asarray(image).view(np.uint32).max() > 65535)


def _is_raw(page: Any) -> bool:
    tagged = _Tag.DNGVersion in page.tags or _Tag.CFARepeatPatternDim in page.tags
    return tagged or page.photometric in _SENSOR_DATA or page.compression in _RAW_COMPRESSIONS


def _check_whole(page: Any, size: int) -> None:
    """Where RAW or JPEG data runs out, its decoder makes up the rest."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if (page.compression != 1 or _is_raw(page)) and max(ends, default=0) > size:
        raise ImageError(ENDS_EARLY)


def _starting_at(page: Any, file: IO[bytes]) -> IO[bytes]:
    """A copy whose header points at `page`."""
    copy, layout = io.BytesIO(content(file)), page.parent.tiff
    copy.seek(layout.offsetsize)
    copy.write(struct.pack(layout.offsetformat, page.offset))
    return copy


def _read_samples(page: Any, reading: Reading) -> Image.Image:
    colours = 3 if page.photometric == _RGB else 1
    known = page.photometric in (_WHITE_IS_ZERO, _GREY, _RGB) and page.imagedepth == 1
    if not known or page.samplesperpixel > colours + 1 or page.sampleformat > 3:
        raise ImageError(
            f"a TIFF of this kind ({page.samplesperpixel} channels of {page.bitspersample} bits) "
            "is not supported; save it as RGB or grey, with 8 or 16 bits"
        )
    try:
        samples = page.asarray(maxworkers=1)
    except (ValueError, NotImplementedError, ImportError) as error:
        if "imagecodecs" in str(error):
            needed("imagecodecs", "tiff", "a TIFF that is packed in this way")
        raise
    samples = np.atleast_3d(np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else samples)
    if not any(page.extrasamples):  # of no stated meaning, so not alpha
        samples = samples[..., :colours]
    bits = page.bitspersample - (samples.dtype.kind == "i")
    white = _white(samples, bits, page.tags.valueof(_Tag.MaxSampleValue), reading)
    image = _picture(samples, white, page.photometric == _WHITE_IS_ZERO, page.iccprofile, reading)
    image.getexif()[_Tag.Orientation] = int(page.tags.valueof(_Tag.Orientation, 1))
    if 1 in page.extrasamples:  # the colours were multiplied by alpha
        mode, exif = image.mode[:-1] + "a", image.getexif().tobytes()
        straight = Image.frombytes(mode, image.size, image.tobytes()).convert(image.mode)
        straight.info = image.info | {"exif": exif}
        return straight
    return image


def _declared(tag: Any) -> int:
    """The white that MaxSampleValue gives, if it is that of fewer bits than 16. Else 0."""
    most = int(np.max(tag or 0))
    return most if most in [2**bits - 1 for bits in range(8, 16)] else 0


def _white(samples: np.ndarray, bits: int, tag: Any, reading: Reading) -> int:
    """Cameras put 10, 12 or 14 bits into 16, and may say so. Some programs say so wrongly."""
    most = _declared(tag) if bits >= 15 else 0
    fits = most and samples.max() <= (1 + _OVERSHOOT) * most
    return most if fits and (most in (1023, 4095, 16383) or reading.corrects()) else 2**bits - 1


def _picture(
    samples: np.ndarray, white: int, inverted: bool, profile: bytes | None, reading: Reading
) -> Image.Image:
    samples = np.atleast_3d(samples)
    floats = samples.dtype.kind == "f"
    low, high, top = samples.min(), samples.max(), 1 if floats else white
    if not (low >= -_OVERSHOOT * top and high <= (1 + _OVERSHOOT) * top):
        raise ImageError(
            f"this TIFF's {'float' if floats else 'integer'} samples span {low:g}..{high:g}, but "
            f"black to white is 0..{top}; scale or tone-map them, and save it with 8 or 16 bits"
        )
    samples = samples.clip(0, top)
    colours = samples[..., : 3 if samples.shape[-1] > 2 else 1]
    if inverted:
        colours[:] = top - colours
    return colour.from_samples(samples, top, profile, reading)
