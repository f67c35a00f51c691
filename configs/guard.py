"""The guard of `default-3` and `fast-3`. docs/methods/guard.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs import ridge
from iqa_jax.configs._base import database
from iqa_jax.errors import check_choice


def get_config(preset: str = "default") -> ConfigDict:
    check_choice("preset", preset, ("default",))
    config = ridge.get_config("fast-3")
    config.update(method="guard", preset=preset, init="runs/fast-3", teacher="", max_steps=1)
    config.data, config.data6 = config.data6, config.data  # the nudge is for the first
    config.data7 = database("local_damage") | {"path": "data/photos"}
    config.protocol.test = 0.0
    config.model.update(guard=True, sign_strength=0.1, nudge_strength=3.0, anchor_strength=15.0)
    config.optimizer.learning_rate = 0.0  # all is solved, or taken from `init`
    return config
