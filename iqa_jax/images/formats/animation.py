"""The frame that stands for an animation. The first may be black, before a fade-in."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
from PIL import Image, ImageFile

from iqa_jax.images.pixels import to_eight_bits
from iqa_jax.images.reading import Reading

MOST_FRAMES, MOST_PIXELS = 256, 100_000_000  # decoded in search of the frame
_BRIEF = 0.1  # of the time: the frames of highest contrast, which may be a flash or a title
_NEAR = 0.1  # a first frame whose contrast is this near is as good
_SIDE = 64  # of the grid of pixels that measures contrast

Frame = tuple[Image.Image, float]  # with the time for which it is shown


def representative(
    image: ImageFile.ImageFile, file: IO[bytes], reading: Reading
) -> ImageFile.ImageFile:
    """The loaded first frame `image`, or a better frame of its `file`."""
    if reading.as_released or not _is_animated(image):
        return image
    index = choose(_frames(image))
    image = Image.open(file, formats=[str(image.format)])
    if index and reading.corrects():
        image.seek(index)
        reading.admit(*image.size)
    image.load()
    return image


def choose(frames: Iterable[Frame]) -> int:
    """The index of the frame whose contrast is passed for only a tenth of the time."""
    contrasts, times = np.array([(_contrast(frame), time) for frame, time in frames]).T
    order = np.argsort(-contrasts, kind="stable")
    index = order[np.searchsorted(times[order].cumsum(), _BRIEF * times.sum())]
    keeps_first = abs(contrasts[0] - contrasts[index]) <= _NEAR * contrasts[index]
    # A picture that only flashes up is still better than an empty frame.
    return int(order[0]) if not contrasts[index] else 0 if keeps_first else int(index)


def _is_animated(image: Image.Image) -> bool:
    try:
        return getattr(image, "is_animated", False)
    except Exception:  # of a GIF, this reads on
        return False


def _frames(image: Image.Image) -> Iterator[Frame]:
    """Up to the end, the limits or the first damage."""
    pixels = image.width * image.height
    with contextlib.suppress(Exception):
        for index in itertools.count(1):
            image.load()
            time = image.info.get("duration", 0)
            yield image, time if time > 10 else 100  # in milliseconds, as browsers play it
            image.seek(index)
            pixels += image.width * image.height
            if index == MOST_FRAMES or pixels > MOST_PIXELS:
                return


def _contrast(frame: Image.Image) -> float:
    small = to_eight_bits(frame.resize((_SIDE, _SIDE), Image.Resampling.NEAREST))
    pixels = np.asarray(small.convert("RGBA").convert("RGBa"), np.float32)
    return float(np.sqrt(pixels.var((0, 1)).sum()))
