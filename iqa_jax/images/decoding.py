"""Decode anything that holds a picture into upright 8-bit sRGB."""

import contextlib
import functools
import hashlib
import io
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pillow_heif
from PIL import ExifTags, Image, ImageCms, UnidentifiedImageError

from iqa_jax.errors import UserError

ImageLike = str | os.PathLike[str] | bytes | Image.Image | np.ndarray

MAX_PIXELS = 256_000_000
_LARGE_PIXELS = 50_000_000
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "AVIF", "HEIF", "JPEG2000", "PPM")
SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".tif", ".tiff", ".webp", ".gif"}
    | {".avif", ".heic", ".heif", ".hif", ".jp2", ".ppm", ".pgm"}
)
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_TOO_LARGE = f"more than {MAX_PIXELS // 10**6} megapixels; shrink or crop it first"
_one_large_image = threading.Lock()

pillow_heif.register_heif_opener()
# Pillow's own limit, which is lower than ours, can only be set for the whole program.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
warnings.filterwarnings("ignore", f".*limit of {MAX_PIXELS} ", Image.DecompressionBombWarning)


class ImageError(UserError):
    """One image cannot be read."""


@contextlib.contextmanager
def decoded(source: ImageLike) -> Iterator[Image.Image]:
    """The picture in `source`. While a very large one is held, other threads wait with theirs."""
    with contextlib.ExitStack() as stack:
        try:
            image = _open(source, stack)
            pixels = image.width * image.height
            if pixels > MAX_PIXELS:
                raise ImageError(f"{image.width}x{image.height} is {_TOO_LARGE}")
            if not pixels:
                raise ImageError("the image has no pixels")
            if pixels > _LARGE_PIXELS:
                stack.enter_context(_one_large_image)
            image = _standardize(image, ours=image is not source)
        except (ImageError, TypeError):
            raise
        except Exception as error:  # damaged files make decoders raise nearly anything
            raise ImageError(_explain(error)) from error
        yield image


def looks_like_image(path: Path) -> bool:
    """By its extension, or else by its header."""
    if path.suffix.lower() in SUFFIXES:
        return not path.exists() or path.is_file()  # a broken link is an error, a pipe is not
    try:
        with contextlib.ExitStack() as stack:
            return path.is_file() and bool(_open(path, stack))
    except Exception as error:
        return isinstance(error, Image.DecompressionBombError)


def pixel_digest(image: Image.Image) -> str:
    """Names a decoded picture: the same for all its lossless forms."""
    digest = hashlib.sha256(repr(image.size).encode())
    for top in range(0, image.height, 256):
        digest.update(image.crop((0, top, image.width, min(top + 256, image.height))).tobytes())
    return digest.hexdigest()[:32]


def _explain(error: Exception) -> str:
    if isinstance(error, Image.DecompressionBombError):
        return _TOO_LARGE
    if isinstance(error, UnidentifiedImageError):
        return f"not an image in a supported format ({', '.join(_FORMATS)})"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return f"damaged image: {' '.join(str(error).split())}"


def _open(source: Any, stack: contextlib.ExitStack) -> Image.Image:
    """Reads a file's header only."""
    if isinstance(source, Image.Image):
        return source
    if isinstance(source, bytes | bytearray | memoryview):
        return Image.open(io.BytesIO(source), formats=_FORMATS)
    if isinstance(source, str | os.PathLike):
        return Image.open(stack.enter_context(Path(source).open("rb")), formats=_FORMATS)
    if hasattr(source, "__array__"):
        return _from_array(np.asarray(source))
    raise TypeError(
        f"Expected a path, bytes, a PIL image or an array, not {type(source).__name__}."
    )


def _from_array(array: np.ndarray) -> Image.Image:
    if array.ndim == 3 and array.shape[-1] == 1:
        array = array[..., 0]
    if not array.size or not (array.ndim == 2 or (array.ndim == 3 and array.shape[-1] <= 4)):
        raise ImageError(f"an array must be (height, width[, 1 to 4 channels]), not {array.shape}")
    if array.dtype.kind == "u" and array.itemsize == 2:
        array = array >> 8  # as Pillow does for 16-bit colour files
    elif array.dtype.kind in "iu":
        if array.min() < 0 or array.max() > 255:
            raise ImageError("integer pixels must lie in 0..255; pass 16-bit ones as uint16")
    else:
        array = array.astype(np.float32)
        if not np.isfinite(array).all():
            raise ImageError("the pixels hold NaN or infinity; replace them with values in 0..1")
        if array.min() < 0 or array.max() > 1:
            raise ImageError(
                f"float pixels must lie in 0..1, not {array.min():g}..{array.max():g}; "
                "scale or clip them"
            )
        array = np.rint(array * 255)
    return Image.fromarray(array.astype(np.uint8, copy=False))


def _standardize(image: Image.Image, ours: bool) -> Image.Image:
    image.load()
    turn = _UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    profile = image.info.get("icc_profile")
    steps: list[Callable[[Image.Image], Image.Image]] = [
        _to_eight_bits,
        functools.partial(_to_srgb, profile=profile),
        _on_white,
        lambda image: image if turn is None else image.transpose(turn),
    ]
    for step in steps:
        result = step(image)
        if result is not image:
            if ours:
                image.close()  # a 200-megapixel copy takes 800 MB
            result.info = {}  # or decoding it again would turn and recolour it again
            image, ours = result, True
    return image


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """To L, RGB or CMYK, or the first two with alpha."""
    if image.mode == "F":
        return _from_array(np.asarray(image))
    if image.mode.startswith("I"):
        array = np.asarray(image)
        if array.min() < 0 or array.max() > 65535:
            raise ImageError(
                "32-bit integer pixels have no defined white; save it with 8 or 16 bits"
            )
        return _from_array(array.astype(np.uint16))
    grey = image.mode in ("1", "L", "LA", "La")
    mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
    return image if image.mode in (mode, "CMYK") else image.convert(mode)


def _to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    transform = _transform(profile, image.mode.removesuffix("A")) if profile else None
    if transform is None:
        return image
    if not image.mode.endswith("A"):
        return transform.apply(image)
    result = transform.apply(image.convert(image.mode[:-1]))
    result.putalpha(image.getchannel("A"))
    return result


@functools.lru_cache(maxsize=16)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for sRGB itself, and for a profile that is broken or for other channels."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        target = ImageCms.createProfile("sRGB")
        transform = ImageCms.buildTransform(
            source, target, mode, "RGB", flags=ImageCms.Flags.NOCACHE
        )
    except (OSError, ImageCms.PyCMSError):
        return None
    # sRGB profiles differ in their rounding; applying one would only add that noise.
    colours = np.indices((6, 6, 6), np.uint8).reshape(3, 1, -1).transpose(1, 2, 0) * 51
    probe = Image.fromarray(colours).convert(mode)
    change = np.asarray(transform.apply(probe), int) - np.asarray(probe.convert("RGB"))
    return transform if np.abs(change).max() > 1 else None


def _on_white(image: Image.Image) -> Image.Image:
    if not image.mode.endswith("A"):
        return image if image.mode == "RGB" else image.convert("RGB")
    page = Image.new("RGB", image.size, "white")
    page.paste(image, mask=image)
    return page
