"""Databases that are made on the spot, by distorting clean pictures. Their labels are proxies."""

import contextlib
import dataclasses
import functools
import io
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from PIL import Image

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.generated.distortions import distort
from iqa_jax.images.archives import File
from iqa_jax.images.decoding import decoded
from iqa_jax.labels import Scale

LARGEST = 768  # larger originals shrink to fit this square first
USUAL_BYTES = 2**19


def png(image: Image.Image) -> bytes:
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=1)
    return file.getvalue()


@functools.lru_cache(maxsize=4)
def original(file: File) -> Image.Image:
    with decoded(file.read()) as image:
        image.thumbnail((LARGEST, LARGEST), Image.Resampling.LANCZOS)
        return image


def distorted_entries(
    reference: str, file: File, recipes: Iterable[tuple[str, int, float]]
) -> Iterator[Entry]:
    """One entry for each (type, level, strength); the type "" is the original itself."""
    clean = File(file.path, USUAL_BYTES, file.stamp, lambda: png(original(file)))

    def make(name: str, distortion: str, strength: float) -> bytes:
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        return png(distort(original(file), distortion, strength, rng))

    for distortion, level, strength in recipes:
        name = f"{file.path}-{distortion}-{level}" if distortion else file.path
        read = functools.partial(make, name, distortion, strength)
        image = File(name, USUAL_BYTES, f"{file.stamp}-{strength}", read) if distortion else clean
        about: dict[str, Any] = {"distortion": distortion, "level": level, "reference": reference}
        yield Entry(name, image, reference_image=clean, **about)


class SimilarityLabelled(Builder, skip_registration=True):  # type: ignore[call-arg]
    """Each original and its distortions, labelled by their similarity to it."""

    PROXY = (
        "The labels are proxy labels, computed from SSIM. They are not human scores. For a real "
        "database, train with --config.data.name=NAME --config.data.path=DIR; `iqa-jax datasets` "
        "lists the names."
    )
    ACCESS = "Made on the spot."
    OPTIONS = ()
    STRENGTHS: ClassVar[Mapping[str, Sequence[float]]]

    def originals(self) -> list[File]:
        raise NotImplementedError

    def list_entries(self, files: object = None) -> Listing:
        recipes: list[tuple[str, int, float]] = [("", 0, 0)]
        for name, strengths in self.STRENGTHS.items():
            recipes += [(name, level, strength) for level, strength in enumerate(strengths, 1)]
        entries = [e for f in self.originals() for e in distorted_entries(f.path, f, recipes)]
        return Listing(entries, Scale(0, 100))

    def listing(self) -> Any:
        return contextlib.nullcontext(self.list_entries())

    def label(self, entry: Entry, image: Image.Image) -> Entry:
        """From 10 to 90, the centres of the outer levels, by SSIM averaged over three sizes."""
        from skimage.metrics import structural_similarity

        assert entry.reference_image
        pair = [picture.convert("L") for picture in (image, original(entry.reference_image))]
        similarity = np.mean(
            [structural_similarity(*(np.asarray(p.reduce(f)) for p in pair)) for f in (1, 2, 4)]
        )
        return dataclasses.replace(entry, score=round(10 + 80 * max(float(similarity), 0) ** 3, 3))
