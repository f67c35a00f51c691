"""What a database says about its images, before they are stored."""

import dataclasses
import math

from iqa_jax.images.archives import File
from iqa_jax.labels import Scale


@dataclasses.dataclass(frozen=True)
class Entry:
    """One rated image. Scores are raw: on the database's scale and in its direction."""

    name: str
    image: File
    score: float = math.nan
    sos: float = math.nan  # only a real spread of opinions
    histogram: tuple[float, ...] = ()  # only real votes, in equal bins from the lowest score up
    reference: str = ""  # the content or scene: images that share one stay together in splits
    reference_image: File | None = None
    distortion: str = ""
    level: int = 0
    split: str = ""  # "train", "validation" or "test", where the authors published a split


@dataclasses.dataclass(frozen=True)
class Listing:
    entries: list[Entry]
    scale: Scale
    # For images made from another database's: all its contents, so that both split alike, each
    # with its pictures' digests.
    contents: dict[str, list[str]] = dataclasses.field(default_factory=dict)
