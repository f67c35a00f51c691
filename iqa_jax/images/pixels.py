"""Arrays of any depth as 8-bit pictures."""

from typing import Any

import numpy as np
from PIL import Image

from iqa_jax.images.limits import ImageError, check_size


def is_array(value: Any) -> bool:
    if isinstance(value, Image.Image):  # asking it for an interface would decode it
        return False
    return hasattr(value, "__array__") or hasattr(value, "__array_interface__")


def as_array(value: Any) -> np.ndarray:
    try:
        return np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ImageError(
            f"NumPy cannot convert this {type(value).__name__} ({' '.join(str(error).split())}). "
            "Pass a PyTorch tensor as `.detach().cpu().float()`; under `jit`, use `apply`"
        ) from error


def from_array(array: np.ndarray) -> Image.Image:
    _check_shape(array.shape)
    if array.ndim == 3 and array.shape[-1] == 1:
        array = array[..., 0]
    if array.dtype.kind == "u" and array.itemsize == 2:
        array = array >> 8  # as Pillow does for 16-bit colour files
    elif array.dtype.kind in "iu":
        if array.dtype != np.uint8 and (array.min() < 0 or array.max() > 255):
            raise ImageError("integer pixels must lie in 0..255; pass 16-bit ones as uint16")
    elif array.dtype.kind in "cmMSU":
        raise ImageError(f"pixels must be real numbers, not {array.dtype}")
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


def _check_shape(shape: tuple[int, ...]) -> None:
    if all(shape) and (len(shape) == 2 or (len(shape) == 3 and shape[-1] <= 4)):
        return check_size(shape[1], shape[0])
    advice = ""
    if len(shape) == 1:
        advice = "; pass a file's content as bytes"
    elif len(shape) == 3 and shape[0] <= 4:
        advice = "; if the channels come first, pass np.moveaxis(array, -3, -1)"
    elif len(shape) == 3:
        advice = "; pass a batch of grey images as array[..., None]"
    raise ImageError(f"an array must be (height, width[, 1 to 4 channels]), not {shape}{advice}")


def to_eight_bits(image: Image.Image) -> Image.Image:
    """To L, RGB or CMYK, or the first two with alpha."""
    if image.mode == "F":
        return from_array(np.asarray(image))
    if image.mode.startswith("I"):
        array = np.asarray(image)
        if array.min() < 0 or array.max() > 65535:
            raise ImageError(
                "32-bit integer pixels have no defined white; save it with 8 or 16 bits"
            )
        return from_array(array.astype(np.uint16))
    grey = image.mode in ("1", "L", "LA", "La")
    mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
    return image if image.mode in (mode, "CMYK") else image.convert(mode)
