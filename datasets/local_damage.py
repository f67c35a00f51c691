import functools
import zlib
from collections.abc import Callable, Iterator

import numpy as np
from PIL import Image

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.generated import everyday, local
from iqa_jax.databases.generated.distortions import distort
from iqa_jax.databases.generated.sources import clean_file, made_file, opened, shuffled_images
from iqa_jax.errors import UserError
from iqa_jax.images.archives import File
from iqa_jax.labels import Scale

Change = Callable[[Image.Image, np.random.Generator], Image.Image]

_BLURS = ("gaussian_blur", "gaussian_blur", "gaussian_blur", "lens_blur", "motion_blur")
# What we take each change to cost, in points of 100.
_OVERLAY, _SOFT_GROUND, _SOFT_SUBJECT, _WATERMARK, _CORRUPT, _GRADED = 1, 6, 30, 15, 45, 10


class LocalDamage(Builder):
    SUMMARY = "Clean photos with captions, watermarks, misplaced focus or a broken JPEG stream."
    PROXY = (
        "The labels are proxy labels: what we take each change to cost. They are not human scores."
    )
    ACCESS = "Made on the spot, from the folder of clean images in data.path."
    OPTIONS = ("path", "photos")

    def list_entries(self, files: Files) -> Listing:
        found = shuffled_images(files)[: self.options.get("photos")]
        if not found:
            raise UserError(f"There are no images in {files.root}. Check the path.")
        entries = [entry for file in found for entry in _versions(clean_file(file, screen=False))]
        return Listing(entries, Scale(0, 100))


def _versions(clean: File) -> Iterator[Entry]:
    from iqa_jax.databases.generated import overlays

    rng = np.random.RandomState(zlib.crc32(clean.path.encode()) // 2)

    def entry(kind: str, change: Change, level: float, score: float, on: File = clean) -> Entry:
        name = f"{clean.path}-{kind}-{level:.3f}"
        seed = zlib.crc32(name.encode())
        make = functools.partial(lambda: change(opened(on), np.random.default_rng(seed)))
        about = {"reference": clean.path, "reference_image": clean, "level": round(level)}
        file = made_file(name, clean.stamp, make)
        return Entry(name, file, round(score, 3), distortion=kind, **about)  # type: ignore[arg-type]

    def blurring(kind: str, level: float) -> Change:
        return lambda image, rng: distort(image, kind, everyday.strength(kind, level), rng)

    yield Entry(clean.path, clean, everyday.CLEAN, reference=clean.path, reference_image=clean)

    kind, level = str(rng.choice(_BLURS)), rng.uniform(2.8, 5)
    score = everyday.usual_score(everyday.usual_share(kind, level, on_screen=False))
    yield (blurred := entry(kind, blurring(kind, level), level, score))
    laid = {"caption": overlays.caption, "sticker": overlays.sticker}
    for name, lay in laid.items():
        yield entry(f"{kind}+{name}", lay, level, score - _OVERLAY, on=blurred.image)
    name = str(rng.choice(list(laid)))
    yield entry(name, laid[name], 1, everyday.CLEAN - _OVERLAY)

    for name, cost in [("soft_subject", _SOFT_SUBJECT)] * 4 + [("soft_ground", _SOFT_GROUND)] * 2:
        kind, level = str(rng.choice(_BLURS)), rng.uniform(3.3, 5)
        change = functools.partial(_partly, blurring(kind, level), name == "soft_subject")
        yield entry(name, change, level, everyday.CLEAN - cost)

    for level in rng.uniform([2.5, 3, 3.5], [3, 3.5, 5]).tolist():
        opacity = float(np.interp(level, [2.5, 5], [0.22, 0.75]))
        change = functools.partial(overlays.watermark, opacity=opacity)
        yield entry("watermark", change, level, everyday.CLEAN - _WATERMARK * level / 4)

    # Fainter damage than this would teach that any change of colour down a picture is corruption.
    for level, between, silent in ((5, (6, 255), False), (4.5, (12, 255), True)):
        change = functools.partial(local.corrupt, between=between, silent=silent)
        yield entry("corrupt", change, level, everyday.CLEAN - _CORRUPT * level / 5)
    # Without a healthy one, any JPEG would look corrupt.
    yield entry(
        "fine_jpeg", lambda image, rng: distort(image, "fine_jpeg", 86, rng), 1, everyday.CLEAN - 1
    )
    # Without these, so would a colourful landscape.
    for level in (2, 3):
        yield entry("graded", local.graded, level, everyday.CLEAN - _GRADED)

    level = rng.uniform(0.5, 4.5)
    factor = float(np.interp(level, [0, 1, 4.5], [1.15, 1.6, 5]))
    score = everyday.usual_score(float(np.interp(level, [0, 4.5], [0.97, 0.25])))
    yield entry("small_copy", functools.partial(_shrunk, factor), level, score)


def _partly(
    change: Change, subject: bool, image: Image.Image, rng: np.random.Generator
) -> Image.Image:
    """Changes the subject, or else all the rest."""
    mask, changed = local.subject(image, rng), change(image, rng)
    return Image.composite(*((changed, image) if subject else (image, changed)), mask)


def _shrunk(factor: float, image: Image.Image, rng: np.random.Generator) -> Image.Image:
    width, height = (max(1, round(side / factor)) for side in image.size)
    filters = (Image.Resampling.LANCZOS, Image.Resampling.BICUBIC, Image.Resampling.BOX)
    return image.resize((width, height), filters[rng.choice(3, p=[0.6, 0.3, 0.1])])
