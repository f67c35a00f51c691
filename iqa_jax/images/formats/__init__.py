"""Tell a file's format from its first bytes, and read its main picture.

A format's module has `read(file, reading)`. It calls `reading.admit` before it decodes, and
returns a loaded picture whose `info` holds what is still to apply: orientation and colour.
"""

import re
from typing import IO

from PIL import Image

from iqa_jax.images.formats import animation, heif, jpeg, jpeg2000, jxl, png, raw, tiff
from iqa_jax.images.formats.base import opened
from iqa_jax.images.limits import ImageError
from iqa_jax.images.reading import Reading

HEAD = 32  # bytes that tell the format
_NAMES = "JPEG, PNG, BMP, TIFF, WebP, GIF, AVIF, HEIC, JPEG 2000, JPEG XL, PPM, camera RAW"
UNKNOWN = f"not an image in a supported format ({_NAMES})"


def _read_plainly(file: IO[bytes], reading: Reading) -> Image.Image:
    image = opened(file, reading, "BMP", "WEBP", "GIF", "PPM")
    image.load()
    return animation.representative(image, file, reading)


_FORMATS = {
    "JPEG": (rb"\xff\xd8\xff", jpeg.read),
    "PNG": (rb"\x89PNG\r\n\x1a\n", png.read),
    "RAW": (raw.SIGNATURE, raw.read),
    "TIFF": (rb"II[*+]\0|MM\0[*+]|II\0\*|MM\*\0", tiff.read),
    "AVIF": (rb"....ftyp(avi[fs]|m[is]f1(....){1,4}avi[fs])", heif.read),
    "HEIC": (rb"....ftyp(he[iv][cxms]|m[is]f1)", heif.read),
    "JXL": (rb"\xff\x0a|\0\0\0\x0cJXL ", jxl.read),
    "BMP": (rb"BM.{12}[\x0c-\x7c]\0\0\0", _read_plainly),
    "WEBP": (rb"RIFF....WEBP", _read_plainly),
    "GIF": (rb"GIF8[79]a", _read_plainly),
    "PPM": (rb"P[1-6f]\s+[#\d]", _read_plainly),
    "JPEG2000": (rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ", jpeg2000.read),
}


def name_of(head: bytes) -> str | None:
    """The format of a file that starts so. Most camera RAW starts as TIFF does."""
    names = (name for name, (start, _) in _FORMATS.items() if re.match(start, head, re.DOTALL))
    return next(names, None)


def is_known(head: bytes) -> bool:
    return name_of(head) is not None


def read(file: IO[bytes], reading: Reading) -> Image.Image:
    file.seek(0)
    name = name_of(file.read(HEAD))
    file.seek(0)
    if name is None:
        raise ImageError(UNKNOWN)
    return _FORMATS[name][1](file, reading)
