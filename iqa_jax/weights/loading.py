"""Published weights for a user's own models."""

import os

import numpy as np
from jaxtyping import Float

from iqa_jax.errors import check_choice
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.nn.layers import set_precision
from iqa_jax.weights import backbones, glove


def load_backbone(name: str | os.PathLike[str], *, precision: str = "float32") -> Backbone:
    """Loads a backbone with its published weights, in evaluation mode.

    Args:
        name: A short name such as "resnet50", a name on the Hugging Face hub such as
            "timm/resnet50.a1_in1k", a file or folder of weights, or a registered name. Several
            names joined by `+` work side by side. What is not at hand is downloaded.
        precision: "float32", "bfloat16", or "auto" for bfloat16 where the hardware has it.

    Returns:
        A module that maps floats on 0..1 of shape (batch, height, width, 3) to a list with each
        stage's feature map, of shape (batch, rows, columns, channels).
    """
    check_choice("precision", precision, ("float32", "bfloat16", "auto"))
    backbone = backbones.load_backbone(os.fspath(name))[0]
    set_precision(backbone, precision)
    backbone.eval()
    return backbone


def load_word_vectors(
    source: str | os.PathLike[str] = "download", size: int = 50
) -> Float[np.ndarray, "5 size"]:
    """Reads GloVe's vectors of bad, poor, fair, good and excellent, for a `GCNLabelMapper`.

    Args:
        source: A GloVe text file, the authors' `glove.6B.zip`, or "download" to fetch that.
        size: The length of a vector.

    Returns:
        An array of shape (5, size).
    """
    return glove.word_vectors(os.fspath(source), size)
