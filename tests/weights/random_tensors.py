"""Weights and inputs that follow from a seed, so that the authors' code and ours get the same."""

import math
import zlib

import numpy as np
from PIL import Image
from skimage import data


def uniform(name, seed, *shape):
    """Values on -1..1."""
    rng = np.random.RandomState([seed, zlib.crc32(name.encode())])
    return np.asarray(rng.uniform(-1, 1, shape), np.float32)


def random_tensors(shapes, seed, gain, factors):
    """A state dict in PyTorch's layout, whose batch statistics are random too.

    A kernel multiplies the variance of what passes through by `gain`. `factors` enlarges single
    tensors, so that the scores spread over their scale.
    """
    tensors = {}
    for name, shape in shapes.items():
        values = uniform(name, seed, *shape)
        if name.endswith("weight") and len(shape) > 1:
            values *= math.sqrt(3 * gain / math.prod(shape[1:]))
        elif name.endswith(("weight", "running_var")):
            values = 1 + values / 2
        else:
            values *= 0.2
        tensors[name] = np.asarray(values * factors.get(name, 1), np.float32)
    return tensors


def save_photos(folder, width, height):
    """The centres of two real photos, as files."""
    paths = [folder / "coffee.png", folder / "astronaut.png"]
    for path in paths:
        photo = Image.fromarray(getattr(data, path.stem)())
        left, top = (photo.width - width) // 2, (photo.height - height) // 2
        photo.crop((left, top, left + width, top + height)).save(path)
    return paths
