"""What the files beside a network's weights say, and its tensors cannot show."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from iqa_jax.weights.conversion import Architecture
from iqa_jax.weights.normalization import Normalization

Description = Mapping[str, Any]

# The values that our networks compute with, under the names of transformers.
_ASSUMED: dict[str, dict[str, Any]] = {
    "resnet": {
        "hidden_act": "relu",
        "downsample_in_first_stage": False,
        "downsample_in_bottleneck": False,
    },
    "vit": {"hidden_act": "gelu"},
    "siglip": {"hidden_act": "gelu_pytorch_tanh"},
    "cvt": {
        "patch_stride": [4, 2, 2],
        "patch_padding": [2, 1, 1],
        "stride_q": [1, 1, 1],
        "stride_kv": [2, 2, 2],
        "padding_q": [1, 1, 1],
        "padding_kv": [1, 1, 1],
    },
}
_MODEL_TYPES = r"resnet|vit(_mae|_msn)?|dinov2|siglip(_vision_model)?|cvt"
# Others of timm's, such as resnetblur50, have the very same tensors and compute something else.
_TIMM_NAMES = (
    r"(tv_)?(resnet|vgg|densenet)\d+"
    r"|(vit|deit)_(tiny|small|base|large)_patch\d+_\d+(_in21k|_dino|_sam)?"
)
# These concern the head or the training, or show in the tensors' shapes, which are checked.
_TIMM_HARMLESS_ARGUMENTS = {
    *("num_classes", "global_pool", "drop_rate", "drop_path_rate"),
    *("img_size", "dynamic_img_size", "in_chans"),
}
_USUAL_WIDTHS = (192, 384, 768, 1024)  # of transformers with 64 channels a head


def read_description(path: Path) -> Description:
    """Empty if there is no such file."""
    try:
        return dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise ValueError(f"the {path.name} beside it is not a JSON object") from error


def check_description(config: Description, architecture: Architecture) -> None:
    """ValueError: `config` is of a network that only has the same tensors as ours."""
    config = config.get("vision_config", config)
    for key, known in (("model_type", _MODEL_TYPES), ("architecture", _TIMM_NAMES)):
        if key in config and not re.fullmatch(known, str(config[key])):
            raise ValueError(f"its config.json says that it is a {config[key]}")
    if changed := sorted(set(config.get("model_args", ())) - _TIMM_HARMLESS_ARGUMENTS):
        raise ValueError(f"its config.json changes {changed[0]}")
    for key, assumed in _ASSUMED.get(architecture["family"], {}).items():
        if config.get(key, assumed) != assumed:
            raise ValueError(f"its config.json has {key}={config[key]}, and ours has {assumed}")
    guessed = "width" in architecture and "num_attention_heads" not in config
    if guessed and architecture["heads"] > 1 and architecture["width"] not in _USUAL_WIDTHS:
        raise ValueError("no config.json beside it gives num_attention_heads")


def stated_normalization(config: Description, preprocessor: Description) -> Normalization | None:
    """From timm's config.json, or from the preprocessor_config.json of transformers."""
    timm = config.get("pretrained_cfg", config)
    if "mean" in timm:
        values = [timm["mean"], timm["std"]]
    elif not preprocessor.get("do_normalize", True):
        values = [0, 1]
    elif "image_mean" in preprocessor:
        values = [preprocessor["image_mean"], preprocessor["image_std"]]
    else:
        return None
    rescaled = preprocessor.get("do_rescale", True)
    white = 255 * (preprocessor.get("rescale_factor", 1 / 255) if rescaled else 1)
    mean, deviation = ((np.broadcast_to(x, 3) / white).round(8).tolist() for x in values)
    if not min(deviation) > 0:
        raise ValueError(f"its pixels' deviation is given as {deviation}")
    return [mean, deviation]
