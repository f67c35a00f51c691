"""Intervals around a score, by conformal prediction from the errors on held-out images."""

import math
from collections.abc import Mapping
from typing import Any

from iqa_jax.errors import UsageError

_FEWEST = 20  # with fewer, the coverage is right only on average over many runs


def half_width(card: Mapping[str, Any], level: float) -> float:
    """How far an image's true MOS is from the model's at most, for this share of the images.

    Of n held-out errors it is the ⌈(n + 1) · level⌉th smallest (Papadopoulos et al. 2002). That
    holds for pictures like the rated ones.
    """
    if not 0 < level < 1:
        raise UsageError(f"An interval's level is between 0 and 1, such as 0.9: not {level}.")
    errors = sorted(map(abs, card.get("held_out", {}).get("errors", ())))
    if not errors:
        raise UsageError(
            "This model has no errors on held-out images, which an interval is made from. Train on "
            "your own ratings with --config adapt --config.protocol.name=kfold. If it is a run "
            "with a test part, give its workdir, after running its training command once more."
        )
    needed = max(_FEWEST, math.ceil(round(level / (1 - level), 9)))
    if len(errors) < needed:
        raise UsageError(
            f"An interval of {level:g} needs the errors of {needed} held-out images. This model "
            f"has {len(errors)}. Train with --config.protocol.name=kfold, which tests every image, "
            "or rate more images."
        )
    return errors[math.ceil(round((len(errors) + 1) * level, 9)) - 1]
