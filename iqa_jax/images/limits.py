"""What is refused, and in which words."""

import importlib
from types import ModuleType

from iqa_jax.errors import UserError

MAX_PIXELS = 256_000_000
MAX_SIDE = 1_000_000  # as in libpng. Each row takes memory of its own, however narrow it is
MAX_TEXT_BYTES = 64 * 2**20  # of a PNG's text, or of its profile, when unpacked
MAX_MEMBER_BYTES = 2**30  # room for that many pixels, uncompressed
TOO_LARGE = f"more than {MAX_PIXELS // 10**6} megapixels; shrink or crop it first"
ENDS_EARLY = "damaged image: its data ends early; fetch or copy the file again"
BROKEN_WITHIN = "damaged image: its data is corrupt in the middle; fetch or copy the file again"


class ImageError(UserError):
    """One image cannot be read."""


def check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ImageError(f"{width}x{height} is {TOO_LARGE}")
    if max(width, height) > MAX_SIDE:
        raise ImageError(f"{width}x{height} has a side of more than {MAX_SIDE:,} pixels; crop it")
    if not width * height:
        raise ImageError("the image has no pixels")


def needed(module: str, extra: str, what: str) -> ModuleType:
    """A module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImageError(f"{what} needs the extra '{extra}': pip install '.[{extra}]'") from error
