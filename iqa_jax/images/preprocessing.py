"""Cut an image of any size into the square views that a network sees."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import UInt8
from PIL import Image

from iqa_jax.errors import UsageError
from iqa_jax.images.decoding import ImageLike, decoded
from iqa_jax.images.framing import TOLERANCE, Box, content_box, views_within

Views = UInt8[np.ndarray, "views size size 3"]
Picture = Any  # a PIL image, or what has its size, crop, resize and transpose


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """Training, evaluation and scoring all go through this; a checkpoint stores its fields."""

    size: int = 224  # the side of every view
    whole: bool = True  # the first view is the whole image, squeezed into a square
    squares: int = 0  # then this many of the largest squares that fit, in a row, resized
    crops: int = 0  # then this many crops, evenly spread; -1 for every tile of a grid
    train_crops: int = 0  # random crops or tiles in training; 0 for as many as `crops`
    inset: bool = False  # the outer crops are centred on the image's quarters, not in its corners
    viewing_size: int = 0  # before cropping, shrink a shorter side that is longer than this
    stretch: int = 0  # before cropping, resize to this square instead
    flip: bool = False  # mirror half of the training images
    mirror: bool = False  # always mirror every second view
    trim: bool = False  # look within flat borders, and move a single crop off a blank centre

    def __post_init__(self) -> None:
        if self.size < 1 or self.crops < -1 or not (self.overviews or self.crops):
            raise UsageError(
                "Set views.size to 1 or more, and views.whole, views.squares or views.crops."
            )
        if self.crops < 0 and self.train_crops < 1:
            raise UsageError("views.crops=-1 needs views.train_crops, for batches of one size.")
        if any(0 != side < self.size for side in (self.viewing_size, self.stretch)):
            raise UsageError(
                "views.viewing_size and views.stretch must be 0, or views.size or more."
            )
        if self.trim and (not self.whole or self.crops < 1 or self.squares or self.stretch):
            raise UsageError(
                "views.trim needs views.whole and views.crops, and no views.squares or "
                "views.stretch."
            )

    def viewed_at(self, viewing_size: int) -> "Preprocessing":
        """With another shorter side, 0 being the image's own. More pixels get more crops."""
        if self.stretch or not self.crops:
            raise UsageError("This model sees only resized images. Leave out the viewing size.")
        if 0 != viewing_size < self.size:
            raise UsageError(f"This model needs a viewing size of {self.size} or more, or native.")
        closer = (viewing_size or math.inf) > (self.viewing_size or math.inf)
        crops = max(self.crops, 4) if closer and self.crops > 0 else self.crops
        inset = self.inset or crops != self.crops
        return dataclasses.replace(self, viewing_size=viewing_size, crops=crops, inset=inset)

    @property
    def overviews(self) -> int:
        """How many views come before the crops."""
        return self.whole + self.squares

    def __call__(self, source: ImageLike) -> Views:
        with decoded(source) as image:
            return self.cut(image)

    def cut(self, image: Image.Image, rng: np.random.Generator | None = None) -> Views:
        """With `rng`, the random views of training; without, always the same ones."""
        pixels = np.stack([np.asarray(view) for view in self.views(image, rng)])
        flip = self.flip and rng is not None and rng.random() < 0.5
        return pixels[:, :, ::-1] if flip else pixels

    def as_viewed(self, image: Picture) -> Picture:
        if self.stretch:
            return resize(image, self.stretch, self.stretch)
        if 0 < self.viewing_size < min(image.size):
            factor = self.viewing_size / min(image.size)
            return resize(image, *(round(side * factor) for side in image.size))
        return image

    def views(self, image: Picture, rng: np.random.Generator | None = None) -> list[Picture]:
        views = self._trimmed(image, rng) if self.trim else self._plain(self.as_viewed(image), rng)
        if self.mirror:
            views[1::2] = [view.transpose(Image.Transpose.FLIP_LEFT_RIGHT) for view in views[1::2]]
        return views

    def _plain(self, image: Picture, rng: np.random.Generator | None) -> list[Picture]:
        places = (np.arange(self.squares)[:, None] + 0.5) / self.squares
        parts = [image] * self.whole
        parts += _squares(image, min(image.size), _centred(image, min(image.size), places))
        parts += self._crops(image, rng) if self.crops else []
        return [resize(part, self.size, self.size) for part in parts]

    def _trimmed(self, image: Picture, rng: np.random.Generator | None) -> list[Picture]:
        """Each view is resized in one step, because a traced image's box has no known size."""
        if self.viewing_size and (factor := min(image.size) // (2 * self.viewing_size)) > 1:
            image = image.reduce(factor)
        places = None
        if rng is not None:
            places = rng.random((self.train_crops or self.crops, 2))
        elif self.crops > 1:
            places = 0.25 + _spread(self.crops) / 2 if self.inset else _spread(self.crops)
        if not isinstance(image, Image.Image):
            return image.views_within_borders(self.size, self.viewing_size, places)

        def view(box: Box) -> np.ndarray:
            left, top, right, bottom = map(int, box)
            part = image.crop((left, top, right, bottom))
            return np.asarray(part.resize((self.size,) * 2, Image.Resampling.BICUBIC))

        views = views_within(_content_box(image), view, self.viewing_size, places)
        return list(map(Image.fromarray, views))

    def _crops(self, image: Picture, rng: np.random.Generator | None) -> list[Picture]:
        side = min(self.size, *image.size)  # a smaller image gives smaller crops, then enlarged
        slack = np.subtract(image.size, side)
        if self.crops < 0:
            corners = side * np.indices(slack // side + 1).reshape(2, -1).T
            if rng is not None:
                corners = np.resize(rng.permutation(corners), (self.train_crops, 2))
        elif rng is not None:
            corners = rng.integers(slack + 1, size=(self.train_crops or self.crops, 2))
        elif self.inset:
            corners = _centred(image, side, 0.25 + _spread(self.crops) / 2)
        else:
            corners = (_spread(self.crops) * slack).astype(int)
        return _squares(image, side, corners)


def _content_box(image: Image.Image) -> Box:
    """A border reaches all corners, so most photos need no second look."""
    corners = np.array([image.getpixel(at) for at in ((0, 0), (0, -1), (-1, 0), (-1, -1))])
    if np.abs(corners - corners[0]).max() > TOLERANCE:
        return 0, 0, *image.size
    return content_box(np.asarray(image).astype(np.int16))


def _spread(count: int) -> np.ndarray:
    """Positions on the unit square: the centre; it and the corners; or picked evenly off a grid."""
    if count == 1:
        return np.array([[0.5, 0.5]])
    side = math.ceil(math.sqrt(count))
    grid = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    return grid[np.linspace(0, len(grid) - 1, count).round().astype(int)]


def _centred(image: Picture, side: int, places: np.ndarray) -> np.ndarray:
    """The corners of squares around `places` on the unit square, moved to lie in the image."""
    return (places * image.size - side / 2).clip(0, np.subtract(image.size, side)).astype(int)


def _squares(image: Picture, side: int, corners: np.ndarray) -> list[Picture]:
    return [image.crop((x, y, x + side, y + side)) for x, y in corners.tolist()]


def resize(image: Picture, width: int, height: int) -> Picture:
    return image.resize((width, height), Image.Resampling.BICUBIC, reducing_gap=2.0)
