"""NIQE on a database's test parts, to pair it with other methods. Its one step changes nothing."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import base_config


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("niqe", preset, presets=("quick",))
    config.update(init="niqe", max_steps=1, precision="float32")
    config.backbone.update(name="", mode="frozen")
    config.views.update(size=96, whole=False, crops=-1, train_crops=1, viewing_size=0)
    config.model = {
        "luma": "grey",  # or "video": on 16..235, as in BasicSR
        "flat_tiles": False,  # count what the published code counts of a flat tile
    }
    return config
