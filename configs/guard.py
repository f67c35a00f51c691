"""The guard of `default-3` and `fast-3`. docs/methods/guard.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs import ridge
from iqa_jax.configs._base import database
from iqa_jax.errors import check_choice

_DATA = (
    {"name": "flive_blur/train", "path": "data/flive_blur"},
    {"name": "local_damage", "path": "data/photos"},
    {"name": "everyday/photos", "path": "data/photos", "photos": 200, "per_photo": 4},
    {"name": "everyday/screens", "path": "data/screenshots", "photos": 220, "per_photo": 2},
    {"name": "biq2021/train", "path": "data/biq2021", "photos": 1200},
    {"name": "live_challenge", "path": "data/live_challenge"},
)


def get_config(preset: str = "default") -> ConfigDict:
    check_choice("preset", preset, ("default",))
    config = ridge.get_config("fast")
    config.update(method="guard", preset=preset, init="fast-2", teacher="", max_steps=1)
    for number, options in enumerate(_DATA, 1):
        config[f"data{number}" if number > 1 else "data"] = database("") | options
    config.protocol.test, config.views.enlarge = 0.0, True
    config.model.update(guard=True, sign_strength=0.1, nudge_strength=3.0, anchor_strength=15.0)
    config.optimizer.learning_rate = 0.0  # all is solved, or taken from `init`
    return config
