"""What the authors' training scripts take from each database."""

from iqa_jax.labels import Scale

_DMOS = Scale(0, 100, higher_is_better=False)
SCALES = {
    "bid": Scale(0, 5),
    "csiq": Scale(0, 1, higher_is_better=False),
    "flive": Scale(0, 100),
    "kadid10k": Scale.of_grades(1, 5),
    "kadis700k": Scale.of_grades(1, 5),  # of proxy labels; only GraphIQA's pretraining uses it
    "koniq10k": Scale(0, 100),  # its z-scores. RichIQA alone takes the votes
    "live": _DMOS,
    "live_challenge": Scale(0, 100),
    "live_md": _DMOS,
    "pipal": Scale(0, 1),  # as MANIQA stretches it
    "scid": Scale(0, 100),
    "siqad": _DMOS,
    "spaq": Scale(0, 100),
    "tid2013": Scale(0, 9),
}

# The distortions in the order of their numbers, and how many levels each has.
_SHARED = ("gaussian_noise", "gaussian_blur", "motion_blur", "contrast_change", "jpeg", "jpeg2000")
SCREEN_CONTENT = {
    "scid": ((*_SHARED, "saturation", "hevc_screen_content", "dithered_quantisation"), 5),
    "siqad": ((*_SHARED, "layer_segmentation"), 7),
}

# RichIQA's constant of the SOS hypothesis.
SOS_CONSTANTS = {
    "koniq10k": 0.09,
    "bid": 0.1683,
    "live_challenge": 0.1841,
    "spaq": 0.1477,
    "flive": 0.1477,
}
