"""Cut an image of any size into the square views that a network sees."""

import dataclasses
import math

import numpy as np
from jaxtyping import UInt8
from PIL import Image

from iqa_jax.data.images import ImageLike, decoded
from iqa_jax.errors import UsageError

Views = UInt8[np.ndarray, "views size size 3"]


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """Training, evaluation and scoring all go through this; a checkpoint stores its fields."""

    size: int = 224  # the side of every view
    whole: bool = True  # the first view is the whole image, resized
    crops: int = 0  # then this many crops, evenly spread; -1 for every tile of a grid
    train_crops: int = 0  # random crops or tiles in training; 0 for as many as `crops`
    viewing_size: int = 0  # before cropping, shrink a shorter side that is longer than this
    stretch: int = 0  # before cropping, resize to this square instead
    flip: bool = False  # mirror half of the training images

    def __post_init__(self) -> None:
        if self.size < 1 or self.crops < -1 or not (self.whole or self.crops):
            raise UsageError("Set views.size to 1 or more, and views.whole or views.crops.")
        if self.crops < 0 and self.train_crops < 1:
            raise UsageError("views.crops=-1 needs views.train_crops, for batches of one size.")
        if any(0 != side < self.size for side in (self.viewing_size, self.stretch)):
            raise UsageError(
                "views.viewing_size and views.stretch must be 0, or views.size or more."
            )

    def __call__(self, source: ImageLike) -> Views:
        with decoded(source) as image:
            return self.cut(image)

    def cut(self, image: Image.Image, rng: np.random.Generator | None = None) -> Views:
        """With `rng`, the random views of training; without, always the same ones."""
        if self.stretch:
            image = _resize(image, self.stretch, self.stretch)
        elif 0 < self.viewing_size < min(image.size):
            factor = self.viewing_size / min(image.size)
            image = _resize(image, *(round(side * factor) for side in image.size))
        views = [_resize(image, self.size, self.size)] if self.whole else []
        views += self._crops(image, rng) if self.crops else []
        pixels = np.stack([np.asarray(view) for view in views])
        mirror = self.flip and rng is not None and rng.random() < 0.5
        return pixels[:, :, ::-1] if mirror else pixels

    def _crops(self, image: Image.Image, rng: np.random.Generator | None) -> list[Image.Image]:
        side = min(self.size, *image.size)  # a smaller image gives smaller crops, then enlarged
        slack = np.subtract(image.size, side)
        if self.crops < 0:
            corners = side * np.indices(slack // side + 1).reshape(2, -1).T
            if rng is not None:
                corners = np.resize(rng.permutation(corners), (self.train_crops, 2))
        elif rng is not None:
            corners = rng.integers(slack + 1, size=(self.train_crops or self.crops, 2))
        else:
            corners = (_spread(self.crops) * slack).astype(int)
        boxes = [(x, y, x + side, y + side) for x, y in corners.tolist()]
        return [_resize(image.crop(box), self.size, self.size) for box in boxes]


def _spread(count: int) -> np.ndarray:
    """Positions on the unit square: the centre; it and the corners; or picked evenly off a grid."""
    if count == 1:
        return np.array([[0.5, 0.5]])
    side = math.ceil(math.sqrt(count))
    grid = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    return grid[np.linspace(0, len(grid) - 1, count).round().astype(int)]


def _resize(image: Image.Image, width: int, height: int) -> Image.Image:
    return image.resize((width, height), Image.Resampling.BICUBIC, reducing_gap=2.0)
