"""How presets and stored state have changed between releases, so that a begun run resumes.

A config's `edition` is the number of the release in which its preset last changed, from 1.
"""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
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
_SMALL_START = {"model.output_gain": (1.0, 0.1)}
_GUARD = {"model.guard": (False, True), "views.enlarge": (False, True)}
_TO_EDITION_3: Migration = {
    "blend:default": {**_GUARD, "init": ("default-2", "default-3")},
    "blend:fast": {**_GUARD, "init": ("fast-2", "fast-3")},
    "dcq:hyper_iqa": _SMALL_START,
    "dcq:cnniqa": {"model.contrast": ("full", "faint"), "views.spare": (0, 1)},
    "dcq:maniqa": {
        "backbone.name": ("vit_b8", "vit_b8_augreg"),
        "model.weigh_views": (True, False),
        "model.straight_through": (False, True),
        **_SMALL_START,
    },
    "dfss:paper": {"model.deviation_floor": (0.0, 1e-9)},
    "gcn_mapper:paper": {"model.feature_length": (0.0, 32.0)},
    "graph_iqa:paper": _SMALL_START,
    "graph_iqa_pretrain:paper": _SMALL_START,
    "rich_iqa:paper": {"model.quick_gelu": (False, True), "views.bilinear": (False, True)},
}
# By the edition that each leads to. One that has been released never changes.
MIGRATIONS: dict[int, Migration] = {2: _TO_EDITION_2, 3: _TO_EDITION_3}


# Later keys that every preset sets otherwise than earlier runs had in effect: then, and now.
_NEW_DEFAULTS = {"protocol.near_duplicates": (False, True)}
# The groups in which format 1 held Adam's state, and Optax's names for them.
MOMENTS = {"first_moments": "mu", "second_moments": "nu"}


def optimizer_state(card: Mapping[str, Any], groups: Mapping[str, Any]) -> dict[str, Any]:
    """A stopped run's, from a checkpoint of any format."""
    if card["format"] > 1:
        return dict(groups.get("optimizer", {}))
    moments = {f"{new}.{k}": v for old, new in MOMENTS.items() for k, v in groups[old].items()}
    return {"count": np.int32(card["progress"]["step"]), **moments}


def stored_config(stored: Mapping[str, Any]) -> ConfigDict:
    """A config as any version stored it, with today's keys, and without unused databases."""
    used = {k: v for k, v in stored.items() if not re.fullmatch(r"data\d+", k) or v["name"]}
    return complete(ConfigDict(used))


def as_begun(config: ConfigDict, stored: Mapping[str, Any]) -> tuple[ConfigDict, dict[str, Any]]:
    """A copy of `config` that undoes its preset's changes since `stored`, and those keys."""
    config, begun = complete(copy.deepcopy(config)), stored_config(stored)
    changes = _changes(f"{config.method}:{config.preset}", begun.edition, config.edition)
    changes |= _NEW_DEFAULTS
    kept = {
        key: then
        for key, (then, now) in changes.items()
        if begun.method == config.method and (begun[key], config[key]) == (then, now)
    }
    config.update_from_flattened_dict({**kept, "edition": min(begun.edition, config.edition)})
    return config, {key: value for key, value in kept.items() if key not in _NEW_DEFAULTS}


def _changes(preset: str, since: int, until: int) -> dict[str, tuple[Any, Any]]:
    """The keys that changed between two editions, with their values in each of the two."""
    changes: dict[str, tuple[Any, Any]] = {}
    for edition in range(since + 1, until + 1):
        for key, (before, after) in MIGRATIONS.get(edition, {}).get(preset, {}).items():
            changes[key] = changes[key][0] if key in changes else before, after
    return {key: (then, now) for key, (then, now) in changes.items() if then != now}
