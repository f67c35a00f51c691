"""JPEG XL. Its plugin decodes as it opens, so the size is read here."""

from typing import IO

from PIL import Image

from iqa_jax.images.formats.base import Admit, boxes
from iqa_jax.images.limits import ENDS_EARLY, ImageError, needed

_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def read(file: IO[bytes], admit: Admit) -> Image.Image:
    needed("pillow_jxl", "jxl", "JPEG XL")
    admit(*_size(_start(file)))
    image = Image.open(file, formats=["JXL"])
    if not getattr(image, "jpeg", False):  # all but a repacked JPEG come upright
        image.getexif().pop(0x0112, None)
    image.load()
    return image


def _start(file: IO[bytes]) -> bytes:
    """The first bytes of the codestream, which a container may hold in several parts."""
    if (start := file.read(16)).startswith(b"\xff\x0a"):
        return start
    start = b""
    file.seek(0)
    for kind, size in boxes(file):
        if kind in (b"jxlc", b"jxlp"):
            start += file.read(min(size, 20))[4 if kind == b"jxlp" else 0 :]
    if not start:
        raise ImageError(ENDS_EARLY)
    return start[:16]


def _size(start: bytes) -> tuple[int, int]:
    """ISO/IEC 18181-1's SizeHeader."""
    bits = int.from_bytes(start[2:], "little")

    def take(count: int) -> int:
        nonlocal bits
        bits, value = divmod(bits, 2**count)
        return value

    def side() -> int:
        return 8 * (take(5) + 1) if small else take((9, 13, 18, 30)[take(2)]) + 1

    small = take(1)
    height, ratio = side(), take(3)
    if not ratio:
        return side(), height
    across, down = _RATIOS[ratio - 1]
    return height * across // down, height
