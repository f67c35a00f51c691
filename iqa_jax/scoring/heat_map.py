"""`iqa-jax map`: where in an image quality is lost."""

import io
import math

import numpy as np
from jaxtyping import Float
from PIL import Image

from iqa_jax.images.decoding import ImageLike, decoded
from iqa_jax.images.preprocessing import resize
from iqa_jax.labels import Scale
from iqa_jax.runtime import progress
from iqa_jax.scoring.scorer import Scorer

_STEPS_PER_WINDOW = 4
_MOST_WINDOWS = 16  # along one side
_LARGEST = 2048  # the longer side of a map
_BLANK, _TELLING = 2.5, 6  # grey levels by which a window departs from a smooth ramp
_LEAST_RANGE = 0.3  # of the scale: the colours must not blow small differences up

Map = Float[np.ndarray, "height width"]


def quality_map(scorer: Scorer, source: ImageLike) -> tuple[Image.Image, Map]:
    """The image at its viewing size, and for each pixel the mean MOS of the windows on it.

    Each window is scored as an image of its own, and counts most at its centre. A blank one would
    score as badly blurred, though nothing is lost in it, so it gets the score of the better others.
    """
    preprocessing = scorer.preprocessing
    with decoded(source) as original:
        image = preprocessing.as_viewed(original).copy()
    size = preprocessing.size
    side = min(size, max(1, min(image.size) // 2))
    across, down = (_starts(length, side) for length in image.size)
    boxes = [(x, y, x + side, y + side) for y in down for x in across]
    windows = [np.asarray(resize(image.crop(box), size, size))[None] for box in boxes]
    # All views of an image that is one view large are alike, so one pass serves for them all.
    views = len(preprocessing.views(Image.new("RGB", (size, size))))
    features = progress(scorer.encode(windows), "Mapping", total=len(boxes))
    predictions = scorer.predict_each(f.repeat(views, 0) for f in features)
    scores = np.array([prediction.mos.item() for prediction in predictions])
    trust = np.interp([_detail(window[0]) for window in windows], [_BLANK, _TELLING], [0, 1])
    if trust.any():
        usual = np.quantile(scores, 0.75, weights=trust, method="inverted_cdf")
        scores += (1 - trust) * np.maximum(usual - scores, 0)
    whole = image.size
    image.thumbnail((_LARGEST, _LARGEST))
    columns, rows = map(_blending, (across, down), (side, side), whole, image.size)
    blended = rows @ scores.reshape(len(down), len(across)) @ columns.T
    return image, Scale(*scorer.scale).from_unit(blended).astype(np.float32)


def _starts(length: int, side: int) -> np.ndarray:
    wanted = math.ceil(_STEPS_PER_WINDOW * (length - side) / side) + 1
    return np.linspace(0, length - side, min(wanted, _MOST_WINDOWS)).round().astype(int)


def _detail(window: np.ndarray) -> float:
    """What is left of a window without its smooth shading: next to nothing, of a clear sky."""
    grey = window[::2, ::2].mean(-1)
    smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, len(grey)), 3))[0]
    return float((grey - smooth @ (smooth.T @ grey @ smooth) @ smooth.T).std())


def _blending(
    starts: np.ndarray, side: int, length: int, pixels: int
) -> Float[np.ndarray, "pixels windows"]:
    """Each window's share in each pixel along one side. Windows far apart reach further."""
    reach = max(side + 1, 3 * np.diff(starts).max(initial=0))
    gaps = (np.arange(pixels)[:, None] + 0.5) * length / pixels - (starts + side / 2)
    weights = np.cos(np.pi * (gaps / reach).clip(-0.5, 0.5)) ** 4
    return weights / weights.sum(1, keepdims=True)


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
