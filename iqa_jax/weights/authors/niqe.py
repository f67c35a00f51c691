"""NIQE's model of pristine photos, as its authors and as BasicSR publish it."""

import zipfile
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from iqa_jax.models import niqe
from iqa_jax.models.scene_statistics import FEATURES, REACH
from iqa_jax.weights.authors.networks import Conversion
from iqa_jax.weights.conversion import Tensors

_TILE = 96


def read_pristine(path: Path) -> Tensors:
    """ValueError: it is neither MATLAB's file nor NumPy's."""
    try:
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as file:
                return dict(file)
        return loadmat(path)
    except Exception as error:  # a damaged file raises nearly anything
        raise ValueError("it is damaged, or is neither a .mat nor a .npz file") from error


def pristine(tensors: Tensors, trained_on: str) -> Conversion:
    """The two files hold the same numbers, but BasicSR measures the luma of video with them."""
    basicsr = "mu_pris_param" in tensors or "cov_pris_param" in tensors
    suffix = "pris_param" if basicsr else "prisparam"
    mean, covariance = np.ravel(tensors[f"mu_{suffix}"]), tensors[f"cov_{suffix}"]
    if mean.shape != (FEATURES,) or covariance.shape != (FEATURES, FEATURES):
        raise ValueError(
            f"mu_{suffix} and cov_{suffix} have the shapes {mean.shape} and {covariance.shape}, "
            f"and NIQE has {FEATURES} features"
        )
    arrays = {"head.mean": mean, "head.whitening": niqe.whitening(covariance)}
    keys = {
        "model.luma": "video" if basicsr else "grey",
        "model.flat_tiles": True,
        "views.size": _TILE + 2 * REACH,
        "views.halo": REACH,
    }
    return Conversion(arrays, None, "niqe", keys, "", niqe.SCALE)
