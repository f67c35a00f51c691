"""The same work in ONNX Runtime, on a CPU: PyTorch's export, one view at a time on all cores."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from PIL import Image, ImageOps

from benchmarks.inputs import FORWARD, Work, pixels


def quantize(source: Path, target: Path) -> None:
    """Dynamically, with weights by channel and in the reduced range."""
    from onnxruntime.quantization import quantize_dynamic

    logging.disable(logging.WARNING)
    quantize_dynamic(source, target, per_channel=True, reduce_range=True)


def _network(path: Path) -> Any:
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda views: np.concatenate([session.run(None, {"images": v[None]})[0] for v in views])


def forward(path: Path) -> Work:
    network, images = _network(path), pixels(FORWARD)
    return lambda: network(images)


def scoring(path: Path, views: dict[str, Any], photos: Path) -> Work:
    """With our own resizing, and without our pooling and head."""
    from iqa_jax.images.preprocessing import Preprocessing

    network, cut = _network(path), Preprocessing(**views).cut

    def work() -> None:
        for photo in sorted(photos.iterdir()):
            network(cut(ImageOps.exif_transpose(Image.open(photo)).convert("RGB")))

    return work
