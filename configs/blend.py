"""The recipes of `default-1` and `fast-1`. docs/methods/blend.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import base_config, pooled_features


def get_config(preset: str = "default") -> ConfigDict:
    config = base_config("blend", preset, presets=("default", "fast"))
    config.update(batch_size=32, epochs=10)
    config.data.update(name="live_challenge", path="data/live_challenge")
    config.data2.update(name="sjtu_iqsd", path="data/sjtu_iqsd")
    config.data3.update(name="ladders", photos=200, per_photo=2)
    config.views.update(whole=False, squares=2, crops=5, inset=True, mirror=True, viewing_size=512)
    if preset == "fast":
        config.views.update(size=182, squares=1, crops=1, mirror=False)
    config.model = {
        **pooled_features(),
        "hidden": 16,
        "dropout": 0.0,
        "focus": 8.0,
        "solved": False,
        "guard": False,
    }
    config.model.token_weight = 1.3
    config.model.pooling = {
        "average": False,
        "maximum": True,
        "second_order": False,
        "class_token": True,
        "attended": True,
    }
    config.loss.update(score="mse", score_weight=0.1, emd_weight=2.0, sos_weight=1.5)
    config.loss.update(rank_weight=1.0, gap_weight=1.5)
    config.optimizer.update(learning_rate=7e-3, warmup=0.05)
    return config
