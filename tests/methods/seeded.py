"""Arrays that follow from their names, so that PyTorch and JAX get the same without storing any."""

import math
import zlib

import numpy as np


def seeded(name, *shape):
    """Normal values. A kernel's, with its outputs last, keep the size of what passes through."""
    values = np.random.RandomState(zlib.crc32(name.encode())).normal(size=shape)
    spread = math.prod(shape[:-1]) ** -0.5 if name.endswith("kernel") else 0.5
    return (spread * values + name.endswith("scale")).astype(np.float32)
