"""What the formats' readers share."""

import io
import struct
from collections.abc import Callable, Iterator
from typing import IO

from PIL import Image, ImageFile

Admit = Callable[[int, int], None]  # refuses a width and height, or waits until there is room


def opened(file: IO[bytes], admit: Admit, *formats: str) -> ImageFile.ImageFile:
    """Reads the header only."""
    image = Image.open(file, formats=formats)
    admit(*image.size)
    return image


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
