"""What `QualityLoss` costs over `Scorer.apply`: python -m benchmarks.torch_loss"""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
from skimage import data

import iqa_jax
from iqa_jax.evaluation.text import table
from iqa_jax.torch import QualityLoss

ROUNDS = 15


def _medians(*steps: Callable[[], Any]) -> list[float]:
    """The steps take turns, so that a change in the machine's speed reaches all alike."""

    def seconds(step: Callable[[], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(step())
        return time.perf_counter() - start

    rounds = [list(map(seconds, steps)) for _ in range(ROUNDS + 1)]
    return list(map(statistics.median, zip(*rounds[1:], strict=True)))  # the first compiles


def main() -> None:
    scorer = iqa_jax.load("fast")
    quality = QualityLoss(scorer)
    photos = np.stack([data.astronaut()[:256, 128:384], data.chelsea()[:256, :256]])
    pixels = jax.device_put(photos.astype(np.float32) / 255)
    images = torch.tensor(np.asarray(pixels)).permute(0, 3, 1, 2).contiguous()
    leaf = images.clone().requires_grad_()
    forward = jax.jit(scorer.apply)
    gradient = jax.jit(jax.grad(lambda x: (1 - scorer.apply(x) / 100).mean()))

    def through_torch() -> np.ndarray:
        return torch.autograd.grad(quality(leaf), leaf)[0].permute(0, 2, 3, 1).numpy()

    steps = {
        "loss": (lambda: forward(pixels), lambda: quality(images)),
        "loss and gradient": (lambda: gradient(pixels), through_torch),
    }
    rows = [["2 images of 256 x 256", "apply, under jit", "QualityLoss", "more"]]
    for name, pair in steps.items():
        ours, bridged = _medians(*pair)
        times = [f"{1000 * seconds:.0f} ms" for seconds in (ours, bridged)]
        rows.append([name, *times, f"{bridged / ours - 1:+.1%}"])
    expected = np.asarray(gradient(pixels))
    gap = np.abs(through_torch() - expected).max()
    print(table(rows))
    print(f"The gradients differ by {gap:.1e}, of at most {np.abs(expected).max():.1e}.")


if __name__ == "__main__":
    main()
