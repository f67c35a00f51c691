"""Does the score fall as damage grows? python -m benchmarks.falling [PHOTO ...]

The distortions are Pillow's, apart from those that the shipped models trained on.
"""

import argparse
import io
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import cbook
from PIL import Image, ImageEnhance, ImageFilter
from skimage import data

import iqa_jax
from iqa_jax.evaluation.text import table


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


DAMAGE: dict[str, tuple[Callable[[Image.Image, float], Image.Image], tuple[float, ...]]] = {
    "blur": (_blur, (0.7, 1.4, 2.5, 4, 7)),
    "noise": (_noise, (4, 8, 16, 32, 64)),
    "JPEG": (_jpeg, (60, 35, 20, 10, 4)),
    "pixelation": (_pixelate, (2, 3, 5, 8, 12)),
    "darkening": (_expose, (0.75, 0.55, 0.4, 0.25, 0.12)),
    "overexposure": (_expose, (1.3, 1.7, 2.3, 3.2, 4.5)),
}


def sample_photos() -> list[Image.Image]:
    """The everyday photos that come inside scikit-image and Matplotlib."""
    arrays = [data.astronaut(), data.chelsea(), data.coffee(), data.camera(), data.rocket()]
    photos = [*map(Image.fromarray, [*arrays, data.stereo_motorcycle()[0]])]
    photos.append(Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    return [photo.convert("RGB") for photo in photos]


def ladders(scorer: iqa_jax.Scorer, photos: Sequence[Image.Image]) -> dict[str, np.ndarray]:
    """For each kind of damage, the scores by photo and level. Level 0 is the photo itself."""
    clean, found = [score.mos for score in scorer.score(photos)], {}
    for name, (damage, strengths) in DAMAGE.items():
        scores = scorer.score(damage(photo, step) for photo in photos for step in strengths)
        by_photo = np.array([score.mos for score in scores]).reshape(len(photos), -1)
        found[name] = np.column_stack([np.array(clean), by_photo])
    return found


def share_in_order(scores: np.ndarray) -> float:
    """Of the pairs that are two or more levels apart."""
    milder, stronger = np.triu_indices(scores.shape[1], 2)
    return float(np.mean(scores[:, milder] > scores[:, stronger]))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.falling", description=__doc__)
    parser.add_argument("photos", nargs="*", metavar="PHOTO", help="by default, seven samples")
    parser.add_argument("--checkpoint", metavar="MODEL")
    arguments = parser.parse_args()
    photos = [Image.open(path).convert("RGB") for path in arguments.photos] or sample_photos()
    found = ladders(iqa_jax.load(arguments.checkpoint), photos)
    found["all"] = np.concatenate(list(found.values()))
    rows = [
        [name, f"{share_in_order(scores):.1%}", " ".join(f"{m:.0f}" for m in scores.mean(0))]
        for name, scores in found.items()
    ]
    print(table([["damage", "pairs in order", "mean MOS by level"], *rows]))


if __name__ == "__main__":
    main()
