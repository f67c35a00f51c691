"""JPEG XL. Its plugin decodes as it opens, so the header is read here.

The plugin gives 8 bits of colour, noise for deep grey with alpha, and only an animation's last
frame. Where that will not do, imagecodecs gives the samples, and the plugin their profile.
"""

import contextlib
from typing import IO, NamedTuple

import numpy as np
from PIL import Image

from iqa_jax.images import colour
from iqa_jax.images.formats import animation
from iqa_jax.images.formats.base import boxes, content, set_orientation
from iqa_jax.images.limits import ENDS_EARLY, ImageError, needed
from iqa_jax.images.reading import Reading

_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_HEAD = 48  # bytes of the codestream, which hold all that `_header` reads


class _Header(NamedTuple):
    size: tuple[int, int]
    animated: bool
    bits: int


def read(file: IO[bytes], reading: Reading) -> Image.Image:
    needed("pillow_jxl", "jxl", "JPEG XL")
    header = _header(_start(file))
    reading.admit(*header.size)
    image = Image.open(file, formats=["JXL"])
    if not getattr(image, "jpeg", False):  # all but a repacked JPEG come upright
        set_orientation(image, 1)
    profile = image.info.get("icc_profile")
    wrong = header.bits > 8 and (image.mode in ("LA", "F") or colour.is_linear(profile))
    if not ((wrong or header.animated) and reading.corrects()):
        image.load()
        return image
    codecs, data = needed("imagecodecs", "jxl", "this kind of JPEG XL"), content(file)

    first = codecs.jpegxl_decode(data, index=0, numthreads=1)

    def frame(index: int) -> Image.Image:
        samples = np.zeros_like(first) if index else first  # past the end, it is left as it is
        if index:
            with contextlib.suppress(IndexError):
                codecs.jpegxl_decode(data, index=index, numthreads=1, out=samples)
        top = 1 if samples.dtype.kind == "f" else 2**header.bits - 1
        samples = np.atleast_3d(samples)[..., :4].clip(0, top)
        return colour.from_samples(samples, top, profile, reading)

    if not header.animated:
        return frame(0)
    # To reach a frame the decoder starts over, so ever more of them are skipped.
    most = min(animation.MOST_FRAMES, animation.MOST_PIXELS // (image.width * image.height))
    indices = [2**step - 1 for step in range(max(most, 1).bit_length())]
    return frame(indices[animation.choose((frame(index), 1) for index in indices)])


def _start(file: IO[bytes]) -> bytes:
    """The first bytes of the codestream, which a container may hold in several parts."""
    if (start := file.read(_HEAD)).startswith(b"\xff\x0a"):
        return start
    start = b""
    file.seek(0)
    for kind, size in boxes(file):
        if kind in (b"jxlc", b"jxlp"):
            start += file.read(min(size, _HEAD + 4))[4 if kind == b"jxlp" else 0 :]
    if not start:
        raise ImageError(ENDS_EARLY)
    return start[:_HEAD]


def _header(start: bytes) -> _Header:
    """ISO/IEC 18181-1's SizeHeader, and its ImageMetadata as far as the bit depth."""
    bits = int.from_bytes(start[2:], "little")

    def take(count: int) -> int:
        nonlocal bits
        bits, value = divmod(bits, 2**count)
        return value

    def field(*widths: int) -> int:
        return take(widths[take(2)])

    def size() -> tuple[int, int]:
        def side() -> int:
            return 8 * (take(5) + 1) if small else field(9, 13, 18, 30) + 1

        small = take(1)
        height, ratio = side(), take(3)
        if not ratio:
            return side(), height
        across, down = _RATIOS[ratio - 1]
        return height * across // down, height

    whole, animated = size(), False
    if take(1):  # all is at its default
        return _Header(whole, animated, 8)
    if take(1):
        take(3)  # orientation
        if take(1):  # a size to show it at
            size()
        if take(1):  # a preview's size
            widths = (0, 0, 5, 9) if take(1) else (6, 8, 10, 12)
            field(*widths)
            if not take(3):
                field(*widths)
        if animated := bool(take(1)):
            for widths in ((0, 0, 10, 30), (0, 0, 8, 10), (0, 3, 16, 32)):  # its pace and loops
                field(*widths)
            take(1)
    common = (32, 16, 24) if take(1) else (8, 10, 12)
    choice = take(2)
    return _Header(whole, animated, common[choice] if choice < 3 else take(6) + 1)
