"""`compare --report`: the tables, a plot, and the largest wins and losses side by side."""

import contextlib
import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image, ImageChops
from scipy import ndimage

from iqa_jax.evaluation import plots
from iqa_jax.evaluation.folders.comparison import Comparison
from iqa_jax.evaluation.folders.formats import tables
from iqa_jax.evaluation.folders.scores import Item
from iqa_jax.evaluation.significance import Difference
from iqa_jax.images.decoding import ImageError
from iqa_jax.pages import data_uri, render

_PIXELS = 5_000_000  # kept without loss, in all: at most 20 MB of the page
_CASES = 12
_OVERVIEW = 360
_LISTED = 50


def render_report(comparison: Comparison) -> str:
    scores, chosen = comparison.scores, list(_extremes(comparison))[:_CASES]
    left_out = [f"{path}: has no partner" for path in comparison.alone] + scores.unreadable
    return render(
        "evaluation/folders/report.html",
        names=comparison.names,
        tables=tables(comparison),
        warnings=comparison.warnings,
        paired=comparison.paired and len(comparison.names) > 1,
        plot=_plot(comparison),
        measure=comparison.measures[0].title,
        cases=[_case(comparison, *case, _PIXELS // len(chosen)) for case in chosen],
        left_out=left_out[:_LISTED],
        more=len(left_out) - _LISTED,
    )


def _plot(comparison: Comparison) -> str:
    """The differences of pairs; or without pairs, the scores themselves."""
    paired = comparison.paired and len(comparison.names) > 1
    folders, panels = range(paired, len(comparison.names)), {}
    found = {(c.folder, c.measure): c.difference for c in comparison.contrasts}
    for at, measure in enumerate(comparison.measures):
        panels[measure.heading] = [
            (comparison.differences(folder, at), found[folder, at])
            if paired
            else (comparison.scores.values[folder][:, at], Difference(comparison.means[folder, at]))
            for folder in folders
        ]
    return plots.strips(panels, comparison.names[paired:], zero=paired)


def _extremes(comparison: Comparison) -> Iterator[tuple[int, int]]:
    """The folders and groups of the largest wins and losses, by the first measure."""
    others = range(len(comparison.names) - 1, 0, -1)  # one's own method usually comes last
    for folder in others if comparison.paired else ():
        gains, count = comparison.gains(folder, 0), max(1, 4 - len(others))
        for sign in (1, -1):
            largest = np.argsort(-sign * gains, kind="stable")[:count]
            yield from ((folder, int(at)) for at in largest if sign * gains[at] > 0)


def _case(comparison: Comparison, folder: int, at: int, pixels: int) -> dict[str, Any]:
    group, measure = comparison.scores.groups[at], comparison.measures[0]
    shown = {
        (index, f"{comparison.scores.values[index][at, 0]:.{measure.decimals}f}"): item
        for index, item in group.versions.items()
    }
    labels = [f"{comparison.names[index]}: {score}" for index, score in shown] + ["reference"]
    items = [*shown.values(), *filter(None, [group.reference])]
    images = list(map(_image, items))
    side = math.isqrt(pixels // len(images))
    size = max((image.size for image in images if image), key=math.prod)
    window = _window(images[0], images[folder], size, side)
    difference = comparison.differences(folder, 0)[at]
    return {
        "name": group.versions[0].name,
        "folder": comparison.names[folder],
        "outcome": "wins" if measure.sign * difference > 0 else "loses",
        "difference": f"{difference:+.{measure.decimals}f}",
        "geometry": {"size": size, "window": window},
        "versions": [
            _version(image, size, window, side) | {"label": label}
            for image, label in zip(images, labels, strict=False)
            if image
        ],
    }


def _image(item: Item) -> Any:
    """None for a reference that no metric has read, and that cannot be."""
    with contextlib.suppress(ImageError), item.decoded() as image:
        return image
    return None


def _window(a: Image.Image, b: Image.Image, size: tuple[int, int], side: int) -> list[int]:
    """Where two versions differ most, as left, top, width and height in an image of `size`."""
    sides = np.minimum(size, side)
    cells = np.maximum(np.array(size) // 16, 1)
    gap = ImageChops.difference(a.resize(size), b.resize(size)).convert("F")
    coarse = np.asarray(gap.resize(tuple(cells), Image.Resampling.BOX))
    smooth = ndimage.uniform_filter(coarse, np.maximum(sides[::-1] // 32, 1), mode="constant")
    centre = (np.unravel_index(smooth.argmax(), smooth.shape)[::-1] + np.array(0.5)) * size / cells
    corner = np.clip(centre - sides / 2, 0, size - sides).astype(int)
    return [*corner.tolist(), *sides.tolist()]


def _version(
    image: Image.Image, size: tuple[int, int], window: list[int], side: int
) -> dict[str, Any]:
    """A smaller version gives its own pixels of the same part of the scene."""
    factors = np.divide(image.size, size)
    start = np.floor(factors * window[:2])
    end = np.minimum(np.ceil(factors * np.add(window[:2], window[2:])), start + side + 1)
    overview = image.copy()
    overview.thumbnail((min(_OVERVIEW, side),) * 2)
    return {
        "size": image.size,
        "overview": _embedded(overview, "jpeg", quality=85),
        "pixels": _embedded(image.crop((*start, *end)), "png"),
        "box": [*(start / factors).tolist(), *((end - start) / factors).tolist()],
    }


def _embedded(image: Image.Image, kind: str, **options: Any) -> str:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return data_uri(file.getvalue(), kind)
