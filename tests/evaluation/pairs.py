"""Seeded images for comparisons. Only NumPy makes them, so other programs can make the same."""

import numpy as np


def pair(seed, height=45, width=61):
    """A noisy image and its reference, as 8-bit RGB."""
    rng = np.random.RandomState(seed)
    blocks = rng.randint(0, 256, (height // 5 + 1, width // 5 + 1, 3))
    reference = blocks.repeat(5, 0).repeat(5, 1)[:height, :width]
    noisy = reference + rng.normal(0, 3 * 3**seed % 40, reference.shape)
    return noisy.clip(0, 255).astype(np.uint8), reference.astype(np.uint8)
