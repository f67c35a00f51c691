"""Published PyTorch tensors under our names and axis order, and the architecture they imply."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from iqa_jax.weights import names

Tensors = Mapping[str, np.ndarray]
Architecture = dict[str, Any]  # "family", and that family's constructor arguments


def convert(tensors: Tensors, config: Mapping[str, Any]) -> tuple[Architecture, Tensors]:
    """`config` is the config.json beside the weights, or empty. LookupError: no known network."""
    tensors = {name.removeprefix("module."): tensor for name, tensor in tensors.items()}

    def has(part: str) -> bool:
        return any(part in name for name in tensors)

    if has("embeddings.cls_token") or has("pos_embed"):
        arrays = rename(_split_qkv(tensors, "attn.qkv."), names.VIT)
        return _vit(arrays, config), arrays
    if has("head.probe"):
        arrays = rename(_split_qkv(tensors, "attention.in_proj_"), names.SIGLIP)
        sizes = _transformer(arrays, config.get("vision_config", config))
        return {"family": "siglip", **sizes}, arrays
    if has("convolution_embeddings"):
        arrays = rename(tensors, names.CVT)
        return _cvt(arrays, config), arrays
    if has("stage0.patch_embed"):
        arrays = rename(tensors, names.MICROSOFT_CVT)
        return _cvt(arrays, config) | {"quick_gelu": True}, arrays
    if has("features.1.0.attn.cpb_mlp"):
        return _swin(rename(_split_qkv(tensors, "attn.qkv."), names.SWIN))
    if has("features.denseblock"):
        arrays = rename(tensors, names.DENSENET)
        return _densenet(arrays), arrays
    if has("features.17.conv.2.weight"):
        return _mobilenet(tensors), rename(tensors, names.MOBILENET)
    if "features.0.weight" in tensors and tensors["features.0.weight"].shape[-1] == 11:
        widths = [len(tensors[f"features.{number}.bias"]) for number in (0, 3, 6, 8, 10)]
        return {"family": "alexnet", "widths": widths}, rename(tensors, names.ALEXNET)
    if "features.0.weight" in tensors:
        return _stack(rename(tensors, [(r"^features\.", "")]))
    if "conv1.weight" in tensors or has("embedder.embedder"):
        arrays = rename(tensors, names.RESNET)
        return _resnet(arrays), arrays
    raise ValueError(f"no family has tensors named like {next(iter(tensors), 'nothing')}")


def rewrite(name: str, rules: Sequence[Any]) -> str:
    for pattern, replacement in rules:
        name = re.sub(pattern, replacement, name)
    return name


def rename(tensors: Tensors, rules: Sequence[Any]) -> Tensors:
    """Rewrites each name by all rules in turn, and puts each kernel's outputs last."""
    arrays = {}
    for published, tensor in tensors.items():
        name = rewrite(published, rules)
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
    return {name: tensor for name, tensor in tensors.items() if joint not in name} | parts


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
        raise ValueError("it is a ViT with registers, or with timm's layer scales")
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


def _mobilenet(tensors: Tensors) -> Architecture:
    norms = ["0.1", "1.conv.2", *(f"{block}.conv.3" for block in range(2, 18)), "18.1"]
    return {"family": "mobilenet", "widths": [len(tensors[f"features.{n}.bias"]) for n in norms]}


def _densenet(arrays: Tensors) -> Architecture:
    stages = range(_count(arrays, "stages."))
    return {
        "family": "densenet",
        "depths": [_count(arrays, f"stages.{stage}.layers.") for stage in stages],
        "growth": arrays["stages.0.layers.0.grow.conv.kernel"].shape[-1],
        "stem_width": len(arrays["stem.norm.bias"]),
    }


def _swin(arrays: Tensors) -> tuple[Architecture, Tensors]:
    """Torchvision stores a bias for the keys, and computes without it."""
    stages = [f"stages.{stage}." for stage in range(_count(arrays, "stages."))]
    architecture = {
        "family": "swin",
        "depths": [_count(arrays, f"{stage}layers.") for stage in stages],
        "widths": [len(arrays[f"{stage}norm.bias"]) for stage in stages],
        "heads": [len(arrays[f"{stage}layers.0.attention.log_scale"]) for stage in stages],
        "window": arrays["stages.0.layers.0.attn.relative_coords_table"].shape[1] // 2 + 1,
    }
    return architecture, {k: v for k, v in arrays.items() if not k.endswith("key.bias")}


def _stack(arrays: Tensors) -> tuple[Architecture, Tensors]:
    """A torch Sequential numbers all its layers, also the activations and poolings."""
    convs = sorted(int(m[1]) for name in arrays if (m := re.fullmatch(r"(\d+)\.kernel", name)))
    if "1.mean" in arrays:
        if convs != list(range(0, 27, 3)):
            raise ValueError("it is a VGG with batch normalisation; take one without")
        homes = {
            str(n + k): f"{kind}.{i}"
            for i, n in enumerate(convs)
            for k, kind in enumerate(("convs", "norms"))
        }
        architecture = {"family": "scnn", "widths": [len(arrays[f"{n}.bias"]) for n in convs]}
    else:
        stages = np.split(convs, np.flatnonzero(np.diff(convs) > 2) + 1)
        homes = {
            str(n): f"stages.{s}.convs.{i}" for s, ns in enumerate(stages) for i, n in enumerate(ns)
        }
        widths = [len(arrays[f"{stage[0]}.bias"]) for stage in stages]
        architecture = {"family": "vgg", "depths": list(map(len, stages)), "widths": widths}
    parts = ((name.partition("."), array) for name, array in arrays.items())
    return architecture, {homes.get(n, n) + dot + leaf: array for (n, dot, leaf), array in parts}
