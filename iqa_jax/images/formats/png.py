"""PNG. Pillow passes over its `cICP` chunk, and leaves black the rows that its data lacks."""

import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np
from PIL import Image, ImageFile, PngImagePlugin

from iqa_jax.images import cicp, colour
from iqa_jax.images.formats import animation
from iqa_jax.images.formats.base import opened, orientation, set_orientation
from iqa_jax.images.limits import ENDS_EARLY, MAX_TEXT_BYTES, ImageError
from iqa_jax.images.pixels import to_eight_bits
from iqa_jax.images.reading import Reading

_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
# The first column and row of each pass of an interlaced file, and its steps across and down.
_PASSES = (
    *((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4)),
    *((0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2)),
)
_MARK = 91  # a value that few pictures end in
_DESCRIPTIONS = frozenset({"icc_profile", "gamma", "chromaticity"})

# Pillow allows this much text in all, but only 1 MiB in one chunk or profile.
PngImagePlugin.MAX_TEXT_CHUNK = max(PngImagePlugin.MAX_TEXT_CHUNK, MAX_TEXT_BYTES)


def read(file: IO[bytes], reading: Reading) -> Image.Image:
    image = opened(file, reading, "PNG")
    layout = str(image.tile[0].args) if image.tile else ""
    if not _load(image) and _lacks_rows(file):
        raise ImageError(ENDS_EARLY)
    image, code = animation.representative(image, file, reading), _colour(file)
    if code and code.is_srgb:  # it comes before the other descriptions
        code = None
        if not _DESCRIPTIONS.isdisjoint(image.info) and reading.corrects():
            image.info = {key: v for key, v in image.info.items() if key not in _DESCRIPTIONS}
    if layout in ("L;2", "L;4") and image.info.get("transparency") and reading.corrects():
        image.info["transparency"] *= 255 // (2 ** int(layout[-1]) - 1)  # as the pixels were
    result = None
    if layout.endswith(";16B") and not image.tell():
        result = _from_sixteen_bits(image, file, layout, code, reading)
    if code and result is None:
        result = cicp.to_srgb(np.asarray(to_eight_bits(image)), code, 8)
    if result is None:
        return image
    set_orientation(result, orientation(image))
    return result


def _from_sixteen_bits(
    image: Image.Image, file: IO[bytes], layout: str, code: cicp.Cicp | None, reading: Reading
) -> Image.Image | None:
    """None where the high bytes are all that matters."""
    mode = "RGB" if layout.startswith("RGB") else "L"
    profile, key = image.info.get("icc_profile"), image.info.get("transparency")
    space = code or colour.gamma(image.info, mode)
    if not (space or key is not None or colour.is_linear(profile)):
        return None
    if not (code and layout != "LA;16B") and not reading.corrects():
        return None
    samples = np.atleast_3d(_samples(image, file, layout))
    if key is not None and reading.corrects():  # the one colour that is transparent
        samples = np.dstack(
            [samples, np.uint16(65535) * (samples != np.reshape(key, (1, 1, -1))).any(-1)]
        )
    if space:
        return cicp.to_srgb(samples, space, 16)
    return colour.from_samples(samples, 65535, profile, reading)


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


def _samples(image: Image.Image, file: IO[bytes], layout: str) -> np.ndarray:
    """All 16 bits. Pillow keeps only the high byte of colour, unless it is told another layout."""
    if layout == "I;16B":
        return np.asarray(image)
    again = Image.open(file, formats=["PNG"])
    other = "RGBA" if layout == "LA;16B" else f"{image.mode};16L"
    again.tile = [tile._replace(args=other) for tile in again.tile]
    if layout == "LA;16B":
        return np.asarray(again).view(">u2").astype(np.uint16)
    return np.asarray(image).astype(np.uint16) << 8 | np.asarray(again)
