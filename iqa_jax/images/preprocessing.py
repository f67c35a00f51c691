"""Cut an image of any size into the square views that a network sees."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image

from iqa_jax.errors import UsageError
from iqa_jax.images.decoding import ImageLike, decoded
from iqa_jax.images.framing import TOLERANCE, Box, content_box, views_within

Views = UInt8[np.ndarray, "views size size 3"]
Picture = Any  # a PIL image, or what has its size, crop, resize and transpose
_MOST_ENLARGED = 1024  # tiles of an image that is narrower than one
_NEARLY = 15 / 16  # of the viewing size: enlarging so little would only blur an image
_SMALLEST_NATIVE = 32  # a backbone halves a view up to five times


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """Cuts an image of any size into the views that a network sees.

    Training, evaluation and scoring all go through this, and a checkpoint stores its fields. They
    are also the keys of a config's section `views`. Those from `stretch_height` to `native`
    serve to follow others' code.

    Attributes:
        size: The side of every view.
        whole: Whether the first view is the whole image, squeezed into a square.
        squares: The number of views that follow: the largest squares that fit, in a row, resized.
        crops: The number of crops that follow, evenly spread. -1 takes every tile of a grid.
        train_crops: The number of random crops or tiles in training. 0 takes as many as `crops`.
        inset: Whether the outer crops are centred on the image's quarters, and not in its corners.
        viewing_size: Before cropping, a shorter side that is longer than this is shrunk to it.
        stretch: Before cropping, the image is resized to a square of this side instead.
        flip: Whether half of the training images are mirrored.
        mirror: Whether every second view is always mirrored.
        trim: Whether views keep within flat borders, and a single crop avoids a blank centre.
        stretch_height: The height to stretch to, if that is not `stretch` too.
        bilinear: Whether stretching is bilinear, as torchvision's is, and not bicubic.
        spare: The number of pixels at the right and at the bottom that no tile reaches.
        halo: The number of a tile's outer pixels that overlap its neighbours. Around the grid, the
            edge is repeated.
        native: Whether the only view outside training is the whole image at its viewing size. It
            then has the image's shape, and each new shape is compiled once.
        enlarge: With `trim`, whether a smaller image is judged as enlarged to the viewing size.
    """

    size: int = 224
    whole: bool = True
    squares: int = 0
    crops: int = 0
    train_crops: int = 0
    inset: bool = False
    viewing_size: int = 0
    stretch: int = 0
    flip: bool = False
    mirror: bool = False
    trim: bool = False
    stretch_height: int = 0
    bilinear: bool = False
    spare: int = 0
    halo: int = 0
    native: bool = False
    enlarge: bool = False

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
        if self.stretch_height and not (self.stretch and self.stretch_height >= self.size):
            raise UsageError("views.stretch_height needs views.stretch, and views.size or more.")
        if self.halo and (self.crops >= 0 or self.halo % 2 or 2 * self.halo >= self.size):
            raise UsageError(
                "views.halo needs views.crops=-1. Keep it even, and under half a view."
            )
        if self.native and (self.overviews or self.trim):
            raise UsageError("views.native needs views.whole, views.squares and views.trim off.")

    def viewed_at(self, viewing_size: int) -> "Preprocessing":
        """Changes the size at which images are judged. More pixels get more crops.

        Args:
            viewing_size: The longest that the shorter side may be. 0 leaves images as they are.

        Returns:
            A changed copy.
        """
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
        """Reads an image, and cuts the views that scoring uses.

        Args:
            source: A path, a file's bytes, a PIL image, or an array of shape (height, width, 3).

        Returns:
            `uint8` of shape (views, size, size, 3).
        """
        with decoded(source) as image:
            return self.cut(image)

    def pixels(self, source: ImageLike) -> Float[np.ndarray, "views size size 3"]:
        """Reads an image, and gives its views in the form that a model takes.

        Args:
            source: A path, a file's bytes, a PIL image, or an array of shape (height, width, 3).

        Returns:
            `float32` on 0..1, of shape (views, size, size, 3).
        """
        return self(source) / np.float32(255)

    def cut(self, image: Image.Image, rng: np.random.Generator | None = None) -> Views:
        """Cuts the views of an image that is decoded already.

        Args:
            image: In sRGB.
            rng: For the random views of training. Without it, they are always the same ones.

        Returns:
            `uint8` of shape (views, size, size, 3).
        """
        return self._flipped(np.stack([np.asarray(view) for view in self.views(image, rng)]), rng)

    def as_viewed(self, image: Picture) -> Picture:
        """Resizes an image as it is before any view is cut.

        Args:
            image: A PIL image.

        Returns:
            The image, stretched or at its viewing size.
        """
        stretched = self.stretch, self.stretch_height or self.stretch
        if self.stretch and self.bilinear:
            return image.resize(stretched, Image.Resampling.BILINEAR)
        if self.stretch:
            return resize(image, *stretched)
        if 0 < self.viewing_size < min(image.size):
            factor = self.viewing_size / min(image.size)
            return resize(image, *(round(side * factor) for side in image.size))
        return image

    def views(self, image: Picture, rng: np.random.Generator | None = None) -> list[Picture]:
        """Like `cut`, but gives the views as images, and flips none at random.

        Args:
            image: A PIL image.
            rng: For the random views of training.

        Returns:
            One image for each view.
        """
        if self.native and rng is None:
            return [_large_enough(self.as_viewed(image))]
        views = self._trimmed(image, rng) if self.trim else self._plain(self.as_viewed(image), rng)
        if self.mirror:
            views[1::2] = [view.transpose(Image.Transpose.FLIP_LEFT_RIGHT) for view in views[1::2]]
        return views

    def _flipped(self, pixels: Views, rng: np.random.Generator | None) -> Views:
        flip = self.flip and rng is not None and rng.random() < 0.5
        return pixels[:, :, ::-1] if flip else pixels

    def _plain(self, image: Picture, rng: np.random.Generator | None) -> list[Picture]:
        return self._overviews(image) + self._sized_crops(image, rng)

    def _overviews(self, image: Picture) -> list[Picture]:
        places = (np.arange(self.squares)[:, None] + 0.5) / self.squares
        parts = [image] * self.whole
        parts += _squares(image, min(image.size), _centred(image, min(image.size), places))
        return [resize(part, self.size, self.size) for part in parts]

    def _sized_crops(self, image: Picture, rng: np.random.Generator | None) -> list[Picture]:
        crops = self._crops(image, rng) if self.crops else []
        return [resize(crop, self.size, self.size) for crop in crops]

    def _reduced(self, image: Picture) -> Picture:
        """To under four times the viewing size. Doing so again changes nothing."""
        factor = self.viewing_size and min(image.size) // (2 * self.viewing_size)
        return image.reduce(factor) if factor > 1 else image

    def _trimmed(self, image: Picture, rng: np.random.Generator | None) -> list[Picture]:
        """Each view is resized in one step, because a traced image's box has no known size."""
        image = self._reduced(image)
        places = None
        if rng is not None:
            places = rng.random((self.train_crops or self.crops, 2))
        elif self.crops > 1:
            places = 0.25 + _spread(self.crops) / 2 if self.inset else _spread(self.crops)
        least = self.size
        if self.enlarge and min(image.size) < _NEARLY * self.viewing_size:
            least = max(1, round(self.size * min(image.size) / self.viewing_size))
        if not isinstance(image, Image.Image):
            return image.views_within_borders(self.size, self.viewing_size, least, places)

        def view(box: Box) -> np.ndarray:
            left, top, right, bottom = map(int, box)
            part = image.crop((left, top, right, bottom))
            return np.asarray(part.resize((self.size,) * 2, Image.Resampling.BICUBIC))

        views = views_within(_content_box(image), view, self.viewing_size, least, places)
        return list(map(Image.fromarray, views))

    def _crops(self, image: Picture, rng: np.random.Generator | None) -> list[Picture]:
        # A smaller image gives smaller crops, which are then enlarged.
        side = min(self.size - 2 * self.halo, *image.size)
        slack = np.subtract(image.size, side)
        if self.crops < 0:
            counts = np.maximum(slack - self.spare, 0) // side + 1
            corners = side * np.indices(counts).reshape(2, -1).T
            if side < self.size - 2 * self.halo and len(corners) > _MOST_ENLARGED:  # a thin strip
                corners = corners[np.linspace(0, len(corners) - 1, _MOST_ENLARGED).astype(int)]
            if self.halo:
                image = _padded(image.crop((0, 0, *(side * counts).tolist())), self.halo)
            if rng is not None:
                corners = np.resize(rng.permutation(corners), (self.train_crops, 2))
        elif rng is not None:
            corners = rng.integers(slack + 1, size=(self.train_crops or self.crops, 2))
        elif self.inset:
            corners = _centred(image, side, 0.25 + _spread(self.crops) / 2)
        else:
            corners = (_spread(self.crops) * slack).astype(int)
        return _squares(image, side + 2 * self.halo, corners)


class KeptImage:
    """An image with all the work done that its random views share, and no pixel that they lack."""

    def __init__(self, preprocessing: Preprocessing, image: Image.Image):
        self.preprocessing, trim = preprocessing, preprocessing.trim
        image = preprocessing._reduced(image) if trim else preprocessing.as_viewed(image)
        self.overviews = [] if trim else list(map(np.asarray, preprocessing._overviews(image)))
        self.image = image if preprocessing.crops else None
        pixels = image.width * image.height if preprocessing.crops else 0
        self.nbytes = 4 * pixels + sum(view.nbytes for view in self.overviews)

    def cut(self, rng: np.random.Generator) -> Views:
        """What `Preprocessing.cut` makes of the image itself, bit for bit."""
        how = self.preprocessing
        others = (how._trimmed if how.trim else how._sized_crops)(self.image, rng)
        pixels = np.stack([*self.overviews, *map(np.asarray, others)])
        if how.mirror:
            pixels[1::2] = pixels[1::2, :, ::-1]
        return how._flipped(pixels, rng)


def _large_enough(image: Picture) -> Picture:
    factor = _SMALLEST_NATIVE / min(image.size)
    return resize(image, *(round(side * factor) for side in image.size)) if factor > 1 else image


def _padded(image: Picture, margin: int) -> Picture:
    """With its edges repeated."""
    if not isinstance(image, Image.Image):
        return image.padded(margin)
    margins = [(margin, margin), (margin, margin), (0, 0)]
    return Image.fromarray(np.pad(np.asarray(image), margins, "edge"))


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
