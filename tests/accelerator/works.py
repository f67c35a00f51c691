"""What is timed, for both us and PyTorch. Pixels start in the host's memory, already decoded."""

import time
from typing import NamedTuple

import numpy as np


class Sizes(NamedTuple):
    names: tuple[str, str]  # of scoring and of training
    side: int  # of an image
    images: int  # for each device, in one round of scoring
    batch: int  # for each device, in training
    transformer: dict
    resnet: dict


def sizes(small):
    if small:
        transformer = {"width": 32, "depth": 2, "heads": 2, "hidden": 64, "patch": 14, "grid": 4}
        resnet = {"depths": (1, 1), "widths": (32, 64), "stem_width": 8}
        names = "Scoring with a tiny ViT", "Training a tiny ResNet"
        return Sizes(names, 56, 64, 4, transformer, resnet)
    transformer = {"width": 384, "depth": 12, "heads": 6, "hidden": 1536, "patch": 14, "grid": 16}
    resnet = {"depths": (3, 4, 6, 3), "widths": (256, 512, 1024, 2048), "stem_width": 64}
    names = "Scoring with ViT-S/14 at 224 px", "Training ResNet-50 at 224 px, 32 a device"
    return Sizes(names, 224, 830, 32, transformer, resnet)


STEPS = 10  # in one round of training


def pixels(count, side):
    return np.random.default_rng(0).integers(0, 256, (count, side, side, 3), np.uint8)


def images_a_second(work, images):
    """The median of three rounds, after one that compiles. `work` waits for the device."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return images / np.median(seconds[1:])
