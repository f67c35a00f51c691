"""What can be wrong with a picture, and which kinds of generated damage show it."""

import numpy as np
from jaxtyping import Array, Float

_SHOWN_BY = {
    "blur": ("gaussian_blur", "lens_blur", "motion_blur", "denoise"),
    "noise": ("white_noise", "colour_noise", "impulse_noise", "multiplicative_noise", "grain"),
    "compression": ("jpeg", "jpeg2000", "webp", "avif", "heic"),
    "too_dark": ("underexpose", "darken"),
    "too_bright": ("overexpose", "brighten"),
    "low_contrast": ("fade",),
    "colour": (
        *("colour_cast", "lab_saturation", "colour_diffusion", "colour_shift"),
        *("colour_quantisation", "quantisation"),
    ),
    "low_resolution": ("mosaic", "enlarge"),
}
FAULTS = tuple(_SHOWN_BY)  # also those of a checkpoint that does not name its own
GUARDED_FAULTS = ("blank", "watermark", "corrupt")  # a guard's, which follow those
NOTICEABLE = 0.3  # a weaker fault is not named
_STRENGTHS = np.array([0, 0.2, 0.5, 0.75, 0.9, 1])  # by level
_MIDDLING, _SUSPICION = 0.55, 1.5  # a MOS, and how fast the strengths grow below it


def fault_strengths(distortion: str, level: int) -> Float[np.ndarray, " faults"]:
    """NaN for mixed damage, whose one level does not tell each part's."""
    if "+" in distortion:
        return np.full(len(FAULTS), np.nan)
    return _STRENGTHS[min(level, 5)] * np.array([distortion in k for k in _SHOWN_BY.values()])


def weighed(
    strengths: Float[Array, "batch faults"], mos: Float[Array, " batch"]
) -> Float[Array, "batch faults"]:
    """A trace of a fault is likely real in a poor picture, and a matter of style in a good one."""
    return (strengths * (1 + _SUSPICION * (_MIDDLING - mos[:, None]))).clip(0, 1)
