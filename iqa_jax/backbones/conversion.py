"""Published PyTorch tensors under our names and axis order, and the architecture they imply."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

Tensors = Mapping[str, np.ndarray]
Architecture = dict[str, Any]  # "family", and that family's constructor arguments

# Each rule rewrites a part of a name; they apply in order.
_RESNET = [
    # timm and torchvision
    (r"^conv1\.", "stem.conv."),
    (r"^bn1\.", "stem.norm."),
    (r"^layer(\d)\.", lambda m: f"stages.{int(m[1]) - 1}."),
    (r"\.conv(\d)\.", lambda m: f".layers.{int(m[1]) - 1}.conv."),
    (r"\.bn(\d)\.", lambda m: f".layers.{int(m[1]) - 1}.norm."),
    (r"downsample\.0", "shortcut.conv"),
    (r"downsample\.1", "shortcut.norm"),
    # transformers
    (r"^(resnet\.)?embedder\.embedder", "stem"),
    (r"^(?:resnet\.)?encoder\.stages\.(\d)\.layers", r"stages.\1"),
    (r"\.layer\.", ".layers."),
    (r"convolution", "conv"),
    (r"normalization", "norm"),
]
_VIT = [
    (r"^(vit|dinov2)\.", ""),
    (r"embeddings\.patch_embeddings\.projection", "embed"),
    (r"embeddings\.cls_token", "class_token"),
    (r"embeddings\.position_embeddings", "positions"),
    (r"encoder\.layer", "blocks"),
    (r"attention\.attention", "attention"),
    (r"attention\.output\.dense", "attention.output"),
    (r"layernorm_before|norm1", "attention_norm"),
    (r"layernorm_after|norm2", "mlp_norm"),
    (r"intermediate\.dense|mlp\.fc1", "expand"),
    (r"output\.dense|mlp\.fc2", "contract"),
    (r"layer_scale1\.lambda1", "attention_scale.scale"),
    (r"layer_scale2\.lambda1", "mlp_scale.scale"),
]


def convert(tensors: Tensors, config: Mapping[str, Any]) -> tuple[Architecture, Tensors]:
    """`config` is the config.json beside the weights, or empty. KeyError: not a known network."""
    if any(name.endswith("embeddings.cls_token") for name in tensors):
        arrays = _rename(tensors, _VIT)
        return _vit(arrays, config), arrays
    arrays = _rename(tensors, _RESNET)
    return _resnet(arrays), arrays


def _rename(tensors: Tensors, rules: list[Any]) -> Tensors:
    arrays = {}
    for name, tensor in tensors.items():
        for pattern, replacement in rules:
            name = re.sub(pattern, replacement, name)
        if name.endswith(".weight"):
            name = name.removesuffix("weight") + ("scale" if tensor.ndim == 1 else "kernel")
            tensor = tensor.transpose(2, 3, 1, 0) if tensor.ndim == 4 else tensor.T
        arrays[name.replace("running_", "")] = tensor
    return arrays


def _count(arrays: Tensors, prefix: str) -> int:
    """How many numbered children stand under `prefix`."""
    return len({name[len(prefix) :].split(".")[0] for name in arrays if name.startswith(prefix)})


def _resnet(arrays: Tensors) -> Architecture:
    stages = range(_count(arrays, "stages."))
    last = _count(arrays, "stages.0.0.layers.") - 1
    return {
        "family": "resnet",
        "depths": [_count(arrays, f"stages.{stage}.") for stage in stages],
        "widths": [len(arrays[f"stages.{stage}.0.layers.{last}.norm.bias"]) for stage in stages],
        "bottleneck": last == 2,
        "stem_width": len(arrays["stem.norm.bias"]),
    }


def _vit(arrays: Tensors, config: Mapping[str, Any]) -> Architecture:
    if "embeddings.register_tokens" in arrays:
        raise KeyError("register tokens are not supported")
    patch, _, _, width = arrays["embed.kernel"].shape
    return {
        "family": "vit",
        "width": width,
        "depth": _count(arrays, "blocks."),
        "heads": config.get("num_attention_heads", max(1, width // 64)),
        "hidden": len(arrays["blocks.0.expand.bias"]),
        "patch": patch,
        "grid": round((arrays["positions"].shape[1] - 1) ** 0.5),
        "dinov2": "blocks.0.mlp_scale.scale" in arrays,
    }
