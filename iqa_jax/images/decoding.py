"""Decode anything that holds a picture into upright 8-bit sRGB."""

import contextlib
import hashlib
import io
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from iqa_jax.images import colour, formats, stores
from iqa_jax.images.formats import raw, tiff
from iqa_jax.images.formats.base import orientation
from iqa_jax.images.limits import MAX_PIXELS, MAX_TEXT_BYTES, TOO_LARGE, ImageError
from iqa_jax.images.pixels import as_array, from_array, is_array, to_eight_bits
from iqa_jax.images.reading import Reading
from iqa_jax.images.transparency import flattened

ImageLike = (
    str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes] | Image.Image | np.ndarray
)

SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".tif", ".tiff", ".webp", ".gif"}
    | {".avif", ".heic", ".heif", ".hif", ".jp2", ".ppm", ".pgm"}
)
# Databases go by the ones above: a RAW file often has a JPEG of the same name beside it.
ALL_SUFFIXES = SUFFIXES | raw.SUFFIXES | {".jxl"}
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_ORIENTING = re.compile(rb"eXIf|Xt(exif|Raw profile type exif|XML:com.adobe.xmp)")  # PNG chunks
_CORRECTED = "iqa_jax.corrected"  # a key of a decoded picture's `info`

# Pillow's own limit, which is lower than ours, can only be set for the whole program.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
warnings.filterwarnings("ignore", f".*limit of {MAX_PIXELS} ", Image.DecompressionBombWarning)


@contextlib.contextmanager
def decoded(
    source: ImageLike, *, as_released: bool = False, strict: bool = False
) -> Iterator[Image.Image]:
    """The picture in `source`. While a very large one is held, other threads wait with theirs.

    `as_released` leaves out the corrections, for `released_digest`. `strict` refuses a JPEG that
    is corrupt in the middle. A database keeps such a file, because people rated it as it looks.
    """
    with contextlib.ExitStack() as stack:
        reading = Reading(stack, as_released, strict)
        with explained():
            if file := _file(source, stack):
                image = formats.read(file, reading)
            else:
                image = source if isinstance(source, Image.Image) else _from_object(source)
                reading.admit(*image.size)
            image = _standardize(image, reading, ours=image is not source)
        if reading.corrected:
            image.info[_CORRECTED] = True
        yield image


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turns what reading a file raises, which is nearly anything, into an `ImageError`."""
    try:
        yield
    except (ImageError, stores.StoreError):
        raise
    except Exception as error:
        raise ImageError(_explain(error)) from error


def untouched_file(image: Image.Image) -> IO[bytes] | None:
    """The file of a still picture that was only opened. It tells more than Pillow passes on."""
    reduced = getattr(image, "decoderconfig", None) or getattr(image, "_reduce", 0)
    unread = getattr(image, "tile", None) and not reduced
    still = not getattr(image, "is_animated", False)
    if unread and still and image.format in ("JPEG", "PNG", "TIFF", "AVIF", "JPEG2000"):
        if getattr(image, "fp", None) is None or getattr(image.fp, "closed", False):  # type: ignore[attr-defined]
            raise ImageError("its file was closed before it was read; pass the path instead")
        return image.fp  # type: ignore[attr-defined]
    return None


def content_of(file: Any) -> bytes:
    """All of an open file, from its start if it can go back there."""
    if isinstance(file, io.TextIOBase):
        raise ImageError('this file is open as text; open an image with "rb", or pass a list')
    with contextlib.suppress(AttributeError, OSError):
        if file.tell():
            file.seek(0)
    copy = io.BytesIO()
    while piece := file.read(2**20):
        copy.write(piece)
    return copy.getvalue()


def looks_like_image(path: Path) -> bool:
    """By its extension, or else by its first bytes."""
    regular = os.path.isfile(path)  # noqa: PTH113
    if path.suffix.lower() in ALL_SUFFIXES:  # a broken link is an error, a pipe is not
        return regular or not os.path.exists(path)  # noqa: PTH110
    if not regular:
        return False
    try:
        with path.open("rb") as file:
            return formats.is_known(file.read(formats.HEAD))
    except OSError:
        return False


def describe(content: bytes) -> tuple[int, int, str]:
    """A file's upright width and height, and its format. The common formats are not decoded."""
    name = formats.name_of(content[: formats.HEAD]) or ""
    late_tags = name == "PNG" and _ORIENTING.search(content, content.find(b"IDAT"))
    if name in ("JPEG", "PNG", "WEBP", "GIF", "BMP") and not late_tags:
        with explained(), Image.open(io.BytesIO(content), formats=[name]) as image:
            width, height = image.size[:: -1 if orientation(image) > 4 else 1]
            return width, height, name
    with decoded(content) as picture:
        return *picture.size, name


def pixel_digest(image: Image.Image) -> str:
    """Names a decoded picture: the same for all its lossless forms."""
    digest = hashlib.sha256(repr(image.size).encode())
    for top in range(0, image.height, 256):
        digest.update(image.crop((0, top, image.width, min(top + 256, image.height))).tobytes())
    return digest.hexdigest()[:32]


def released_digest(source: ImageLike, image: Image.Image) -> str | None:
    """The digest by which earlier releases' workdirs and checkpoints know a picture.

    Different pictures may share it: to those releases, all white logos were an empty page.

    Args:
        source: A file.
        image: What `decoded` makes of it.

    Returns:
        None if that is `pixel_digest(image)`, as for most files, or if they refused the file.
    """
    if not image.info.get(_CORRECTED):
        return None
    try:
        with decoded(source, as_released=True) as former:
            digest = pixel_digest(former)
    except ImageError:
        return None
    return None if digest == pixel_digest(image) else digest


def _explain(error: Exception) -> str:
    if isinstance(error, Image.DecompressionBombError):
        return TOO_LARGE
    if isinstance(error, UnidentifiedImageError):
        return "damaged image: its header cannot be read"
    if "MAX_TEXT_" in str(error):
        return f"more than {MAX_TEXT_BYTES // 2**20} MiB of text or profile; strip its metadata"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return f"damaged image: {' '.join(str(error).split())}"


def _file(source: Any, stack: contextlib.ExitStack) -> IO[bytes] | None:
    if isinstance(source, Image.Image):
        source = untouched_file(source)
    elif isinstance(source, bytes | bytearray | memoryview):
        return io.BytesIO(source)
    elif stores.is_address(source):
        return io.BytesIO(stores.read_bytes(source))
    elif isinstance(source, str | os.PathLike):
        source = stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
        if source.seekable():
            return source
    return io.BytesIO(content_of(source)) if hasattr(source, "read") else None


def _from_object(source: Any) -> Image.Image:
    if not is_array(source):
        raise ImageError(
            f"{type(source).__name__} is not an image; pass a path, a file's bytes, an open file, "
            "a PIL image or an array"
        )
    return from_array(as_array(source))


def _standardize(image: Image.Image, reading: Reading, ours: bool) -> Image.Image:
    image.load()
    turn = _UPRIGHT.get(orientation(image))
    info = dict(image.info)

    def with_its_tags(image: Image.Image) -> Image.Image:
        result = tiff.as_meant(image, reading)
        info["icc_profile"] = result.info.get("icc_profile")
        return result

    steps: list[Callable[[Image.Image], Image.Image]] = [
        with_its_tags,
        to_eight_bits,
        lambda image: colour.to_srgb(image, info, reading),
        lambda image: flattened(image, reading),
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
