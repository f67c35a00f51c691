"""Adapt a shipped model to your own ratings. The preset is the model's name."""

from ml_collections import ConfigDict

from iqa_jax.configs import blend, ridge
from iqa_jax.configs._base import database
from iqa_jax.errors import check_choice

_PRESETS = ("default", "fast", "default-3", "fast-3", "default-2", "fast-2", "default-1", "fast-1")


def get_config(preset: str = "default") -> ConfigDict:
    check_choice("preset", preset, _PRESETS)
    name, _, number = preset.partition("-")
    config, number = blend.get_config(name), number or "3"
    config.update(init=f"{name}-{number}", batch_size=16, epochs=20)
    config.update(data=database("folder"), data2=database(""), data3=database(""))
    if number != "1":  # blend's head then learns what to add to the solved one
        solved = ridge.get_config(name)
        config.update(edition=2, views=solved.views)
        config.backbone.name = solved.backbone.name
        config.model.update(pooling=solved.model.pooling, token_weight=solved.model.token_weight)
        config.model.solved = True
    if number == "3":
        config.edition, config.model.guard, config.views.enlarge = 3, True, True
    return config
