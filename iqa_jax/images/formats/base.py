"""What the formats' readers share."""

import contextlib
import io
import struct
from collections.abc import Iterator
from typing import IO

from PIL import ExifTags, Image, ImageFile

from iqa_jax.images.reading import Reading


def opened(file: IO[bytes], reading: Reading, *formats: str) -> ImageFile.ImageFile:
    """Reads the header only."""
    image = Image.open(file, formats=formats)
    reading.admit(*image.size)
    return image


def orientation(image: Image.Image) -> int:
    """As EXIF numbers it, from what has been read. Broken EXIF leaves the picture as it is."""
    with contextlib.suppress(Exception):
        found = Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)
        return int(found) if found in range(9) else 1
    return 1


def set_orientation(image: Image.Image, value: int) -> None:
    orientation(image)  # broken EXIF raises the first time only
    image.getexif()[ExifTags.Base.Orientation] = value


def content(file: IO[bytes]) -> bytes:
    file.seek(0)
    return file.read()


def boxes(file: IO[bytes]) -> Iterator[tuple[bytes, int]]:
    """Each ISO media box's kind and size, with `file` at its content."""
    start, end = file.tell(), file.seek(0, io.SEEK_END)
    while start + 8 <= end:
        file.seek(start)
        size, kind = struct.unpack(">I4s", file.read(8))
        size = int.from_bytes(file.read(8)) if size == 1 else size or end - start
        start += max(size, 8)
        yield kind, max(0, min(start, end) - file.tell())
