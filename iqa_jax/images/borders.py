"""Find the picture within flat bars, a border or a plain background."""

from typing import Any

from jaxtyping import Real

Box = tuple[Any, Any, Any, Any]  # left, top, right, bottom: numbers, or traced ones

_TOLERANCE = 6  # of 255: what compression leaves in a flat border
_WIDEST = 3 / 8  # of a side: so that a small subject is not blown up


def content_box(pixels: Real[Any, "height width 3"]) -> Box:
    """Margins count if they have the corner's colour, and face each other. A clear sky stays.

    `pixels` are on 0..255 and of a signed type, in NumPy or in JAX.
    """
    differences = abs(pixels - pixels[:1, :1])
    left, right = _span(differences.max(0).max(1) > _TOLERANCE)
    top, bottom = _span(differences.reshape(len(pixels), -1).max(1) > _TOLERANCE)
    return left, top, right, bottom


def _span(filled: Any) -> tuple[Any, Any]:
    xp, length = filled.__array_namespace__(), len(filled)
    places, widest = xp.arange(length), int(_WIDEST * length)
    before, after = (xp.where(ends, places, widest).min() for ends in (filled, filled[::-1]))
    before, after = xp.minimum(before, widest), xp.minimum(after, widest)
    facing = (before > 0) & (after > 0)
    return xp.where(facing, before, 0), length - xp.where(facing, after, 0)
