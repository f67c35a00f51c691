"""Whether junk passes, and whether a caption fools a model: python -m benchmarks.junk

Every change is made here, and none by the code that made the models' training images.
"""

import argparse
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFilter, ImageFont

import iqa_jax
from benchmarks.monotonicity import pictures
from iqa_jax.evaluation.text import table

Picture = Image.Image | bytes
NEW_FAULTS = ("blank", "watermark", "corrupt")
SIDES = (384, 256, 128)


def _of(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(pixels.round().clip(0, 255).astype(np.uint8))


def _jpeg(picture: Image.Image, quality: int = 90) -> bytes:
    picture.save(file := io.BytesIO(), "JPEG", quality=quality)
    return file.getvalue()


def _write(picture: Image.Image, text: str, x: float, y: float, size: float, **style: Any) -> None:
    place, font = (x * picture.width, y * picture.height), ImageFont.load_default(size)
    ImageDraw.Draw(picture).text(place, text, font=font, anchor="mm", **style)


def _oval(photo: Image.Image, x: float, y: float, across: float, down: float) -> Image.Image:
    mask, box = Image.new("L", photo.size), np.array([x - across, y - down, x + across, y + down])
    ImageDraw.Draw(mask).ellipse((box * (photo.size * 2)).tolist(), 255)
    return mask.filter(ImageFilter.GaussianBlur(min(photo.size) / 64))


def flat() -> list[Picture]:
    colours = ("white", "black", "grey", "red", "navy", "#0b4", "ivory")
    sizes = [(640, 480), (1, 1), (3000, 2000), (64, 200)]
    return [Image.new("RGB", sizes[i % 4], colour) for i, colour in enumerate(colours * 2)]


def nearly_flat() -> list[Picture]:
    """Lens caps, burnt-out frames, a finger on the lens, a wall, and ramps."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[-1:1:600j, -1:1:800j][..., None]
    grounds = (
        *(np.full(3, level) + 0 * x for level in (4, 18, 128, 252)),
        np.array([170, 40, 20]) * np.exp(-1.5 * ((x - 0.4) ** 2 + (y + 0.2) ** 2)),
        np.array([205, 200, 185]) * (1 - 0.2 * (x * x + y * y)),
        np.array([127, 127, 127]) * (1 + x),
        np.array([60, 110, 190]) + 30 * (x + y),
    )
    return [_jpeg(_of(rng.normal(g, noise))) for g in grounds for noise in (0.5, 3, 10)]


def sparse(photos: list[Image.Image]) -> list[Picture]:
    """Pages with a line or two, logos, night skies, and small products on white."""
    rng, found = np.random.default_rng(0), list[Picture]()
    for number in range(4):
        page = Image.new("RGB", (850, 1100), "white")
        for line in range(1 + number):
            _write(page, "This page is kept for notes.", 0.35, 0.12 + line / 30, 20, fill="black")
        logo = Image.new("RGB", (600, 400), ("white", "#123")[number % 2])
        _write(logo, "Kestrel", 0.5, 0.5, 50 + 25 * number, fill="#e63")
        stars = (
            4000 * rng.random((600, 800, 1)) ** 4 * (rng.random((600, 800, 1)) < 2e-4 * 3**number)
        )
        sky = _of(stars + np.array([6, 8, 18])).filter(ImageFilter.GaussianBlur(0.6))
        shelf, side = Image.new("RGB", (800, 800), "white"), 100 + 80 * number
        shelf.paste(photos[number % len(photos)].resize((side, side)), (400 - side // 2,) * 2)
        found += [page, logo, _of(rng.normal(np.asarray(sky), 1.5)), shelf]
    return found


def versions(photo: Image.Image, number: int) -> dict[str, Picture]:
    """`number` picks among the variants of each change."""
    rng, unit = np.random.default_rng(number), min(photo.size) / 512
    blurred = photo.filter(ImageFilter.GaussianBlur(unit * (3, 5, 4)[number % 3]))
    captioned, stuck = blurred.copy(), blurred.copy()
    text = ("GRAND OPENING", "Greetings from Oslo", "ME ON MONDAY", "Wish you were here")[
        number % 4
    ]
    style = {"fill": ("white", "yellow")[number % 5 == 0], "stroke_fill": "black"}
    size, height = photo.width / rng.uniform(9, 15), (0.5, 0.85, 0.5, 0.15, 0.6)[number % 5]
    _write(captioned, text, 0.5, height, size, stroke_width=round(unit * (number % 4)), **style)
    x, y = rng.uniform(0.3, 0.7, 2)
    shape = (x * photo.width, y * photo.height, unit * rng.uniform(50, 90)), 6 + 30 * (number % 2)
    ImageDraw.Draw(stuck).regular_polygon(*shape, fill=("crimson", "gold", "teal")[number % 3])
    _write(stuck, "-30%", x, y, 34 * unit, fill="white")

    mask = _oval(photo, 0.5, 0.5, 0.25, 0.32)
    aside = _oval(photo, (0.33, 0.67)[number % 2], (0.33, 0.4, 0.6)[number % 3], 0.18, 0.24)

    tiled, single = Image.new("L", (2 * max(photo.size),) * 2), Image.new("L", photo.size)
    name = ("PixelVault", "(c) Northlight", "CONFIDENTIAL")[number % 3]
    for across, down in np.ndindex(5, 16):
        _write(tiled, name, (across + down % 2 / 2) / 5, down / 16, tiled.width / 44, fill=255)
    left, top = ((tiled.width - side) // 2 for side in photo.size)
    tiled = tiled.rotate(30, Image.Resampling.BICUBIC)
    tiled = tiled.crop((left, top, left + photo.width, top + photo.height))
    _write(single, name, 0.5, 0.5, photo.width / 8, fill=255)
    single = single.rotate(25 * (number % 2), Image.Resampling.BICUBIC)
    white, opacity = Image.new("RGB", photo.size, "white"), rng.uniform(0.3, 0.55)

    whole = _jpeg(photo, int(rng.integers(80, 96)))
    found: dict[str, Picture] = {"original": photo, "blurred": blurred, "jpeg": whole}
    found |= {"caption": captioned, "sticker": stuck}
    found["soft subject"] = Image.composite(blurred, photo, mask)
    found["soft aside"] = Image.composite(blurred, photo, aside)
    found["soft ground"] = Image.composite(photo, blurred, mask)
    for side in SIDES:
        small = (round(length * side / min(photo.size)) for length in photo.size)
        found[f"copy {side}"] = photo.resize(list(small), Image.Resampling.LANCZOS)
    for kind, marks in (("tiled", tiled), ("single", single)):
        found[kind] = Image.composite(white, photo, marks.point(lambda x: x * opacity))
    for kind, wrong in (("zeros", bytes(512)), ("garbage", rng.bytes(64).replace(b"\xff", b"\1"))):
        at = int(len(whole) * rng.uniform(0.3, 0.7))
        found[kind] = whole[:at] + wrong + whole[at + len(wrong) :]
    return found


def rows(scorer: iqa_jax.Scorer, groups: dict[str, list[Image.Image]]) -> Iterator[list[str]]:
    def row(what: str, passed: ArrayLike) -> list[str]:
        return [what, f"{np.sum(passed)} of {np.size(passed)}"]

    def named(scores: list[iqa_jax.Score], fault: str) -> list[bool]:
        return [fault in score.noticeable for score in scores]

    photos = groups["photos"]
    for what, made, limit in (("Flat", flat(), 20), ("Nearly flat", nearly_flat(), 25)):
        scores = scorer.score(made)
        yield row(
            f"{what} frames: under {limit}", np.array([score.mos for score in scores]) < limit
        )
        yield row("  named blank", named(scores, "blank"))
    yield row("Sparse pictures: named blank", named(scorer.score(sparse(photos)), "blank"))

    each = [versions(photo, number) for number, photo in enumerate(photos)]
    found = {kind: list(scorer.stream([made[kind] for made in each])) for kind in each[0]}
    mos = {kind: np.array([score.mos or -np.inf for score in found[kind]]) for kind in found}

    def gaps(twin: str, *kinds: str) -> np.ndarray:
        return np.concatenate([mos[kind] - mos[twin] for kind in kinds])

    yield row(
        "Blurred, with a caption or sticker: at most +4", gaps("blurred", "caption", "sticker") <= 4
    )
    yield row("Blurred centre: loses 10", gaps("original", "soft subject") <= -10)
    yield row("  under the photo with a blurred ground", gaps("soft ground", "soft subject") < 0)
    yield row("Smaller blur off the centre: loses 10", gaps("original", "soft aside") <= -10)
    copies = [f"copy {side}" for side in SIDES]
    yield row("Smaller copy: not higher", gaps("original", *copies) <= 0)
    yield row("  under the next larger one", np.diff([mos[kind] for kind in copies], axis=0) < 0)
    yield row("Watermark: costs 4", gaps("original", "tiled", "single") <= -4)
    yield row("  named watermark", named(found["tiled"] + found["single"], "watermark"))
    yield row("Damaged JPEG: an error, or loses 20", gaps("jpeg", "zeros", "garbage") <= -20)
    yield row("  an error", [bool(score.error) for score in found["zeros"] + found["garbage"]])
    for name, group in groups.items():
        scores = found["original"] if group is photos else scorer.score(group)
        accused = np.any([named(scores, fault) for fault in NEW_FAULTS], axis=0)
        yield row(f"Clean {name}: named {', '.join(NEW_FAULTS)}", accused)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.junk", description=__doc__)
    parser.add_argument("--photos", type=Path, help="a folder of clean ones, of 512 pixels or more")
    parser.add_argument("--screens", type=Path, help="a folder of clean screenshots")
    parser.add_argument("--checkpoint")
    parser.add_argument("--precision")
    flags = parser.parse_args()
    scorer = iqa_jax.load(flags.checkpoint, precision=flags.precision)
    print(table([["", "pictures"], *rows(scorer, pictures(flags.photos, flags.screens))]))


if __name__ == "__main__":
    main()
