"""PNG. Pillow passes over its `cICP` chunk, and leaves black the rows that its data lacks."""

import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np
from PIL import Image, ImageFile

from iqa_jax.images import cicp
from iqa_jax.images.formats.base import Admit, opened
from iqa_jax.images.limits import ENDS_EARLY, ImageError
from iqa_jax.images.pixels import to_eight_bits

_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
# The first column and row of each pass of an interlaced file, and its steps across and down.
_PASSES = (
    *((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4)),
    *((0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2)),
)
_MARK = 91  # a value that few pictures end in


def read(file: IO[bytes], admit: Admit) -> Image.Image:
    image = opened(file, admit, "PNG")
    layout = image.tile[0].args if image.tile else None
    if not _load(image) and _lacks_rows(file):
        raise ImageError(ENDS_EARLY)
    code = _colour(file)
    if code is None or code.is_srgb:
        return image
    if layout in ("RGB;16B", "RGBA;16B"):
        pixels = np.asarray(image).astype(np.uint16) << 8 | _low_bytes(file)
    else:
        pixels = np.asarray(image if layout == "I;16B" else to_eight_bits(image))
    result = cicp.to_srgb(pixels, code, 8 * pixels.itemsize)
    result.info["exif"] = image.getexif().tobytes()
    return result


def _load(image: ImageFile.ImageFile) -> bool:
    """Whether decoding surely reached the end: it drew over marks in the last corner."""
    canvas = Image.new(image.mode, image.size, None)
    corner = list(itertools.product(range(image.width)[-2:], range(image.height)[-2:]))
    for place in corner:
        canvas.putpixel(place, _MARK)
    mark, image.im = canvas.getpixel(corner[0]), canvas.im
    image.load()
    return all(image.getpixel(place) != mark for place in corner)


def _chunks(file: IO[bytes]) -> Iterator[tuple[bytes, int]]:
    """Each chunk's kind and size, with `file` at its content."""
    start = file.seek(8)
    while len(header := file.read(8)) == 8 and header[4:] != b"IEND":
        size, kind = struct.unpack(">I4s", header)
        yield kind, size
        start = file.seek(start + size + 12)


def _lacks_rows(file: IO[bytes]) -> bool:
    file.seek(16)
    width, height, depth, kind, interlaced = struct.unpack(">IIBB2xB", file.read(13))
    lacking = 0
    for left, top, across, down in _PASSES if interlaced else [(0, 0, 1, 1)]:
        if bits := len(range(left, width, across)) * depth * _CHANNELS[kind]:
            lacking += len(range(top, height, down)) * (1 + (bits + 7) // 8)
    inflater = zlib.decompressobj()
    for name, size in _chunks(file):
        packed = io.BytesIO(file.read(size) if name == b"IDAT" else b"")
        while lacking > 0 and (piece := packed.read(2**14)):
            lacking -= len(inflater.decompress(piece, lacking))
    return lacking > 0


def _colour(file: IO[bytes]) -> cicp.Cicp | None:
    for kind, size in _chunks(file):
        if kind == b"IDAT":
            break
        if kind == b"cICP" and size == 4:
            primaries, transfer, _, full_range = file.read(4)
            return cicp.Cicp(primaries, transfer, bool(full_range))
    return None


def _low_bytes(file: IO[bytes]) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour; told the other byte order, the low one."""
    image = Image.open(file, formats=["PNG"])
    image.tile = [tile._replace(args=f"{image.mode};16L") for tile in image.tile]
    return np.asarray(image)
