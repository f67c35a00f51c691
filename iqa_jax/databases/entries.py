"""What a database says about its images, before they are stored."""

import dataclasses
import math

from iqa_jax.images.archives import File
from iqa_jax.labels import Scale

PARTS = ("train", "validation", "test")


@dataclasses.dataclass(frozen=True)
class Entry:
    """One rated image. Its scores are raw: on the database's scale, and in its direction.

    Args:
        name: What reports and `predictions.csv` call the image.
        image: Its file, from `Files.image`.
        score: Its mean opinion score, or its DMOS.
        sos: The standard deviation of the opinions, if it is known. A standard error will not do.
        histogram: The votes in equal bins, from the lowest score up, as counts or as shares.
        reference: A name for its content or scene. Images that share one stay together in splits.
        reference_image: The undistorted image, for the methods that learn from it.
        distortion: The type of its distortion.
        level: The level of that distortion, counted from 1.
        split: "train", "validation" or "test", if the database has a split of its own.
        votes: The number of votes behind the score, or 0 if it is not known.
    """

    name: str
    image: File
    score: float = math.nan
    sos: float = math.nan
    histogram: tuple[float, ...] = ()
    reference: str = ""
    reference_image: File | None = None
    distortion: str = ""
    level: int = 0
    split: str = ""
    # What earlier releases prepared is recognised by the repr, which had no such field.
    votes: int = dataclasses.field(default=0, repr=False)

    def __post_init__(self) -> None:
        # JSON must hold them, and a reader of tables gives text or NumPy's numbers.
        for name, kind in (("score", float), ("sos", float), ("level", int), ("votes", int)):
            if not isinstance(value := getattr(self, name), int | float):
                object.__setattr__(self, name, kind(value))
        shares = (n if isinstance(n, int | float) else float(n) for n in self.histogram)
        object.__setattr__(self, "histogram", tuple(shares))


@dataclasses.dataclass(frozen=True)
class Listing:
    """All that a database says about its images.

    Args:
        entries: One for each rated image.
        scale: The range and the direction of their scores.
        contents: Only for images that are made from another database's: all of that database's
            contents, so that both split alike, each with the digests of its pictures.
    """

    entries: list[Entry]
    scale: Scale
    contents: dict[str, list[str]] = dataclasses.field(default_factory=dict)
