"""How configs have changed since the first release, so that the runs it began stay as they were.

A config's `edition` rises when its preset's values change: 1 is the first release's.
"""

import copy
import re
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

# Keys that some configs lack, with the values that such runs had in effect: for all, and by method.
_LATER_KEYS: dict[str, dict[str, Any]] = {
    "": {
        "edition": 1,
        "restandardize": False,
        "teacher": "",
        "backbone": {"rank": 0, "statistics": "batch", "frozen_stages": 0},
        "optimizer": {"backbone_factor": 1.0},
        "protocol": {"validation_contents": 0, "logistic": 4},
        "views": {"squares": 0, "inset": False, "mirror": False, "trim": False},
    },
    "blend": {"model": {"solved": False}},
    "graph_iqa": {"model": {"gaussian_for": "all"}},
    "graph_iqa_pretrain": {"model": {"min_photos": 0}, "loss": {"soft_margin": False}},
}

_VALIDATION = {"protocol.validation_contents": (0, 5)}
_WEIGHTS = {**_VALIDATION, "backbone.name": ("resnet50", "resnet50_tv")}
_RESNET = {**_WEIGHTS, "backbone.statistics": ("batch", "fixed")}
_ADAPT = {
    "model.solved": (False, True),
    "model.token_weight": (1.3, 0.7),
    "model.pooling.maximum": (True, False),
    "views.whole": (False, True),
    "views.inset": (True, False),
    "views.trim": (False, True),
}
# For each method and preset, the keys that have changed: their first value, and today's.
_REVISED: dict[str, dict[str, tuple[Any, Any]]] = {
    "blend:default": {
        **_ADAPT,
        "init": ("default", "default-2"),
        "backbone.name": ("dinov2_small", "dinov2_small+siglip_base"),
        "views.squares": (2, 0),
        "views.crops": (5, 1),
        "views.mirror": (True, False),
    },
    "blend:fast": {
        **_ADAPT,
        "init": ("fast", "fast-2"),
        "views.size": (182, 224),
        "views.squares": (1, 0),
    },
    "dcq:paper": {**_VALIDATION, "views.crops": (1, 9)},
    "dcq:resnet50": _RESNET,
    "dcq:hyper_iqa": _RESNET,
    "dcq:vgg16": _VALIDATION,
    "dcq:maniqa": _VALIDATION,
    "dfss:paper": {"protocol.logistic": (4, 5)},
    "gcn_mapper:paper": {**_RESNET, "optimizer.backbone_factor": (1.0, 0.2)},
    "graph_iqa:quick": {"restandardize": (False, True)},
    "graph_iqa:paper": {
        **_WEIGHTS,
        "model.graph": ("per_view", "per_batch"),
        "model.gaussian_for": ("all", "authentic"),
    },
    "graph_iqa_pretrain:paper": {**_WEIGHTS, "model.min_photos": (0, 30)},
    "rich_iqa:paper": _VALIDATION,
}


def complete(config: ConfigDict) -> ConfigDict:
    """Gives `config` the later keys that it lacks, and returns it."""

    def add(section: ConfigDict, keys: Mapping[str, Any]) -> None:
        for key, value in keys.items():
            if key not in section:
                section[key] = value
            elif isinstance(value, dict):
                add(section[key], value)

    with config.unlocked():
        add(config, _LATER_KEYS[""])
        add(config, _LATER_KEYS.get(config.method, {}))
    return config


def stored_config(stored: Mapping[str, Any]) -> ConfigDict:
    """A config as any version stored it, with today's keys, and without unused databases."""
    used = {k: v for k, v in stored.items() if not re.fullmatch(r"data\d+", k) or v["name"]}
    return complete(ConfigDict(used))


def as_begun(config: ConfigDict, stored: Mapping[str, Any]) -> tuple[ConfigDict, dict[str, Any]]:
    """A copy of `config` that undoes its preset's changes since `stored`, and those keys."""
    config, begun = complete(copy.deepcopy(config)), stored_config(stored)
    if begun.edition >= config.edition:
        return config, {}
    revised = _REVISED.get(f"{config.method}:{config.preset}", {})
    kept = {
        key: first
        for key, (first, today) in revised.items()
        if begun.method == config.method and (begun[key], config[key]) == (first, today)
    }
    config.update_from_flattened_dict({**kept, "edition": begun.edition})
    return config, kept
