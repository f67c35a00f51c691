"""The recipes of the shipped ridge models. docs/methods/ridge.md explains each key.

`default` and `fast` made `default-2` and `fast-2`. The other presets are named for their models.
"""

from ml_collections import ConfigDict

from iqa_jax.configs._base import base_config, database, pooled_features


def get_config(preset: str = "default") -> ConfigDict:
    config = base_config("ridge", preset, presets=("default", "fast", "default-3", "fast-3"))
    fast = preset.startswith("fast")
    config.update(batch_size=64, max_steps=300, precision="int8")
    config.update(data4=database("everyday/photos"), data5=database("everyday/screens"))
    config.data.update(name="live_challenge", path="data/live_challenge")
    config.data2.update(name="sjtu_iqsd", path="data/sjtu_iqsd")
    config.data3.update(name="biq2021/train", path="data/biq2021", photos=4000)
    config.data4.update(path="data/photos", per_photo=7)
    config.data5.update(path="data/screenshots", photos=220, per_photo=5)
    config.backbone.name = "dinov2_small" + "+siglip_base" * (not fast)
    config.teacher = "default-2" * fast
    config.views.update(viewing_size=512, trim=True)
    config.model = {
        **pooled_features(),
        "early_weight": 0.55,
        "late_weight": 1.0,
        "first_weight": 1.0,
        "strength": 0.4 if fast else 1.3,
        "expert_strength": 0.0 if fast else 0.5,
        "spread_strength": 3.0,
        "fault_strength": 0.2,
        "proxy_weight": 0.7 if fast else 0.35,
        "proxy_contrast": 1.0,
        "least_contrast": 0.0,
        "picture_freedom": 0.0 if fast else 1.0,
    }
    config.model.token_weight = 0.7
    config.model.pooling = {**dict.fromkeys(config.model.pooling, False), "attended": True}
    config.model.pooling.class_token = True
    config.loss.update(score="mse", score_weight=0.1, emd_weight=1.0, sos_weight=3.0)
    config.optimizer.update(learning_rate=0.03, warmup=0.05)
    if preset.endswith("-3"):
        config.data6 = database("flive_blur/train") | {"path": "data/flive_blur"}
        config.teacher, config.views.enlarge = "runs/default-3" * fast, True
    if preset == "default-3":
        config.model.update(early_weight=0.45, late_weight=1.3, first_weight=0.75, strength=3.0)
        config.model.update(proxy_weight=0.33, proxy_contrast=1.3, least_contrast=0.16)
    if preset == "fast-3":
        config.model.update(strength=0.5, proxy_weight=0.4, proxy_contrast=1.15)
    return config
