"""Published PyTorch tensors under our names and axis order, and the architecture they imply."""

import math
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
    # timm
    (r"^patch_embed\.proj", "embed"),
    (r"^cls_token", "class_token"),
    (r"^pos_embed", "positions"),
    (r"attn\.proj", "attention.output"),
    # transformers, and what the two share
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
_SIGLIP = [
    (r"^vision_model\.", ""),
    (r"embeddings\.patch_embedding", "embed"),
    (r"embeddings\.position_embedding\.weight", "positions"),
    (r"encoder\.layers", "blocks"),
    (r"^head\.layernorm", "pool.mlp_norm"),
    (r"^head\.", "pool."),
    (r"post_layernorm", "norm"),
    (r"layer_norm1", "attention_norm"),
    (r"layer_norm2", "mlp_norm"),
    (r"self_attn", "attention"),
    (r"q_proj", "query"),
    (r"k_proj", "key"),
    (r"v_proj", "value"),
    (r"out_proj", "output"),
    (r"mlp\.fc1", "expand"),
    (r"mlp\.fc2", "contract"),
]
_CVT = [
    (r"^(cvt\.)?encoder\.", ""),
    (r"embedding\.convolution_embeddings\.projection", "embed"),
    (r"embedding\.convolution_embeddings\.normalization", "norm"),
    (r"cls_token", "class_token"),
    (r"attention\.attention\.projection_(\w+)", r"\1.dense"),
    (r"attention\.attention\.convolution_projection_(\w+)\.convolution_projection", r"\1"),
    (r"convolution", "conv"),
    (r"normalization", "norm"),
    (r"attention\.output\.dense", "output"),
    (r"layernorm_before", "attention_norm"),
    (r"layernorm_after", "mlp_norm"),
    (r"intermediate\.dense", "expand"),
    (r"output\.dense", "contract"),
]


def convert(tensors: Tensors, config: Mapping[str, Any]) -> tuple[Architecture, Tensors]:
    """`config` is the config.json beside the weights, or empty. KeyError: not a known network."""
    if any(name.endswith(("embeddings.cls_token", "pos_embed")) for name in tensors):
        arrays = _rename(_split_qkv(tensors, "attn.qkv."), _VIT)
        return _vit(arrays, config), arrays
    if any(name.endswith("head.probe") for name in tensors):
        arrays = _rename(_split_qkv(tensors, "attention.in_proj_"), _SIGLIP)
        return {
            "family": "siglip",
            **_transformer(arrays, config.get("vision_config", config)),
        }, arrays
    if any("convolution_embeddings" in name for name in tensors):
        arrays = _rename(tensors, _CVT)
        return _cvt(arrays, config), arrays
    if any(name.endswith("features.0.weight") for name in tensors):
        return _stack(_rename(tensors, [(r"^(module\.)?features\.", "")]))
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


def _split_qkv(tensors: Tensors, joint: str) -> Tensors:
    """The three projections are one tensor, with `joint` in its name."""
    parts = {
        name.replace(joint, f"attention.{role}."): part
        for name, tensor in tensors.items()
        if joint in name
        for role, part in zip(("query", "key", "value"), np.split(tensor, 3), strict=True)
    }
    return {**tensors, **parts}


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
    if {"embeddings.register_tokens", "reg_token", "blocks.0.ls1.gamma"} & arrays.keys():
        raise KeyError("this kind of ViT is not supported")
    dinov2 = "blocks.0.mlp_scale.scale" in arrays
    return {"family": "vit", **_transformer(arrays, config), "dinov2": dinov2}


def _transformer(arrays: Tensors, config: Mapping[str, Any]) -> Architecture:
    patch, _, _, width = arrays["embed.kernel"].shape
    return {
        "width": width,
        "depth": _count(arrays, "blocks."),
        "heads": config.get("num_attention_heads", max(1, width // 64)),
        "hidden": len(arrays["blocks.0.expand.bias"]),
        "patch": patch,
        "grid": math.isqrt(arrays["positions"].shape[-2]),  # less a class token's
        "epsilon": config.get("layer_norm_eps", 1e-6),
    }


def _cvt(arrays: Tensors, config: Mapping[str, Any]) -> Architecture:
    widths = [len(arrays[f"stages.{stage}.norm.bias"]) for stage in range(3)]
    return {
        "family": "cvt",
        "depths": [_count(arrays, f"stages.{stage}.layers.") for stage in range(3)],
        "widths": widths,
        "heads": config.get("num_heads", [max(1, width // 64) for width in widths]),
    }


def _stack(arrays: Tensors) -> tuple[Architecture, Tensors]:
    """A torch Sequential numbers all its layers, also the activations and poolings."""
    convs = sorted(int(m[1]) for name in arrays if (m := re.fullmatch(r"(\d+)\.kernel", name)))
    if "1.mean" in arrays:
        homes = {
            n + k: f"{kind}.{i}"
            for i, n in enumerate(convs)
            for k, kind in enumerate(("convs", "norms"))
        }
        architecture = {"family": "scnn", "widths": [len(arrays[f"{n}.bias"]) for n in convs]}
    else:
        stages = np.split(convs, np.flatnonzero(np.diff(convs) > 2) + 1)
        homes = {
            n: f"stages.{s}.convs.{i}" for s, ns in enumerate(stages) for i, n in enumerate(ns)
        }
        widths = [len(arrays[f"{stage[0]}.bias"]) for stage in stages]
        architecture = {"family": "vgg", "depths": list(map(len, stages)), "widths": widths}
    parts = ((name.split(".", 1), array) for name, array in arrays.items() if name[0].isdigit())
    return architecture, {f"{homes[int(n)]}.{leaf}": array for (n, leaf), array in parts}
