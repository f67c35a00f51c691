import zlib
from dataclasses import replace

import numpy as np
from PIL import Image

from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.generated.distortions import STRENGTHS
from iqa_jax.databases.generated.entries import distorted_entries, original
from iqa_jax.databases.generated.similarity import mdsi
from iqa_jax.datasets.distorted import Distorted
from iqa_jax.images.archives import File
from iqa_jax.labels import Scale

# Everyday damage, from barely visible to ruinous. Half of the distortion series are of these.
_EVERYDAY = {
    "gaussian_blur": (0.5, 1, 2, 4, 10),
    "white_noise": (0.00005, 0.0005, 0.003, 0.02, 0.15),
    "jpeg": (70, 35, 18, 8, 2),
    "jpeg2000": (12, 30, 70, 160, 400),
    "mosaic": (2, 3, 5, 9, 20),
    "underexpose": (0.85, 0.6, 0.35, 0.17, 0.05),
    "overexpose": (1.15, 1.5, 2.1, 3.2, 6),
}
_RARER = {
    **{name: levels for name, levels in STRENGTHS.items() if name not in _EVERYDAY},
    "lab_saturation": (1.5, 2, 3, 6, 9),  # these three must run from mild to bad
    "mean_shift": (0.05, 0.1, 0.2, 0.3, 0.45),
    "contrast": (0.1, 0, -0.2, -0.4, -0.6),
    "fade": (0.8, 0.6, 0.45, 0.3, 0.12),
}
_CLEAN = 80  # about what people give a faultless photo


class Ladders(Distorted):
    SUMMARY = "Clean photos, each with a milder and a stronger step of a few distortions."
    PROXY = (
        "The labels are proxy labels, computed from MDSI. They are not human scores. To learn "
        "those, train with --config.data.name=NAME --config.data.path=DIR."
    )

    def _distort(self, photos: list[tuple[str, File]]) -> Listing:
        entries: list[Entry] = []
        for content, file in photos[: self.options.get("photos")]:
            rng = np.random.RandomState(zlib.crc32(file.path.encode()))
            recipes: list[tuple[str, int, float]] = [("", 0, 0)]
            for name in _types(rng)[: self.options.get("per_photo", 3)]:
                mild = rng.uniform(0, 0.6)
                steps = enumerate([mild, rng.uniform(mild + 0.25, 1)], 1)
                recipes += [(name, level, _strength(name, place)) for level, place in steps]
            entries += distorted_entries(content, file, recipes)
        return Listing(entries, Scale(0, 100))

    def label(self, entry: Entry, image: Image.Image) -> Entry:
        assert entry.reference_image
        damage = mdsi(image, original(entry.reference_image))
        return replace(entry, score=round(_CLEAN / (1 + (damage / 0.38) ** 4), 3))


def _types(rng: np.random.RandomState) -> list[str]:
    names = [*_EVERYDAY, *_RARER]
    shares = [0.5 / len(group) for group in (_EVERYDAY, _RARER) for _ in group]
    return rng.choice(names, len(names), replace=False, p=shares).tolist()


def _strength(name: str, place: float) -> float:
    """`place` runs from 0 at the type's first strength to 1 at its last."""
    table = np.array((_EVERYDAY | _RARER)[name])
    strength = np.interp(place, np.linspace(0, 1, len(table)), table).item()
    return round(strength) if table.dtype.kind == "i" else round(strength, 6)
