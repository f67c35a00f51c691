"""The damage that users' pictures have, and proxy labels for it at the level that people give."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from iqa_jax.databases.generated.distortions import STRENGTHS
from iqa_jax.databases.generated.similarity import mdsi

CLEAN = 80  # about what people give a faultless photo, of 100
_RUINED = 10


class Kind(NamedTuple):
    share: float  # how often it is drawn
    strengths: tuple[float, ...]  # of five levels, from barely visible to ruinous


KINDS = {
    "gaussian_blur": Kind(7, (0.6, 1.1, 2, 3.5, 8)),
    "lens_blur": Kind(2, (1, 2, 4, 6, 8)),
    "motion_blur": Kind(4, (2, 4, 7, 12, 20)),
    "denoise": Kind(1, (0.003, 0.01, 0.03, 0.08, 0.15)),
    "white_noise": Kind(8, (0.0002, 0.001, 0.004, 0.016, 0.1)),
    "colour_noise": Kind(1, (0.0001, 0.0005, 0.001, 0.003, 0.01)),
    "impulse_noise": Kind(1, (0.001, 0.005, 0.01, 0.03, 0.1)),
    "multiplicative_noise": Kind(1, (0.001, 0.005, 0.02, 0.05, 0.15)),
    "grain": Kind(3, (0.012, 0.025, 0.045, 0.08, 0.15)),
    "jpeg": Kind(11, (75, 40, 20, 10, 3)),
    "jpeg2000": Kind(6, (20, 45, 90, 180, 400)),
    "webp": Kind(3, (70, 40, 20, 8, 0)),
    "avif": Kind(3, (55, 40, 27, 15, 3)),
    "heic": Kind(1.5, (42, 32, 23, 14, 5)),
    "underexpose": Kind(6, (0.78, 0.55, 0.38, 0.22, 0.08)),
    "darken": Kind(3, (0.2, 0.35, 0.5, 0.65, 0.8)),
    "overexpose": Kind(6, (1.25, 1.7, 2.3, 3.2, 5)),
    "brighten": Kind(1.5, (0.2, 0.4, 0.7, 0.9, 1.1)),
    "fade": Kind(5, (0.75, 0.58, 0.42, 0.28, 0.13)),
    "colour_cast": Kind(7, (0.08, 0.16, 0.26, 0.38, 0.55)),
    "lab_saturation": Kind(1.5, (1.5, 2, 3, 6, 9)),
    "colour_diffusion": Kind(1, (2, 3, 6, 8, 12)),
    "colour_shift": Kind(1, (1, 3, 6, 8, 12)),
    "colour_quantisation": Kind(1.5, (64, 32, 16, 8, 5)),
    "quantisation": Kind(1, (20, 13, 10, 7, 4)),
    "mosaic": Kind(6, (2, 3, 5, 8, 14)),
    "enlarge": Kind(4, (1.6, 2.3, 3.2, 4.5, 8)),
    "sharpen": Kind(1.5, (1, 2, 3, 6, 12)),
    "jitter": Kind(1, (0.1, 0.2, 0.35, 0.5, 1)),
}
# Changes that cost a picture next to nothing, with their strengths and their scores.
HARMLESS = {
    "monochrome": (0, CLEAN - 1),
    "backdrop": (0.5, CLEAN - 1),
    "fine_jpeg": (90, CLEAN - 1),
}

# People's mean grade, from 1 to 5, at each of `STRENGTHS` in KADID-10k (Lin, Hosu and Saupe 2019).
# Beyond them the curve runs to a strength that does nothing, and to one that we take as ruinous.
_BEST_GRADE = 4.62
_GRADES = {
    "gaussian_blur": (0, (4.61, 4.38, 2.91, 1.87, 1.30), 12),
    "lens_blur": (0, (3.86, 2.65, 1.76, 1.44, 1.30), 20),
    "motion_blur": (0, (4.60, 4.10, 2.85, 2.18, 1.67), 30),
    "colour_diffusion": (0, (4.50, 2.60, 1.76, 1.61, 1.39), 30),
    "colour_shift": (0, (4.23, 2.55, 1.92, 1.85, 1.86), 100),
    "colour_quantisation": (256, (4.11, 3.97, 3.72, 3.20, 2.42), 2),
    "lab_saturation": (0, (4.58, 3.33, 2.65, 1.82, 1.52), 20),
    "jpeg2000": (1, (4.55, 4.20, 3.87, 2.44, 1.39), 800),
    "jpeg": (100, (4.34, 4.25, 3.87, 1.95, 1.35), 1),
    "white_noise": (0, (3.89, 3.39, 3.05, 2.71, 2.30), 0.08),
    "colour_noise": (0, (4.47, 3.68, 3.17, 2.69, 2.38), 0.03),
    "impulse_noise": (0, (3.58, 2.93, 2.61, 2.31, 2.13), 0.3),
    "multiplicative_noise": (0, (4.40, 3.58, 3.08, 2.64, 2.12), 0.4),
    "denoise": (0, (3.67, 2.73, 2.20, 1.65, 1.47), 0.4),
    "brighten": (0, (4.51, 4.29, 3.63, 2.70, 1.81), 2),
    "darken": (0, (4.60, 4.53, 4.23, 3.53, 2.22), 1.5),
    "jitter": (0, (4.42, 4.09, 3.24, 1.85, 1.34), 3),
    "quantisation": (256, (4.17, 3.93, 3.69, 3.37, 2.80), 1),
    "sharpen": (0, (3.58, 2.64, 2.14, 1.61, 1.34), 30),
}
# People's mean score at five levels in SCID (Ni et al. 2017). Its strengths are not known to us.
_BEST_ON_SCREEN, _WORST_ON_SCREEN = 76.1, 22.1
_ON_SCREEN = {
    "white_noise": (61.3, 46.8, 41.7, 31.6, 27.8),
    "gaussian_blur": (59.1, 49.4, 42.2, 38.6, 33.1),
    "motion_blur": (56.9, 45.9, 40.7, 33.5, 31.2),
    "jpeg": (67.0, 58.4, 48.5, 35.7, 29.0),
    "jpeg2000": (71.7, 66.2, 50.1, 43.7, 34.6),
    "heic": (72.6, 68.3, 62.1, 56.8, 38.4),
    "colour_quantisation": (68.1, 65.5, 61.2, 48.3, 40.2),
}
_UNRATED = (0.9, 0.7, 0.48, 0.27, 0.07)  # the share of quality that we take each level to leave
_LEVELS = np.arange(1, 6)


def strength(kind: str, level: float) -> float:
    """`level` may lie between two."""
    table = np.array(KINDS[kind].strengths)
    found = np.interp(level, _LEVELS, table).item()
    return round(found) if table.dtype.kind == "i" else round(found, 6)


def usual_share(kind: str, level: float, on_screen: bool) -> float:
    """The share of a picture's quality that this damage leaves, over all contents."""
    if on_screen and kind in _ON_SCREEN:
        score = np.interp(level, _LEVELS, _ON_SCREEN[kind])
        return float((score - _WORST_ON_SCREEN) / (_BEST_ON_SCREEN - _WORST_ON_SCREEN))
    if kind not in _GRADES:
        return float(np.interp(level, _LEVELS, _UNRATED))
    none, grades, ruinous = _GRADES[kind]
    knots, sign = np.array([none, *STRENGTHS[kind], ruinous]), np.sign(ruinous - none)
    grade = np.interp(sign * strength(kind, level), sign * knots, [_BEST_GRADE, *grades, 1])
    return float((grade - 1) / (_BEST_GRADE - 1))


def usual_score(share: float) -> float:
    return _RUINED + (CLEAN - _RUINED) * share


def measured_score(image: Image.Image, reference: Image.Image) -> float:
    """What the damage did to this content."""
    return CLEAN / (1 + (mdsi(image, reference) / 0.38) ** 4)
