"""Find a config by name or path, apply overrides to it, and check it."""

import ast
import importlib
import importlib.util
import inspect
import math
import pkgutil
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.registry import Registry

_TRUTHS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
# Ours. Each has a module of its name in `iqa_jax.methods`.
METHODS = (
    *("gcn_mapper", "rich_iqa", "graph_iqa", "graph_iqa_pretrain", "dfss", "dcq", "ridge", "blend"),
    *("distortion_classifier", "brisque", "niqe", "guard"),
)
_CONFIGS: Registry[Callable[..., ConfigDict]] = Registry("config", lambda: config_names())

# The least value of each number that all configs share. A user's further keys are their own.
_LEAST = {
    **dict.fromkeys(("splits", "batch_size", "epochs", "validate_epochs", "edition"), 1),
    **dict.fromkeys(("seed", "max_steps", "checkpoint_seconds", "labels.a"), 0),
    **{f"protocol.{key}": 0 for key in ("test", "validation", "validation_contents")},
    **{f"backbone.{key}": 0 for key in ("rank", "frozen_stages")},
    **{f"views.{key}": 0 for key in ("squares", "train_crops", "viewing_size", "stretch")},
    **{f"views.{key}": 0 for key in ("stretch_height", "spare", "halo")},
    **{f"optimizer.{key}": 0 for key in ("learning_rate", "backbone_factor", "warmup")},
    **{f"optimizer.{key}": 0 for key in ("weight_decay", "clip")},
    **{f"loss.{key}": 0 for key in ("score_weight", "scale", "dcq.mse", "dcq.qdc", "dcq.qac")},
    **{f"data.{key}": 0 for key in ("photos", "per_photo")},
    **{f"input.{key}": 0 for key in ("workers", "memory_gb")},
    "protocol.folds": 2,
    "views.size": 1,
    "views.crops": -1,
}
# In our own methods, no number under `model` or `loss` is negative, and these are 1 or more.
_SIZES = (
    *("hidden", "width", "glove_size", "memory_width", "feature_width", "centres"),
    *("node_width", "edge_width", "code_width", "node_layers", "edge_layers", "type_layers"),
)
_LATER_HOST_KEYS = {
    "model": {
        "contrast": "full",
        "weigh_views": True,
        "straight_through": False,
        "output_gain": 1.0,
    }
}
# Keys that some configs lack, with the values that such runs had in effect: for all, and by method.
_LATER_KEYS: dict[str, dict[str, Any]] = {
    "": {
        "edition": 1,
        "restandardize": False,
        "teacher": "",
        "deterministic": False,
        "input": {"workers": 0, "memory_gb": 4.0},
        "backbone": {"rank": 0, "statistics": "batch", "frozen_stages": 0},
        "optimizer": {
            "backbone_factor": 1.0,
            "name": "adam",
            "options": "",
            "schedule_options": "",
        },
        "protocol": {"validation_contents": 0, "logistic": 4, "folds": 5, "near_duplicates": False},
        "views": {
            **dict.fromkeys(("squares", "stretch_height", "spare", "halo"), 0),
            **dict.fromkeys(("inset", "mirror", "trim", "bilinear", "native"), False),
            "enlarge": False,
        },
    },
    "blend": {"model": {"solved": False, "guard": False}},
    "ridge": {
        "model": {
            **dict.fromkeys(("late_weight", "first_weight", "proxy_contrast"), 1.0),
            "least_contrast": 0.0,
            "guard": False,
        }
    },
    "dcq": _LATER_HOST_KEYS,
    "distortion_classifier": _LATER_HOST_KEYS,  # its config is one of DCQ's presets
    "dfss": {"model": {"deviation_floor": 0.0, "pooling_floor": 1e-6}},
    "gcn_mapper": {"model": {"feature_length": 0.0}},
    "niqe": {"model": {"luma": "grey", "flat_tiles": False}},
    "rich_iqa": {"model": {"quick_gelu": False}},
    "graph_iqa": {"model": {"gaussian_for": "all", "output_gain": 1.0}},
    "graph_iqa_pretrain": {
        "model": {"min_photos": 0, "signed_degrees": False, "output_gain": 1.0},
        "loss": {"soft_margin": False},
    },
}


def config_names() -> list[str]:
    package = importlib.import_module("iqa_jax.configs")
    return [m.name for m in pkgutil.iter_modules(package.__path__) if not m.name.startswith("_")]


def load_config(name: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads a config, with changes, and checks it.

    Args:
        name: A config's name or Python file, with an optional `:PRESET`, as in "dcq:short".
        overrides: Values by dotted key, or their text as on the command line.

    Returns:
        A locked `ConfigDict`, for `train_and_evaluate`.
    """
    source, _, preset = name.rpartition(":") if ":" in Path(name).name else (name, "", "")
    get_config = _find(source)
    if preset and not inspect.signature(get_config).parameters:
        raise UsageError(f"{source} has no presets. Leave out ':{preset}'.")
    config = complete(get_config(preset) if preset else get_config()).lock()
    current = flatten(config.to_dict())
    for key, value in (overrides or {}).items():
        check_choice("config key", key, current)
        config.update_from_flattened_dict({key: _convert(key, value, type(current[key]))})
    for key, value in (overrides or {}).items():
        name = f"{key.partition('.')[0]}.name"
        further = re.fullmatch(r"data\d+\.name", name) and name not in (overrides or {})
        if further and value and not config[name]:
            raise UsageError(
                f"{key} is set, but {name} is not. For your own images set --config.{name}=folder; "
                "`iqa-jax datasets` lists the other names."
            )
    check_config(config)
    return config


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


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= (
            flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def check_config(config: ConfigDict) -> None:
    for key, value in flatten(config.to_dict()).items():
        least = _least(config.method, key)
        if least is not None and type(value) in (int, float) and not least <= value < math.inf:
            raise UsageError(f"{key} must be a finite number of {least} or more, not {value}.")
    if config.optimizer.warmup > 1:
        raise UsageError(
            "optimizer.warmup is a share of the steps, from 0 to 1, and not "
            f"{config.optimizer.warmup:g}. For a tenth of them, set it to 0.1."
        )
    check_choice("backbone.mode", config.backbone.mode, ("cached", "frozen", "tuned"))
    if config.backbone.rank and config.backbone.mode != "tuned":
        raise UsageError("backbone.rank needs backbone.mode=tuned.")
    check_choice("backbone.statistics", config.backbone.statistics, ("batch", "fixed"))
    if config.protocol.logistic not in (4, 5):
        raise UsageError("protocol.logistic is a number of parameters: 4 or 5.")
    check_choice("select", config.select, ("best", "last"))
    check_choice("precision", config.precision, ("auto", "float32", "bfloat16", "int8"))
    if config.precision == "int8" and config.backbone.mode != "cached":
        raise UsageError("precision=int8 cannot train a network. It needs backbone.mode=cached.")


def _least(method: str, key: str) -> int | None:
    section, _, name = key.partition(".")
    if method in METHODS and section in ("model", "loss"):
        return int(name in _SIZES)
    return _LEAST.get(re.sub(r"^data\d+", "data", key))


def _find(source: str) -> Callable[..., ConfigDict]:
    """The function `get_config` of one of ours, of an entry point, or of a file."""
    if source in config_names():
        return importlib.import_module(f"iqa_jax.configs.{source}").get_config
    if not source.endswith(".py"):
        check_choice("config", source, [*config_names(), *_CONFIGS])
        return _CONFIGS[source]
    spec = importlib.util.spec_from_file_location(Path(source).stem, source)
    if not (Path(source).is_file() and spec and spec.loader):
        raise UsageError(
            f"There is no file {source}. Configs by name: {', '.join(config_names())}."
        )
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, "get_config"):
        raise UsageError(f"{source} must define get_config().")
    return module.get_config


def _convert(key: str, value: Any, kind: type) -> Any:
    try:
        if kind not in (bool, int, float, str):  # a user's own key may hold a tuple, or None
            value = ast.literal_eval(value) if isinstance(value, str) else value
            return kind(value) if kind in (tuple, list) else value
        return _TRUTHS[str(value).lower()] if kind is bool else kind(str(value))
    except (KeyError, ValueError, SyntaxError, TypeError):
        words = {bool: "true or false", int: "a whole number", float: "a number"}
        wanted = words.get(kind, "written as in Python, such as (1, 2) or 'text'")
        raise UsageError(f"{key} must be {wanted}, not '{value}'.") from None
