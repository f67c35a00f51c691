"""Find published weights, on disk or on the Hugging Face hub, and make a backbone of them."""

import dataclasses
import hashlib
import json
import re
from pathlib import Path

import safetensors
from flax import nnx

from iqa_jax.backbones.base import Backbone
from iqa_jax.backbones.catalogue import CATALOGUE
from iqa_jax.backbones.conversion import Architecture, Tensors, convert
from iqa_jax.backbones.cvt import CvT
from iqa_jax.backbones.resnet import ResNet
from iqa_jax.backbones.siglip import SigLIP
from iqa_jax.backbones.together import Together
from iqa_jax.backbones.vgg import VGG, SyntheticCNN
from iqa_jax.backbones.vit import VisionTransformer
from iqa_jax.errors import UsageError, UserError, check_choice
from iqa_jax.nn.arrays import fill

FAMILIES = {
    "resnet": ResNet,
    "vit": VisionTransformer,
    "siglip": SigLIP,
    "cvt": CvT,
    "vgg": VGG,
    "scnn": SyntheticCNN,
}
_WEIGHTS = "model.safetensors"


@dataclasses.dataclass(frozen=True)
class Origin:
    """What a backbone is and where its weights came from."""

    architecture: Architecture
    digest: str  # SHA-256 of the weights file, or the seed of random weights
    hub: str = ""  # "owner/name@commit", if the same weights can be fetched again


def build_backbone(architecture: Architecture, rngs: nnx.Rngs) -> Backbone:
    if members := architecture.get("members"):
        return Together([build_backbone(member, rngs) for member in members])
    arguments = dict(architecture)
    return FAMILIES[arguments.pop("family")](**arguments, rngs=rngs)


def random_backbone(name: str, seed: int) -> tuple[Backbone, Origin]:
    if "+" in name:
        return _together([random_backbone(member, seed) for member in name.split("+")])
    check_choice("backbone to start from random weights", name, CATALOGUE)
    architecture = CATALOGUE[name].architecture
    return build_backbone(architecture, nnx.Rngs(seed)), Origin(architecture, f"random-{seed}")


def load_backbone(name: str) -> tuple[Backbone, Origin]:
    """`name` is a short name, a hub name (`owner/name[@revision]`), or a file or folder.

    Several names joined by `+` work side by side.
    """
    if "+" in name and not Path(name).expanduser().exists():
        return _together([load_backbone(member) for member in name.split("+")])
    path, hub = _locate(name)
    config = path.with_name("config.json")
    try:
        settings = json.loads(config.read_text()) if config.exists() else {}
        architecture, arrays = convert(_read(path), settings)
        backbone = nnx.eval_shape(lambda: build_backbone(architecture, nnx.Rngs(0)))
        fill(backbone, arrays)
    except (KeyError, ValueError, safetensors.SafetensorError) as error:
        raise UserError(
            f"{path} is not a whole safetensors file of a supported network ({error}). "
            f"The families are {', '.join(FAMILIES)}, under the tensor names of transformers; "
            "for ResNet and VGG, those of timm and torchvision."
        ) from error
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    backbone.eval()
    return backbone, Origin(architecture, digest, hub)


def _together(members: list[tuple[Backbone, Origin]]) -> tuple[Backbone, Origin]:
    backbones, origins = zip(*members, strict=True)
    architecture = {"family": "together", "members": [origin.architecture for origin in origins]}
    digest, hubs = "+".join(o.digest for o in origins), [origin.hub for origin in origins]
    return Together(list(backbones)), Origin(architecture, digest, "+".join(hubs) * all(hubs))


def _read(path: Path) -> Tensors:
    """A text tower stays on disk."""
    with safetensors.safe_open(path, "numpy") as file:
        names = [name for name in file.offset_keys() if not name.startswith("text_model.")]
        return {name: file.get_tensor(name) for name in names}


def _locate(name: str) -> tuple[Path, str]:
    if name in CATALOGUE:
        return _download(*CATALOGUE[name][:2])
    path = Path(name).expanduser()
    if path.exists():
        file = path / _WEIGHTS if path.is_dir() else path
        if not file.exists():
            raise UserError(f"{path} holds no {_WEIGHTS}. Set backbone.name to the weights file.")
        return file, ""
    on_hub = re.fullmatch(r"(\w[\w.-]*/[\w.-]+)(?:@([\w.-]+))?", name)
    if not on_hub or path.suffix == ".safetensors":
        raise UsageError(
            f"backbone.name '{name}' is not an existing path, a hub name (owner/name), or one of "
            f"{', '.join(CATALOGUE)}."
        )
    pinned = {entry.repository: entry.revision for entry in CATALOGUE.values()}
    return _download(on_hub[1], on_hub[2] or pinned.get(on_hub[1], "main"))


def _download(repository: str, revision: str) -> tuple[Path, str]:
    """A commit that is already in the hub's cache needs no network."""
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download(repository, "config.json", revision=revision)
        path = Path(hf_hub_download(repository, _WEIGHTS, revision=revision))
    except Exception as error:  # the hub's errors share no base class
        raise UserError(
            f"Could not fetch {repository} from huggingface.co ({type(error).__name__}). Check "
            "the name and the connection. To work offline, copy the Hugging Face cache (HF_HOME) "
            f"from a machine that has it; or put its {_WEIGHTS} and config.json in a folder and "
            "train with --config.backbone.name=FOLDER."
        ) from error
    return path, f"{repository}@{path.parent.name}"
