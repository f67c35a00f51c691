"""How a model treats everyday pictures that it has not seen: python -m benchmarks.monotonicity

The damage is Pillow's and the documents are Matplotlib's, so neither is what the models trained on.
"""

import argparse
import io
import itertools
import textwrap
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageEnhance, ImageFilter, ImageOps
from skimage import data

import iqa_jax
from iqa_jax.evaluation.text import table

Scoring = Callable[[Iterable[Image.Image]], list[iqa_jax.Score]]


def _blur(photo: Image.Image, radius: float) -> Image.Image:
    return photo.filter(ImageFilter.GaussianBlur(radius))


def _noise(photo: Image.Image, deviation: float) -> Image.Image:
    noisy = np.random.default_rng(0).normal(np.asarray(photo), deviation)
    return Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8))


def _jpeg(photo: Image.Image, quality: float) -> Image.Image:
    photo.save(file := io.BytesIO(), "JPEG", quality=int(quality))
    return Image.open(file)


def _pixelate(photo: Image.Image, side: float) -> Image.Image:
    small = photo.resize((int(photo.width / side), int(photo.height / side)))
    return small.resize(photo.size, Image.Resampling.NEAREST)


def _expose(photo: Image.Image, gain: float) -> Image.Image:
    return ImageEnhance.Brightness(photo).enhance(gain)


def _flatten(photo: Image.Image, share: float) -> Image.Image:
    return ImageEnhance.Contrast(photo).enhance(share)


def _tint(photo: Image.Image, amount: float) -> Image.Image:
    return photo.convert("RGB", (1 - amount, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1 + amount, 0))


# By the fault that each should be named as.
DAMAGE: dict[str, tuple[Callable[[Image.Image, float], Image.Image], tuple[float, ...]]] = {
    "blur": (_blur, (0.7, 1.4, 2.5, 4, 7)),
    "noise": (_noise, (4, 8, 16, 32, 64)),
    "compression": (_jpeg, (60, 35, 20, 10, 4)),
    "low_resolution": (_pixelate, (2, 3, 5, 8, 12)),
    "too_dark": (_expose, (0.75, 0.55, 0.4, 0.25, 0.12)),
    "too_bright": (_expose, (1.3, 1.7, 2.3, 3.2, 4.5)),
    "low_contrast": (_flatten, (0.8, 0.6, 0.45, 0.3, 0.15)),
    "colour": (_tint, (0.1, 0.2, 0.3, 0.45, 0.6)),
}
ON_SCREENS = list(DAMAGE)[:5]
HARMLESS: dict[str, Callable[[Image.Image], Image.Image]] = {
    "bars": lambda photo: ImageOps.expand(photo, (0, photo.height // 4), "black"),
    "a white border": lambda photo: ImageOps.expand(photo, photo.height // 6, "white"),
    "JPEG 90": lambda photo: _jpeg(photo, 90),
    "black and white": lambda photo: photo.convert("L").convert("RGB"),
}


def documents(count: int = 10) -> Iterator[Image.Image]:
    """Pages of the licence, every second one with a chart."""
    words = (Path(__file__).parent.parent / "LICENSE").read_text().split()
    for number in range(count):
        page = Figure((8.3, 11.7), dpi=70 + 10 * (number % 5))
        lines = textwrap.wrap(" ".join(words[100 * number :]), 75)[: 24 if number % 2 else 50]
        family = ("serif", "sans-serif", "monospace")[number % 3]
        page.text(0.1, 0.93, "\n".join(lines), va="top", family=family, linespacing=1.4)
        if number % 2:
            walks = np.random.default_rng(number).normal(size=(40, 3)).cumsum(0)
            page.add_axes((0.14, 0.1, 0.74, 0.35)).plot(walks)
        page.savefig(file := io.BytesIO(), format="png")
        yield Image.open(file).convert("RGB")


def ladders(score: Scoring, pictures: list[Image.Image], kinds: Iterable[str]) -> list[list[str]]:
    """For each kind: pairs two or more levels apart that fall; and from level 3 on, its name."""
    clean, rows = score(pictures), []
    pairs = [(a, b) for a, b in itertools.combinations(range(6), 2) if b - a >= 2]
    for kind in kinds:
        damage, strengths = DAMAGE[kind]
        levels = [
            clean,
            *(score([damage(p, strength) for p in pictures]) for strength in strengths),
        ]
        mos = np.array([[found.mos for found in level] for level in levels])
        falls = np.array([mos[a] > mos[b] for a, b in pairs])
        named = np.array([found.fault == kind for level in levels[3:] for found in level])
        rows.append([kind, *(f"{x.sum()} of {x.size}" for x in (falls, named))])
    return rows


def report(score: Scoring, groups: dict[str, list[Image.Image]], damaged: int) -> Iterator[str]:
    for name, pictures in groups.items():
        clean = score(pictures)
        mos, accused = np.array([s.mos for s in clean]), sum(s.fault is not None for s in clean)
        yield f"{len(mos)} {name}: {sum(mos > 60)} over 60, {accused} accused of a fault"
        for change, make in HARMLESS.items() if name == "photos" else ():
            gaps = np.array([s.mos for s in score(map(make, pictures))]) - mos
            yield f"  {change}: mean {gaps.mean():+.1f}, {gaps.min():+.1f} to {gaps.max():+.1f}"
        kinds, count = (DAMAGE, damaged) if name == "photos" else (ON_SCREENS, damaged // 2)
        yield table([["", "in order", "named"], *ladders(score, pictures[:count], kinds)])


def pictures(photos: Path | None, screens: Path | None) -> dict[str, list[Image.Image]]:
    def read(folder: Path | None) -> list[Image.Image]:
        return [Image.open(p).convert("RGB") for p in sorted(folder.iterdir())] if folder else []

    usual = (data.astronaut, data.chelsea, data.coffee, data.rocket)
    groups = {"photos": read(photos) or [Image.fromarray(photo()) for photo in usual]}
    groups |= {"screenshots": read(screens), "documents": list(documents())}
    return {name: group for name, group in groups.items() if group}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path, help="a folder of clean ones")
    parser.add_argument("--screens", type=Path, help="a folder of clean screenshots")
    parser.add_argument(
        "--damaged", type=int, default=10, help="photos to damage; half as many others"
    )
    parser.add_argument("--checkpoint")
    parser.add_argument("--precision")
    flags = parser.parse_args()
    scorer = iqa_jax.load(flags.checkpoint, precision=flags.precision)
    print(*report(scorer.score, pictures(flags.photos, flags.screens), flags.damaged), sep="\n")


if __name__ == "__main__":
    main()
