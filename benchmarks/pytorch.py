"""The same work in PyTorch: eager, channels-last, on the same published weights."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers

from benchmarks.inputs import FORWARD, TRAINING, Work, pixels
from iqa_jax.heap import keep_freed_memory

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()


def _network(published: tuple[str, str]) -> Any:
    network = transformers.AutoModel.from_pretrained(published[0], revision=published[1])
    return network.to(DEVICE, memory_format=torch.channels_last).eval()


def _tensor(images: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(images).to(DEVICE)


def _stages(network: Any, images: torch.Tensor, precision: str) -> list[torch.Tensor]:
    """Each stage as (batch, positions, channels)."""
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], device=DEVICE)
    x = ((images / 255 - mean) / deviation).permute(0, 3, 1, 2)
    with torch.autocast(DEVICE, torch.bfloat16, enabled=precision == "bfloat16"):
        stages = network(x, output_hidden_states=True).hidden_states[1:]
    return [x.flatten(2).transpose(1, 2) if x.ndim == 4 else x[:, 1:] for x in stages]


def _averages(network: Any, images: torch.Tensor, precision: str) -> torch.Tensor:
    return torch.cat([x.mean(1) for x in _stages(network, images, precision)], -1).float()


def forward(precision: str, published: tuple[str, str]) -> Work:
    network, images = _network(published), pixels(FORWARD)
    averages = torch.inference_mode()(_averages)
    return lambda: averages(network, _tensor(images), precision).cpu().numpy()


def fine_tuning(
    precision: str, statistics: str, keep_memory: bool, published: tuple[str, str]
) -> Work:
    if keep_memory:
        keep_freed_memory()
    network = _network(published).train(statistics == "batch")
    head = torch.nn.Linear(2048, 1, device=DEVICE)
    optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()], 5e-5)
    images, target = pixels(TRAINING), torch.linspace(0, 1, TRAINING[0], device=DEVICE)

    def work() -> float:
        optimizer.zero_grad()
        predicted = head(_stages(network, _tensor(images), precision)[-1].mean(1).float())[:, 0]
        loss = torch.nn.functional.mse_loss(predicted, target)
        loss.backward()
        optimizer.step()
        return loss.item()

    return work


def export(published: tuple[str, str], size: int, path: Path) -> None:
    """As ONNX, for one image at a time."""

    class Averages(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.network = _network(published)

        def forward(self, images: torch.Tensor) -> torch.Tensor:
            return _averages(self.network, images, "float32")

    image = _tensor(pixels((1, size, size, 3)))
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        torch.onnx.export(Averages().eval(), (image,), path, input_names=["images"], dynamo=False)
