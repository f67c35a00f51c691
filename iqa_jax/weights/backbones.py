"""Make a backbone of published weights, or refuse them."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
from flax import nnx

from iqa_jax.errors import UserError, check_choice
from iqa_jax.models.backbones.alexnet import AlexNet
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.backbones.concatenated import ConcatenatedBackbones
from iqa_jax.models.backbones.cvt import CvT
from iqa_jax.models.backbones.densenet import DenseNet
from iqa_jax.models.backbones.mobilenet import MobileNet
from iqa_jax.models.backbones.resnet import ResNet
from iqa_jax.models.backbones.siglip import SigLIP
from iqa_jax.models.backbones.swin import Swin
from iqa_jax.models.backbones.vgg import VGG, SyntheticCNN
from iqa_jax.models.backbones.vit import VisionTransformer
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.nn.modes import initial_rngs
from iqa_jax.runtime import log
from iqa_jax.weights import registered, sources
from iqa_jax.weights.catalogue import CATALOGUE
from iqa_jax.weights.conversion import Architecture, Tensors, convert
from iqa_jax.weights.descriptions import (
    Description,
    check_description,
    read_description,
    stated_normalization,
)
from iqa_jax.weights.names import UNNEEDED
from iqa_jax.weights.normalization import renormalizing, usual_normalization
from iqa_jax.weights.pth import read_pth

FAMILIES = {
    "resnet": ResNet,
    "vit": VisionTransformer,
    "siglip": SigLIP,
    "cvt": CvT,
    "vgg": VGG,
    "scnn": SyntheticCNN,
    "alexnet": AlexNet,
    "mobilenet": MobileNet,
    "densenet": DenseNet,
    "swin": Swin,
}


@dataclasses.dataclass(frozen=True)
class Origin:
    """What a backbone is and where its weights came from."""

    architecture: Architecture
    digest: str  # SHA-256 of the weights file, or the seed of random weights
    hub: str = ""  # "owner/name@commit" or a short name, if the same weights can be fetched again


def build_backbone(architecture: Architecture, rngs: nnx.Rngs) -> Backbone:
    if members := architecture.get("members"):
        return ConcatenatedBackbones([build_backbone(member, rngs) for member in members])
    if name := architecture.get("registered"):
        return registered.build(name, rngs, pretrained=False)
    arguments = dict(architecture)
    family: Any = FAMILIES[arguments.pop("family")]
    if arguments.pop("normalization", None):
        family = renormalizing(family, architecture)
    return family(**arguments, rngs=rngs)


class _OneKey(nnx.Rngs):
    """Where only shapes matter. Tracing a new key for each layer is most of the work."""

    def __call__(self) -> jax.Array:
        return self.default.key.get_value()


def abstract_backbone(architecture: Architecture) -> Backbone:
    """With shapes in place of arrays."""
    return nnx.eval_shape(lambda: build_backbone(architecture, _OneKey(0)))


def random_backbone(name: str, seed: int) -> tuple[Backbone, Origin]:
    if "+" in name:
        return _together([random_backbone(member, seed) for member in name.split("+")])
    check_choice("backbone to start from random weights", name, [*CATALOGUE, *registered.BACKBONES])
    architecture = CATALOGUE[name].architecture if name in CATALOGUE else _registered(name)
    return build_backbone(architecture, initial_rngs(seed)), Origin(architecture, f"random-{seed}")


def load_backbone(name: str, *, unchecked: bool = False) -> tuple[Backbone, Origin]:
    """`name` is a short name, a hub name (`owner/name[@revision]`), or a file or folder.

    Several names joined by `+` work side by side. `unchecked` is for runs that the first release
    began: it passed over spare tensors, and took every normalisation for the family's usual one.
    """
    if len(members := sources.members(name)) > 1:
        return _together([load_backbone(member, unchecked=unchecked) for member in members])
    if name in registered.BACKBONES:
        backbone = registered.build(name, initial_rngs(0), pretrained=True)
        backbone.eval()
        return backbone, Origin(_registered(name), "registered")  # so checkpoints hold its weights
    path, hub = source = sources.locate(name, preprocessor=not unchecked)
    try:
        config = read_description(path.with_name(sources.CONFIG))
        architecture, arrays = convert(read_tensors(path), config)
        if not unchecked:
            check_description(config, architecture)
            architecture |= _normalization(path, config, architecture)
        backbone = abstract_backbone(architecture)
        if not unchecked:
            _check_all_used(arrays, backbone)
        # JAX may adopt an array that is in order already, and the file must stay free to change.
        fill(backbone, {k: v.copy() if v.flags.c_contiguous else v for k, v in arrays.items()})
        jax.block_until_ready(named_arrays(backbone))
    except (LookupError, ValueError, TypeError, safetensors.SafetensorError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise UserError(
            f"{path} is not a whole safetensors or PyTorch file of a supported network: {reason}. "
            f"{sources.remedy(source)}Supported are ResNet, ViT, DINOv2, SigLIP and CvT from "
            "transformers; ResNet, ViT, VGG and DenseNet from timm; ResNet, VGG, AlexNet, "
            "MobileNetV2, DenseNet and Swin V2 from torchvision; and Microsoft's own CvT."
        ) from error
    backbone.eval()
    return backbone, Origin(architecture, sources.known_sha256(path), hub)


def _registered(name: str) -> Architecture:
    return {"family": "registered", "registered": name}


def _together(members: list[tuple[Backbone, Origin]]) -> tuple[Backbone, Origin]:
    backbones, origins = zip(*members, strict=True)
    each = [origin.architecture for origin in origins]
    architecture: Architecture = {"family": "together", "members": each}
    if any("normalization" in member for member in each):  # so that it is never read unchecked
        architecture["normalization"] = "the members' own"
    digest, hubs = "+".join(o.digest for o in origins), [origin.hub for origin in origins]
    return ConcatenatedBackbones(list(backbones)), Origin(
        architecture, digest, "+".join(hubs) * all(hubs)
    )


def read_tensors(path: Path, modules: bool = False) -> Tensors:
    """Without a text tower. In safetensors, a header's length comes first, and then its JSON.

    `modules` is as for `read_pth`.
    """
    with path.open("rb") as start:
        pickled = path.suffix != ".safetensors" and start.read(9)[8:] != b"{"
    if pickled:
        return {k: v for k, v in read_pth(path, modules).items() if not k.startswith("text_model.")}
    with safetensors.safe_open(path, "numpy") as file:
        names = [name for name in file.offset_keys() if not name.startswith("text_model.")]
        mapped = _mapped_matrices(path)
        return {name: mapped[name] if name in mapped else file.get_tensor(name) for name in names}


def _mapped_matrices(path: Path) -> Tensors:
    """Views of a checked safetensors file. The kernels are copied anyway, to be transposed."""
    content = np.asarray(np.memmap(path, mode="r"))
    start = 8 + int.from_bytes(content[:8].tobytes(), "little")
    header = json.loads(content[8:start].tobytes())
    return {
        name: content[start:][slice(*about["data_offsets"])].view("<f4").reshape(about["shape"])
        for name, about in header.items()
        if name.endswith(".weight") and about["dtype"] == "F32" and len(about["shape"]) == 2
    }


def _normalization(path: Path, config: Description, architecture: Architecture) -> Architecture:
    """The key to add to `architecture`, if the weights' own is not their family's usual one."""
    own = stated_normalization(config, read_description(path.with_name(sources.PREPROCESSOR)))
    if not (own or config) and architecture["family"] == "vit" and not architecture["dinov2"]:
        log.warning(
            "Nothing says how %s normalises pixels, so mean and deviation are taken as 0.5. If "
            "that is wrong, give image_mean and image_std in a %s beside it.",
            path,
            sources.PREPROCESSOR,
        )
    return {"normalization": own} if own and own != usual_normalization(architecture) else {}


def _check_all_used(arrays: Tensors, backbone: Backbone) -> None:
    left = sorted(arrays.keys() - named_arrays(backbone).keys())
    if left := [name for name in left if not re.fullmatch(UNNEEDED, name)]:
        raise ValueError(f"{len(left)} of its tensors would go unused, such as {left[0]}")
