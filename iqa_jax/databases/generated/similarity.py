"""A full-reference measure of damage, for proxy labels."""

import numpy as np
from PIL import Image
from scipy import ndimage

_LUMA_AND_CHROMA = np.array([[0.2989, 0.587, 0.114], [0.30, 0.04, -0.35], [0.34, -0.6, 0.17]])


def mdsi(image: Image.Image, reference: Image.Image) -> float:
    """The mean deviation similarity index (Nafchi et al. 2016): 0 if equal, about 0.5 if ruined."""
    factor = max(1, round(min(image.size) / 256))
    bad, good = (np.asarray(x.reduce(factor)) @ _LUMA_AND_CHROMA.T for x in (image, reference))
    in_bad, in_good, in_both = (
        ndimage.generic_gradient_magnitude(x[..., 0], ndimage.prewitt)[..., None] / 3
        for x in (bad, good, (bad + good) / 2)
    )
    edges = _alike(in_bad, in_good, 140) + _alike(in_bad, in_both, 55)
    edges -= _alike(in_good, in_both, 55)
    roots = np.emath.power(0.6 * edges + 0.4 * _alike(bad[..., 1:], good[..., 1:], 550), 0.25)
    return float(np.abs(roots - roots.mean()).mean() ** 0.25)


def _alike(a: np.ndarray, b: np.ndarray, constant: float) -> np.ndarray:
    return (2 * (a * b).sum(-1) + constant) / ((a**2 + b**2).sum(-1) + constant)
