"""Adapt a shipped model to your own ratings. The preset is the model's name."""

from ml_collections import ConfigDict

from iqa_jax.configs import blend
from iqa_jax.configs._base import database


def get_config(preset: str = "default") -> ConfigDict:
    config = blend.get_config(preset)
    config.update(init=preset, batch_size=16, epochs=20)
    config.update(data=database("folder"), data2=database(""), data3=database(""))
    return config
