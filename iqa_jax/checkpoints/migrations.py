"""How presets have changed from release to release, so that a begun run stays as it was.

A config's `edition` is the number of the release in which its preset last changed, from 1.
"""

import copy
import re
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from iqa_jax.config import complete

# For each method and preset, the keys that changed: their value before, and after.
Migration = dict[str, dict[str, tuple[Any, Any]]]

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
_TO_EDITION_2: Migration = {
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
# By the edition that each leads to. One that has been released never changes.
MIGRATIONS: dict[int, Migration] = {2: _TO_EDITION_2}


def stored_config(stored: Mapping[str, Any]) -> ConfigDict:
    """A config as any version stored it, with today's keys, and without unused databases."""
    used = {k: v for k, v in stored.items() if not re.fullmatch(r"data\d+", k) or v["name"]}
    return complete(ConfigDict(used))


def as_begun(config: ConfigDict, stored: Mapping[str, Any]) -> tuple[ConfigDict, dict[str, Any]]:
    """A copy of `config` that undoes its preset's changes since `stored`, and those keys."""
    config, begun = complete(copy.deepcopy(config)), stored_config(stored)
    if begun.edition >= config.edition:
        return config, {}
    revised = _changes(f"{config.method}:{config.preset}", begun.edition, config.edition)
    kept = {
        key: first
        for key, (first, today) in revised.items()
        if begun.method == config.method and (begun[key], config[key]) == (first, today)
    }
    config.update_from_flattened_dict({**kept, "edition": begun.edition})
    return config, kept


def _changes(preset: str, since: int, until: int) -> dict[str, tuple[Any, Any]]:
    """The keys that changed between two editions, with their values in each of the two."""
    changes: dict[str, tuple[Any, Any]] = {}
    for edition in range(since + 1, until + 1):
        for key, (before, after) in MIGRATIONS.get(edition, {}).get(preset, {}).items():
            changes[key] = changes[key][0] if key in changes else before, after
    return {key: (then, now) for key, (then, now) in changes.items() if then != now}
