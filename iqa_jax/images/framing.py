"""Where to look in an image: within its borders, and at a part that is not blank.

These work on NumPy's arrays and on JAX's, traced or not. Boxes are whole numbers held as floats.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Real

Pixels = Real[Any, "height width 3"]  # on 0..255
Box = tuple[Any, Any, Any, Any]  # left, top, right, bottom

TOLERANCE = 6  # of 255: what compression leaves in a flat border
_WIDEST = 3 / 8  # of a side: so that a small subject is not blown up
_CELL = 4  # detail is measured between cells of this side in the whole view, where noise is faint
_BLANK = 0.3  # the centre is blank if it has less than this share of the detail elsewhere
_GRID = np.indices((3, 3), np.float32).reshape(2, -1).T[[4, 0, 1, 2, 3, 5, 6, 7, 8]] / 2


def content_box(pixels: Pixels) -> Box:
    """Margins count if they have the corner's colour and face each other, so a clear sky stays.

    `pixels` are of a signed type.
    """
    differences = abs(pixels - pixels[:1, :1])
    left, right = _span(differences.max(0).max(1) > TOLERANCE)
    top, bottom = _span(differences.reshape(len(pixels), -1).max(1) > TOLERANCE)
    return left, top, right, bottom


def _span(filled: Any) -> tuple[Any, Any]:
    xp, length = filled.__array_namespace__(), len(filled)
    widest = int(_WIDEST * length)
    places = np.arange(length, dtype=np.float32).clip(max=widest)
    before, after = (xp.where(ends, places, widest).min() for ends in (filled, filled[::-1]))
    facing = (before > 0) & (after > 0)
    return xp.where(facing, before, 0), length - xp.where(facing, after, 0)


def views_within(
    box: Box,
    view: Callable[[Box], Pixels],
    viewing_size: int,
    least: int,
    places: np.ndarray | None,
) -> list[Pixels]:
    """The whole of `box`, and a crop at each of `places` on the unit square.

    Without places, one crop: at the centre, unless that is blank. `view` resizes a box to a view.
    A crop's side is `least` or more, if the box is large enough.
    """
    whole = view(box)
    xp, size = whole.__array_namespace__(), len(whole)
    corner, sides = xp.stack(box[:2]), xp.stack([box[2] - box[0], box[3] - box[1]])
    shorter = sides.min()
    side = xp.floor((size * shorter + 0.5) / viewing_size) if viewing_size else size
    side = xp.minimum(shorter, xp.maximum(side, least))
    corners = xp.floor((_GRID if places is None else places) * (sides - side)[None])
    if places is None:
        corners = _first_with_detail(whole, corners, side, sides)
    return [whole, *(view((x, y, x + side, y + side)) for x, y in corners + corner[None])]


def _first_with_detail(whole: Pixels, corners: Any, side: Any, sides: Any) -> Any:
    """The first corner, or else the one whose crop has most detail, as a batch of one."""
    xp, cells = whole.__array_namespace__(), max(2, len(whole) // _CELL)
    cell = len(whole) // cells
    grey = whole[: cells * cell, : cells * cell].astype(np.float32).sum(-1)
    grey = grey.reshape(cells, cell, cells, cell).sum((1, 3))
    detail = abs(grey[1:, 1:] - grey[:-1, 1:]) + abs(grey[1:, 1:] - grey[1:, :-1])
    at = np.arange(1, cells, dtype=np.float32)[None, None] / cells * sides[None, :, None]
    inside = ((at > corners[..., None]) & (at < corners[..., None] + side)).astype(np.float32)
    found = ((inside[:, 1] @ detail) * inside[:, 0]).sum(1)
    numbers = np.arange(len(found), dtype=np.float32)
    enough = xp.where(numbers == 0, _BLANK, 0.99) * found.max()
    chosen = xp.where(found >= enough, numbers, len(found)).min()
    return xp.where((numbers == chosen)[:, None], corners, 0).sum(0)[None]
