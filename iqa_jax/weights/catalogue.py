"""The backbones known by a short name: their published weights and their architecture."""

from typing import NamedTuple

from iqa_jax.weights.conversion import Architecture


class Published(NamedTuple):
    repository: str  # on the Hugging Face hub; or a file's address, which has its checksum
    revision: str
    architecture: Architecture


def _resnet(depths: list[int], first_width: int, bottleneck: bool) -> Architecture:
    widths = [first_width * 2**stage for stage in range(4)]
    return {"family": "resnet", "depths": depths, "widths": widths, "bottleneck": bottleneck}


def _transformer(width: int, patch: int, grid: int) -> Architecture:
    size = {"width": width, "depth": 12, "heads": width // 64, "hidden": 4 * width}
    return {**size, "patch": patch, "grid": grid}


def _vit(width: int, patch: int, grid: int, dinov2: bool) -> Architecture:
    return {"family": "vit", **_transformer(width, patch, grid), "dinov2": dinov2}


def _cvt(depths: list[int]) -> Architecture:
    return {"family": "cvt", "depths": depths, "widths": [64, 192, 384], "heads": [1, 3, 6]}


def _torchvision(file: str, family: str, **sizes: object) -> Published:
    return Published(f"https://download.pytorch.org/models/{file}", "", {"family": family, **sizes})


CATALOGUE = {
    "resnet18": Published(
        "timm/resnet18.a1_in1k",
        "491b427b45c94c7fb0e78b5474cc919aff584bbf",
        _resnet([2, 2, 2, 2], 64, bottleneck=False),
    ),
    "resnet50": Published(
        "microsoft/resnet-50",
        "34c2154c194f829b11125337b98c8f5f9965ff19",
        _resnet([3, 4, 6, 3], 256, bottleneck=True),
    ),
    "resnet50_tv": Published(  # torchvision's first weights, which the papers start from
        "timm/resnet50.tv_in1k",
        "78f3ecfdb38e06d9b8397f662e7ab8fee96026fa",
        _resnet([3, 4, 6, 3], 256, bottleneck=True),
    ),
    "vit_b16": Published(
        "google/vit-base-patch16-224",
        "3f49326eb077187dfe1c2a2bb15fbd74e6ab91e3",
        _vit(768, patch=16, grid=14, dinov2=False),
    ),
    "dinov2_small": Published(
        "facebook/dinov2-small",
        "ed25f3a31f01632728cabb09d1542f84ab7b0056",
        _vit(384, patch=14, grid=37, dinov2=True),
    ),
    "siglip_base": Published(
        "google/siglip-base-patch16-224",
        "7fd15f0689c79d79e38b1c2e2e2370a7bf2761ed",
        {"family": "siglip", **_transformer(768, patch=16, grid=14)},
    ),
    # We could not fetch these five, so they have no pinned revision.
    "cvt13": Published("microsoft/cvt-13", "main", _cvt([1, 2, 10])),
    "cvt21": Published("microsoft/cvt-21-384-22k", "main", _cvt([1, 4, 16])),
    "vgg16": Published(
        "timm/vgg16.tv_in1k",
        "main",
        {"family": "vgg", "depths": [2, 2, 3, 3, 3], "widths": [64, 128, 256, 512, 512]},
    ),
    "vit_b8": Published(
        "timm/vit_base_patch8_224.augreg2_in21k_ft_in1k",
        "main",
        _vit(768, patch=8, grid=28, dinov2=False),
    ),
    "vit_b8_augreg": Published(  # what timm 0.5 calls vit_base_patch8_224, and MANIQA starts from
        "timm/vit_base_patch8_224.augreg_in21k_ft_in1k",
        "main",
        _vit(768, patch=8, grid=28, dinov2=False),
    ),
    "alexnet": _torchvision("alexnet-owt-7be5be79.pth", "alexnet", widths=[64, 192, 384, 256, 256]),
    "mobilenet_v2": _torchvision(
        "mobilenet_v2-b0353104.pth",
        "mobilenet",
        widths=[32, 16, *[24] * 2, *[32] * 3, *[64] * 4, *[96] * 3, *[160] * 3, 320, 1280],
    ),
    "densenet121": _torchvision(
        "densenet121-a639ec97.pth", "densenet", depths=[6, 12, 24, 16], growth=32, stem_width=64
    ),
    "swin_v2_t": _torchvision(
        "swin_v2_t-b137f0e2.pth",
        "swin",
        depths=[2, 2, 6, 2],
        widths=[96, 192, 384, 768],
        heads=[3, 6, 12, 24],
        window=8,
    ),
}
