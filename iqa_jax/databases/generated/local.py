"""Damage to one part of a picture: focus in the wrong place, and a broken JPEG stream."""

import io

import numpy as np
import simplejpeg
from PIL import Image, ImageDraw, ImageFilter
from scipy import ndimage

Rng = np.random.Generator

_GRID = 48
_PICKINESS = 3
_ATTEMPTS = 200


def subject(image: Image.Image, rng: Rng) -> Image.Image:
    """A mask around what stands out by its colour and its detail, and is not at the edge.

    This is a guess, and partly a random one, so that subjects turn up in all places and sizes.
    """
    small = np.asarray(image.convert("YCbCr").resize((_GRID, _GRID)), np.float32)
    rim = np.concatenate([small[0], small[-1], small[:, 0], small[:, -1]])
    unusual = np.sort(np.linalg.norm(small[:, :, None] - rim, axis=-1))[..., :24].mean(-1)
    edges = image.convert("L").filter(ImageFilter.FIND_EDGES).resize((_GRID, _GRID))
    places = (np.indices((_GRID, _GRID)) + 0.5) / _GRID
    inner = np.exp(-5 * ((places[0] - 0.42) ** 2 + (places[1] - 0.5) ** 2))
    weights = ndimage.gaussian_filter((unusual + 1) * np.sqrt(np.asarray(edges) + 1.0), 4) * inner
    chances = (weights.ravel() / weights.max()) ** _PICKINESS
    y, x = rng.choice(places.reshape(2, -1), p=chances / chances.sum(), axis=1).clip(0.2, 0.8)
    across, down = np.exp(rng.uniform(np.log(0.16), np.log(0.35)) + rng.normal(0, 0.12, 2))
    box = np.array([x - across, y - down, x + across, y + down]) * np.tile(image.size, 2)
    mask = Image.new("L", image.size)
    pen = ImageDraw.Draw(mask)
    if rng.random() < 0.75:
        pen.ellipse(box.tolist(), 255)
    else:
        pen.rounded_rectangle(box.tolist(), 0.2 * min(image.size) * rng.random(), 255)
    return mask.filter(ImageFilter.GaussianBlur(min(image.size) * rng.uniform(0.005, 0.035)))


def corrupt(
    image: Image.Image, rng: Rng, between: tuple[float, float], silent: bool
) -> Image.Image:
    """As a lenient decoder shows a JPEG in whose middle some bytes are wrong or missing.

    It tries until the mean change, in grey levels, lies `between` two values. With `silent`, the
    decoder has no warning to give: the blocks are in their places, and only their colour is off.
    """
    file = io.BytesIO()
    image.save(
        file, "JPEG", quality=int(rng.integers(75, 96)), subsampling=int(rng.choice([0, 2, 2]))
    )
    whole, worst, most = file.getvalue(), image, 0.0
    for _ in range(_ATTEMPTS):
        start, length = int(len(whole) * rng.uniform(0.12, 0.85)), int(2 ** rng.uniform(0, 10))
        wrong = (bytes(length), rng.integers(0, 255, length, np.uint8).tobytes(), b"")[
            rng.integers(3)
        ]
        broken = whole[:start] + wrong + whole[start + length :]
        try:
            if silent:
                simplejpeg.decode_jpeg(broken, "GRAY", min_height=1, min_width=1, strict=True)
            shown = Image.open(io.BytesIO(broken))
            change = np.abs(np.asarray(shown, np.int16) - np.asarray(image)).mean()
        except (OSError, ValueError):
            continue
        if between[1] > change > most:
            worst, most = shown, change
        if most > between[0]:
            break
    return worst


def graded(image: Image.Image, rng: Rng) -> Image.Image:
    """Other colours below a soft or winding line, as a sunset or a shore has, and with no seam."""
    y, x = np.indices(image.size[::-1]) / np.array(image.size[::-1])[:, None, None]
    waves = sum(np.sin(rng.uniform(1, 4) * n * x + rng.uniform(0, 7)) / n for n in (1, 3, 9))
    line = rng.uniform(0.3, 0.7) + rng.uniform(0.03, 0.12) * waves
    below = (0.5 + (y - line) / np.exp(rng.uniform(np.log(0.02), np.log(0.6)))).clip(0, 1)
    shift = rng.normal(0, 1, 3) * rng.uniform(10, 45)
    planes = np.asarray(image.convert("YCbCr")) + below[..., None] * shift
    shifted = Image.frombytes("YCbCr", image.size, planes.clip(0, 255).astype(np.uint8).tobytes())
    return shifted.convert("RGB")
