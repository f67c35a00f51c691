"""The same networks in PyTorch, on one device: eager, channels last, and with autocast."""

import torch
from torch import nn

from tests.accelerator.works import STEPS, images_a_second, pixels, sizes

_GPU = torch.cuda.is_available()
_DEVICE = "cuda" if _GPU else "cpu"
_CHUNK = 83  # as many views of 224 pixels as we give a device


def timings(small, precision):
    torch.backends.cudnn.benchmark = True
    torch.backends.cudnn.allow_tf32 = False  # our float32 is float32 too
    size = sizes(small)

    def autocast():
        return torch.autocast(_DEVICE, torch.bfloat16, enabled=precision == "bfloat16")

    speeds = _scoring(size, autocast), _training(size, autocast)
    device = torch.cuda.get_device_name() if _GPU else "cpu"
    return f"{device} (version {torch.__version__})", dict(zip(size.names, speeds, strict=True))


def _on_host(count, side):
    images = torch.from_numpy(pixels(count, side))
    return images.pin_memory() if _GPU else images


def _floats(images):
    return (images.to(_DEVICE, non_blocking=True) / 255).permute(0, 3, 1, 2)


class Transformer(nn.Module):
    def __init__(self, width, depth, heads, hidden, patch, grid):
        super().__init__()
        self.embed, self.head = nn.Conv2d(3, width, patch, patch), nn.Linear(width, 1)
        self.positions = nn.Parameter(torch.randn(1, 1 + grid**2, width))
        options = {"dropout": 0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.blocks = nn.Sequential(
            *(nn.TransformerEncoderLayer(width, heads, hidden, **options) for _ in range(depth))
        )

    def forward(self, images):
        tokens = nn.functional.pad(self.embed(images).flatten(2).mT, (0, 0, 1, 0))
        return self.head(self.blocks(tokens + self.positions)[:, 1:].mean(1))


def _scoring(size, autocast):
    network = Transformer(**size.transformer).to(_DEVICE).eval()
    images = _on_host(size.images, size.side)

    def work():
        with torch.inference_mode(), autocast():
            torch.cat([network(_floats(chunk)) for chunk in images.split(_CHUNK)]).cpu()

    return images_a_second(work, len(images))


def _convolution(inputs, outputs, size, stride=1):
    conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


class Bottleneck(nn.Module):
    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.layers = nn.Sequential(
            *(_convolution(inputs, outputs // 4, 1), nn.ReLU(True)),
            *(_convolution(outputs // 4, outputs // 4, 3, stride), nn.ReLU(True)),
            _convolution(outputs // 4, outputs, 1),
        )
        same = inputs == outputs
        self.shortcut = nn.Identity() if same else _convolution(inputs, outputs, 1, stride)

    def forward(self, x):
        return (self.layers(x) + self.shortcut(x)).relu_()


def _resnet(depths, widths, stem_width):
    layers = [_convolution(3, stem_width, 7, 2), nn.ReLU(True), nn.MaxPool2d(3, 2, 1)]
    for stage, (depth, inputs, width) in enumerate(
        zip(depths, (stem_width, *widths), widths, strict=False)
    ):
        layers.append(Bottleneck(inputs, width, 2 if stage else 1))
        layers += [Bottleneck(width, width, 1) for _ in range(depth - 1)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], 1))


def _training(size, autocast):
    network = _resnet(**size.resnet).to(_DEVICE, memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(network.parameters(), 5e-5, fused=_GPU)
    images, target = _on_host(size.batch, size.side), torch.linspace(0, 1, size.batch).to(_DEVICE)

    def work():
        for _ in range(STEPS):
            optimizer.zero_grad()
            with autocast():
                predicted = network(_floats(images))[:, 0]
            loss = nn.functional.mse_loss(predicted.float(), target)
            loss.backward()
            optimizer.step()
        loss.item()

    return images_a_second(work, STEPS * size.batch)
