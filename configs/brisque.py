"""BRISQUE. docs/methods/baselines.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import base_config


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("brisque", preset, presets=("quick",))
    config.update(batch_size=64, max_steps=1000, validate_epochs=1000, precision="float32")
    config.backbone.name = ""
    config.views.update(size=128, whole=False, crops=25, viewing_size=0)
    config.model = {"centres": 256, "gamma": 0.05}
    config.loss.update(score="l1", scale=100.0)
    config.optimizer.update(learning_rate=0.03, weight_decay=0.01)
    return config
