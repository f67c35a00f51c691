import functools
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from PIL import Image

from iqa_jax.databases.builder import Builder, variants
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.generated import everyday
from iqa_jax.databases.generated.distortions import distort
from iqa_jax.databases.generated.sources import clean_file, made_file, opened, shuffled_images
from iqa_jax.errors import UserError
from iqa_jax.images.archives import File
from iqa_jax.labels import Scale

_RENDERED = 0.4  # the share of the screens that are drawn; a third as many pages of text follow
_LAST_STEPS = ("jpeg", "jpeg", "white_noise", "grain", "webp")  # of mixed damage
_JPEG_ON_SCREENS = 3  # times as often: it is their commonest damage, and the hardest to see
# On white paper these do no harm, or all of it at once.
_PHOTOS_ONLY = (
    "sharpen",
    "overexpose",
    "brighten",
    "darken",
    "lab_saturation",
    "colour_diffusion",
    "denoise",
)


class Everyday(Builder):
    SUMMARY = "Clean photos or screens, each with a few kinds of everyday damage."
    PROXY = (
        "The labels are proxy labels: half people's mean score for such damage in KADID-10k or "
        "SCID, and half MDSI. They are not human scores of these images."
    )
    ACCESS = "Made on the spot, from the folder of clean images in data.path."
    OPTIONS = ("path", "photos", "per_photo")
    BUILDER_CONFIGS = variants(
        photos="Photos, some of them in black and white.",
        screens="Screenshots; and documents, charts and drawings that are drawn on the spot.",
    )

    def list_entries(self, files: Files) -> Listing:
        screens = self.builder_config_name == "screens"
        found = shuffled_images(files)
        count = self.options.get("photos", len(found))
        drawn = int(_RENDERED * count) if screens else 0
        usable = filter(_shows_much, found) if screens else iter(found)
        cleaned = [
            clean_file(file, screens) for _, file in zip(range(count - drawn), usable, strict=False)
        ]
        if not cleaned:
            raise UserError(f"There are no images that show much in {files.root}. Check the path.")
        pages = [made_file(f"page{n:03}", "", functools.partial(_page, n)) for n in range(drawn)]
        pages += [
            made_file(f"text{n:03}", "", functools.partial(_page, n, True))
            for n in range(drawn // 3)
        ]
        each = self.options.get("per_photo", 5)
        entries = [entry for file in cleaned + pages for entry in _versions(file, each, screens)]
        return Listing(entries, Scale(0, 100))

    def label(self, entry: Entry, image: Image.Image) -> Entry:
        if not entry.distortion or entry.distortion in everyday.HARMLESS:
            return entry
        assert entry.reference_image
        measured = everyday.measured_score(image, opened(entry.reference_image))
        return replace(entry, score=round((entry.score + measured) / 2, 3))


def _page(number: int, only_text: bool = False) -> Image.Image:
    from iqa_jax.databases.generated.pages import rendered, typed

    return typed(number) if only_text else rendered(number)


def _shows_much(file: File) -> bool:
    """Not an empty window, nor a small message."""
    try:
        grey = np.asarray(opened(file).convert("L"), np.int16)
    except UserError:
        return False
    return min(grey.shape) >= 300 and (np.abs(np.diff(grey)) > 30).mean() > 0.02


def _versions(clean: File, count: int, screen: bool) -> Iterator[Entry]:
    """The picture, and `count` versions of it. The last is harmless, or has two kinds of damage."""
    rng = np.random.RandomState(zlib.crc32(clean.path.encode()))

    def entry(steps: dict[str, float], level: int, score: float) -> Entry:
        def make() -> Image.Image:
            image, noise = opened(clean), np.random.default_rng(zlib.crc32(name.encode()))
            for kind, strength in steps.items():
                image = distort(image, kind, strength, noise)
            return image

        kinds = "+".join(steps)
        name = f"{clean.path}-{kinds}"
        file = made_file(name, f"{clean.stamp}-{steps}", functools.partial(make))
        return Entry(
            name,
            file,
            score,
            reference=clean.path,
            reference_image=clean,
            distortion=kinds,
            level=level,
        )

    def damaged(levels: dict[str, float]) -> Entry:
        share = math.prod(everyday.usual_share(*step, screen) for step in levels.items())
        steps = {kind: everyday.strength(kind, level) for kind, level in levels.items()}
        return entry(steps, round(max(levels.values())), everyday.usual_score(share))

    yield Entry(clean.path, clean, everyday.CLEAN, reference=clean.path, reference_image=clean)
    names = [name for name in everyday.KINDS if not (screen and name in _PHOTOS_ONLY)]
    shares = np.array([everyday.KINDS[name].share for name in names])
    shares[names.index("jpeg")] *= _JPEG_ON_SCREENS if screen else 1
    *kinds, first = rng.choice(names, min(count, len(names)), False, shares / shares.sum()).tolist()
    yield from (damaged({kind: rng.uniform(0.7, 5.2)}) for kind in kinds)
    if rng.rand() < (0.25 if screen else 0.55):
        kind = str(rng.choice(list(everyday.HARMLESS)))
        strength, score = everyday.HARMLESS[kind]
        yield entry({kind: strength}, 1, score)
    else:
        yield damaged({first: rng.uniform(1, 4), str(rng.choice(_LAST_STEPS)): rng.uniform(1, 3.5)})
