"""Tell a file's format from its first bytes, and read its main picture.

A format's module has `read(file, admit)`. It calls `admit(width, height)` before it decodes, and
returns a loaded picture whose `info` holds what is still to apply: orientation and colour.
"""

import re
from typing import IO

from PIL import Image

from iqa_jax.images.formats import heif, jpeg, jxl, png, raw, tiff
from iqa_jax.images.formats.base import Admit, opened
from iqa_jax.images.limits import ImageError

HEAD = 32  # bytes that tell the format
_NAMES = "JPEG, PNG, BMP, TIFF, WebP, GIF, AVIF, HEIC, JPEG 2000, JPEG XL, PPM, camera RAW"
UNKNOWN = f"not an image in a supported format ({_NAMES})"


def _read_plainly(file: IO[bytes], admit: Admit) -> Image.Image:
    image = opened(file, admit, "BMP", "WEBP", "GIF", "JPEG2000", "PPM")
    image.load()
    return image


_READERS = {
    rb"\xff\xd8\xff": jpeg.read,
    rb"\x89PNG\r\n\x1a\n": png.read,
    raw.SIGNATURE: raw.read,
    rb"II[*+]\0|MM\0[*+]|II\0\*|MM\*\0": tiff.read,
    rb"....ftyp(avi[fs]|he[iv][cxms]|m[is]f1)": heif.read,
    rb"\xff\x0a|\0\0\0\x0cJXL ": jxl.read,
    rb"BM.{12}[\x0c-\x7c]\0\0\0|RIFF....WEBP|GIF8[79]a|P[1-6f]\s+[#\d]": _read_plainly,
    rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ": _read_plainly,
}


def is_known(head: bytes) -> bool:
    return any(re.match(signature, head, re.DOTALL) for signature in _READERS)


def read(file: IO[bytes], admit: Admit) -> Image.Image:
    file.seek(0)
    head = file.read(HEAD)
    file.seek(0)
    for signature, reader in _READERS.items():
        if re.match(signature, head, re.DOTALL):
            return reader(file, admit)
    raise ImageError(UNKNOWN)
