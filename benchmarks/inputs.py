"""The same inputs for all contenders."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
from PIL import Image

FORWARD = (4, 448, 448, 3)
TRAINING = (8, 224, 224, 3)
PHOTOS = {(640, 480): 8, (4000, 3000): 4}  # how many of each size

Work = Callable[[], Any]  # one repetition; returns only when the device has finished


def pixels(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.RandomState(0).randint(0, 256, shape, np.uint8)


def make_photos(folder: Path, count: int, size: tuple[int, int]) -> Path:
    """JPEGs with a camera's grain, so that they take as long to decode as real ones."""
    folder.mkdir(exist_ok=True)
    smooth = np.asarray(Image.fromarray(skimage.data.coffee()).resize(size))
    for index in range(len(list(folder.iterdir())), count):
        grain = np.random.default_rng(index).integers(-6, 7, smooth.shape, np.int16)
        photo = Image.fromarray((smooth + grain).clip(0, 255).astype(np.uint8))
        photo.save(folder / f"{index}.jpg", quality=92)
    return folder
