"""Find the pictures that are re-saved or resized copies of one another."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from PIL import Image
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

_SIDE = 16
# Two sketches match if their root-mean-square difference is within this share of the lower of
# their contrasts, plus so many of 255 levels for rounding.
_SHARE, _LEVELS = 0.15, 1.0


def sketch(image: Image.Image) -> np.ndarray:
    """So small that neither compression nor an earlier resizing shows in it."""
    return np.asarray(image.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR))


def near_duplicates(sketches: dict[str, np.ndarray]) -> list[list[str]]:
    """The groups of names whose sketches match, directly or through others."""
    names = sorted(sketches)
    pixels = np.stack([sketches[name] for name in names])
    reach = _SHARE * np.array([math.sqrt(one.var((0, 1)).mean()) for one in pixels]) + _LEVELS
    # Means of blocks differ no more than the pixels do, so the tree misses no match.
    coarse = pixels.reshape(-1, 4, _SIDE // 4, 4, _SIDE // 4, 3).mean((2, 4, 5)).reshape(-1, 16)
    tree, links = KDTree(coarse / 4), []
    for index, name in enumerate(names):
        near = np.array(tree.query_ball_point(tree.data[index], reach[index]))
        near = near[near > index]
        gaps = np.sqrt(np.square(pixels[near] - pixels[index, None].astype(float)).mean((1, 2, 3)))
        matches = near[gaps <= np.minimum(reach[near], reach[index])]
        links.append([name, *(names[other] for other in matches)])
    return joined(links)


def joined(groups: Iterable[Sequence[str]]) -> list[list[str]]:
    """Groups that share a member become one. Those with a single member are left out."""
    sets = DisjointSet()
    for group in groups:
        for member in group:
            sets.add(member)
            sets.merge(group[0], member)
    return sorted(sorted(members) for members in sets.subsets() if len(members) > 1)
