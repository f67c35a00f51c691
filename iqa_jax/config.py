"""Find a config by name or path, apply overrides to it, and check it."""

import importlib
import importlib.util
import inspect
import math
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from ml_collections import ConfigDict

from iqa_jax.errors import UsageError, check_choice

_TRUTHS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_AT_LEAST_ONE = ("splits", "batch_size", "epochs", "validate_epochs")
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


def config_names() -> list[str]:
    package = importlib.import_module("iqa_jax.configs")
    return [m.name for m in pkgutil.iter_modules(package.__path__) if not m.name.startswith("_")]


def load_config(name: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """`name` is a config's name or file, with an optional `:PRESET`.

    `overrides` maps dotted keys to values, or to their text as on the command line.
    """
    source, _, preset = name.rpartition(":") if ":" in Path(name).name else (name, "", "")
    get_config = _module(source).get_config
    if preset and not inspect.signature(get_config).parameters:
        raise UsageError(f"{source} has no presets. Leave out ':{preset}'.")
    config = complete(get_config(preset) if preset else get_config()).lock()
    current = flatten(config.to_dict())
    for key, value in (overrides or {}).items():
        check_choice("config key", key, current)
        config.update_from_flattened_dict({key: _convert(key, value, type(current[key]))})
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
        least = key in _AT_LEAST_ONE or key.endswith(("width", "hidden", "_size", "_layers"))
        least &= key != "views.viewing_size"
        if key != "views.crops" and type(value) in (int, float) and not least <= value < math.inf:
            raise UsageError(f"{key} must be a finite number of {least:d} or more, not {value}.")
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


def _module(source: str) -> ModuleType:
    if not source.endswith(".py"):
        check_choice("config", source, config_names())
        return importlib.import_module(f"iqa_jax.configs.{source}")
    spec = importlib.util.spec_from_file_location(Path(source).stem, source)
    if not (Path(source).is_file() and spec and spec.loader):
        raise UsageError(
            f"There is no file {source}. Configs by name: {', '.join(config_names())}."
        )
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, "get_config"):
        raise UsageError(f"{source} must define get_config().")
    return module


def _convert(key: str, value: Any, kind: type) -> Any:
    try:
        return _TRUTHS[str(value).lower()] if kind is bool else kind(str(value))
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number"}.get(kind, "a number")
        raise UsageError(f"{key} must be {wanted}, not '{value}'.") from None
