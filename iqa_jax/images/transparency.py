"""Lay a picture with transparency on a ground against which it shows."""

import numpy as np
from PIL import Image

from iqa_jax.images.reading import Reading

_SIDE = 128  # of the grid of pixels that chooses the ground
_FAINT = 0.2  # an edge is lost on a ground where it has less than this of its best contrast
_TOLERATED = 0.25  # the share of all edges that a ground may lose


def flattened(image: Image.Image, reading: Reading) -> Image.Image:
    """`image` in RGB."""
    if not image.mode.endswith("A"):
        return image if image.mode == "RGB" else image.convert("RGB")
    alpha = image.getchannel("A")
    if alpha.getpixel((0, 0)) == 255 and alpha.getextrema()[0] == 255:
        return image.convert("RGB")
    level = _ground(image, alpha.getbbox())
    page = Image.new(
        "RGB", image.size, (level,) * 3 if level < 255 and reading.corrects() else "white"
    )
    page.paste(image, mask=alpha)
    return page


def _ground(image: Image.Image, box: tuple[int, int, int, int] | None) -> int:
    """White; or black if white would hide much; or grey if both would. `box` holds the content."""
    if box is None:
        return 255
    margin = 1 + max(box[2] - box[0], box[3] - box[1]) // 32  # so that the outline is seen
    around = np.add(box, [-margin, -margin, margin, margin]).clip(0, image.size * 2)
    size = np.minimum(around[2:] - around[:2], _SIDE)
    small = image.resize(size.tolist(), Image.Resampling.NEAREST, around.tolist())
    on_black, alpha = (
        np.asarray(band, np.int16) for band in small.convert("LA").convert("La").split()
    )
    white, black = _edges(on_black - alpha), _edges(on_black)
    best = np.maximum(white, black)
    for level, edges in ((255, white), (0, black)):
        if (best * (edges < np.float32(_FAINT) * best)).sum() <= _TOLERATED * best.sum():
            return level
    return 128


def _edges(grey: np.ndarray) -> np.ndarray:
    return np.abs(np.concatenate([np.diff(grey, axis=axis).ravel() for axis in (0, 1)]))
