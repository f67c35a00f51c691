"""Damage to one part of a picture: focus in the wrong place, and a broken JPEG stream."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFilter
from scipy import ndimage

Rng = np.random.Generator

_GRID = 48
_ATTEMPTS = 40


def subject(image: Image.Image, rng: Rng) -> Image.Image:
    """A mask around what stands out by its colour and its detail, and is near the centre.

    This is a guess. It finds most single subjects, and otherwise gives about the middle.
    """
    small = np.asarray(image.convert("YCbCr").resize((_GRID, _GRID)), np.float32)
    rim = np.concatenate([small[0], small[-1], small[:, 0], small[:, -1]])
    unusual = np.sort(np.linalg.norm(small[:, :, None] - rim, axis=-1))[..., :24].mean(-1)
    edges = image.convert("L").filter(ImageFilter.FIND_EDGES).resize((_GRID, _GRID))
    places = (np.indices((_GRID, _GRID)) + 0.5) / _GRID
    central = np.exp(-9 * ((places[0] - 0.45) ** 2 + (places[1] - 0.5) ** 2))
    weights = ndimage.gaussian_filter((unusual + 1) * np.sqrt(np.asarray(edges) + 1.0), 4) * central
    y, x = places.reshape(2, -1)[:, weights.argmax()] + rng.normal(0, 0.03, 2)
    across, down = rng.uniform(0.19, 0.35) * np.exp(rng.normal(0, 0.12, 2))
    box = np.array([x - across, y - down, x + across, y + down]) * np.tile(image.size, 2)
    mask = Image.new("L", image.size)
    pen = ImageDraw.Draw(mask)
    if rng.random() < 0.75:
        pen.ellipse(box.tolist(), 255)
    else:
        pen.rounded_rectangle(box.tolist(), 0.2 * min(image.size) * rng.random(), 255)
    return mask.filter(ImageFilter.GaussianBlur(min(image.size) * rng.uniform(0.005, 0.035)))


def corrupt(image: Image.Image, rng: Rng, between: tuple[float, float]) -> Image.Image:
    """As a lenient decoder shows a JPEG in whose middle some bytes are wrong or missing.

    It tries until the mean change, in grey levels, lies `between` two values.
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
        try:
            shown = Image.open(io.BytesIO(whole[:start] + wrong + whole[start + length :]))
            change = np.abs(np.asarray(shown, np.int16) - np.asarray(image)).mean()
        except OSError:
            continue
        if between[1] > change > most:
            worst, most = shown, change
        if most > between[0]:
            break
    return worst
