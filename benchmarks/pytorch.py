"""The same work in PyTorch: eager, channels-last, on the same published weights."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from PIL import Image, ImageOps
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.inputs import FORWARD, TRAINING, Work, pixels
from iqa_jax.images.preprocessing import Preprocessing

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()


def _network(published: tuple[str, str], **options: Any) -> Any:
    network = transformers.AutoModel.from_pretrained(published[0], revision=published[1], **options)
    return network.to(DEVICE, memory_format=torch.channels_last).eval()


def _stages(network: Any, images: np.ndarray, precision: str) -> list[torch.Tensor]:
    """Each stage as (batch, positions, channels)."""
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], device=DEVICE)
    x = ((torch.from_numpy(images).to(DEVICE) / 255 - mean) / deviation).permute(0, 3, 1, 2)
    with torch.autocast(DEVICE, torch.bfloat16, enabled=precision == "bfloat16"):
        stages = network(x, output_hidden_states=True).hidden_states[1:]
    return [x.flatten(2).mT if x.ndim == 4 else x[:, 1:] for x in stages]


@torch.inference_mode()
def _averages(network: Any, images: np.ndarray, precision: str) -> np.ndarray:
    averages = [x.mean(1) for x in _stages(network, images, precision)]
    return torch.cat(averages, -1).float().cpu().numpy()


def forward(precision: str, published: tuple[str, str]) -> Work:
    network, images = _network(published), pixels(FORWARD)
    return lambda: _averages(network, images, precision)


def fine_tuning(precision: str, published: tuple[str, str]) -> Work:
    network, head = _network(published).train(), torch.nn.Linear(2048, 1, device=DEVICE)
    optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()], 5e-5)
    images, target = pixels(TRAINING), torch.linspace(0, 1, TRAINING[0], device=DEVICE)

    def work() -> float:
        optimizer.zero_grad()
        predicted = head(_stages(network, images, precision)[-1].mean(1).float())[:, 0]
        loss = torch.nn.functional.mse_loss(predicted, target)
        loss.backward()
        optimizer.step()
        return loss.item()

    return work


def scoring(
    precision: str, published: tuple[str, str], views: dict[str, Any], photos: Path
) -> Work:
    """With our own resizing, and without our pooling and head."""
    network, cut = _network(published), Preprocessing(**views).cut

    def work() -> None:
        for path in sorted(photos.iterdir()):
            image = ImageOps.exif_transpose(Image.open(path)).convert("RGB")
            _averages(network, cut(image), precision)

    return work


def operations(published: tuple[str, str], shape: tuple[int, ...]) -> int:
    """Those of one forward pass that are in matrix products and convolutions."""
    network = _network(published, attn_implementation="eager")
    with FlopCounterMode(display=False) as counter:
        _stages(network, pixels((1, *shape[1:])), "float32")
    return shape[0] * counter.get_total_flops()
