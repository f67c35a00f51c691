"""`iqa-jax map`: where in an image quality is lost."""

import io
import math

import numpy as np
from jaxtyping import Float
from PIL import Image

from iqa_jax.images.decoding import ImageLike, decoded
from iqa_jax.images.preprocessing import resize
from iqa_jax.runtime import progress
from iqa_jax.scoring.scorer import Scorer

_STEPS_PER_WINDOW = 4
_MOST_WINDOWS = 16  # along one side, unless more are needed to leave no gap
_LEAST_RANGE = 0.3  # of the scale: the colours must not blow small differences up

Map = Float[np.ndarray, "height width"]


def quality_map(scorer: Scorer, source: ImageLike) -> tuple[Image.Image, Map]:
    """The image at its viewing size, and for each pixel the mean MOS of the windows on it.

    Each window is scored as an image of its own, and counts most at its centre.
    """
    preprocessing, predictor = scorer._preprocessing, scorer._predictor
    with decoded(source) as original:
        image = preprocessing.as_viewed(original).copy()
    size = preprocessing.size
    side = min(size, max(1, min(image.size) // 2))
    corners = [(x, y) for y in _starts(image.height, side) for x in _starts(image.width, side)]
    windows = (resize(image.crop((x, y, x + side, y + side)), size, size) for x, y in corners)
    features = predictor.encoder(np.asarray(window)[None] for window in windows)
    # All views of an image that is one view large are alike, so one pass serves for them all.
    views = len(preprocessing.views(Image.new("RGB", (size, size))))
    bell = np.outer(*[np.hanning(side + 2)[1:-1]] * 2) ** 2
    total, weight = np.zeros((2, image.height, image.width))
    for (x, y), found in zip(progress(corners, "Mapping"), features, strict=True):
        mos = predictor.head(found.repeat(views, 0)[None], batch_size=1).mos.item()
        total[y : y + side, x : x + side] += bell * mos
        weight[y : y + side, x : x + side] += bell
    return image, scorer._scale.from_unit(total / weight).astype(np.float32)


def _starts(length: int, side: int) -> list[int]:
    wanted = math.ceil(_STEPS_PER_WINDOW * (length - side) / side) + 1
    count = min(wanted, max(_MOST_WINDOWS, math.ceil(2 * length / side)))
    return np.linspace(0, length - side, count).round().astype(int).tolist()


def as_npy(scores: Map) -> bytes:
    file = io.BytesIO()
    np.save(file, scores)
    return file.getvalue()


def draw(image: Image.Image, scores: Map, mos: float, scale: tuple[float, float]) -> bytes:
    """A PNG of the image beside its map."""
    from matplotlib.figure import Figure

    aspect = np.clip(image.height / image.width, 0.3, 2)
    figure = Figure(figsize=(12, 0.6 + 5.3 * aspect), layout="constrained")
    plain, mapped = figure.subplots(1, 2)
    plain.imshow(image)
    mapped.imshow(image.convert("L"), cmap="gray", vmin=0, vmax=255)
    best = scores.max()
    worst = min(scores.min(), best - _LEAST_RANGE * (scale[1] - scale[0]))
    colours = mapped.imshow(scores, cmap="RdYlBu", alpha=0.65, vmin=worst, vmax=best)
    figure.colorbar(colours, label="MOS of the surroundings", shrink=0.9)
    plain.set_title(f"MOS {mos:.3g}, on {scale[0]:g}..{scale[1]:g}")
    mapped.set_title("Quality is lost where it is red")
    for axes in (plain, mapped):
        axes.set_axis_off()
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return file.getvalue()
