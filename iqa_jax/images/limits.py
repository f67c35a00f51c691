"""What is refused, and in which words."""

import importlib
from types import ModuleType

from iqa_jax.errors import UserError

MAX_PIXELS = 256_000_000
MAX_MEMBER_BYTES = 2**30  # room for that many pixels, uncompressed
TOO_LARGE = f"more than {MAX_PIXELS // 10**6} megapixels; shrink or crop it first"
ENDS_EARLY = "damaged image: its data ends early; fetch or copy the file again"


class ImageError(UserError):
    """One image cannot be read."""


def check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ImageError(f"{width}x{height} is {TOO_LARGE}")
    if not width * height:
        raise ImageError("the image has no pixels")


def needed(module: str, extra: str, what: str) -> ModuleType:
    """A module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImageError(f"{what} needs the extra '{extra}': pip install '.[{extra}]'") from error
