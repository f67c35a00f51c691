"""The GCN label mapper. docs/methods/gcn_mapper.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import PRESETS, base_config, pooled_features, published, shorten


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("gcn_mapper", preset, PRESETS)
    config.model = {
        **pooled_features(),
        "attention": False,
        "mapper": "gcn",  # or "dense"
        "hidden": 16,
        "zero_start": True,
        "feature_length": 0.0,  # if set, each image's features are brought to this length
        "tau": 0.05,
        "p": 0.25,
        "presence": 0.005,
        "glove": "",  # a file, or "download"; empty for five independent vectors
        "glove_size": 50,
    }
    config.loss.update(score="range_norm_in_norm", score_weight=2.5, emd_weight=1.0)
    config.optimizer.learning_rate = 1e-2
    if preset != "quick":
        published(config, "resnet50_tv", size=448, whole=True, flip=True)
        config.update(batch_size=8, epochs=30)
        config.backbone.statistics = "fixed"  # eight images are too few to estimate them from
        config.optimizer.update(learning_rate=1e-4, backbone_factor=0.2)
        config.model.update(pooled_features(paper_stages=1))
        config.model.pooling.update(maximum=True, second_order=True)
        config.model.update(attention=True, hidden=512, zero_start=False, glove="download")
    if preset == "paper":
        config.edition, config.model.feature_length = 3, 32.0
    if preset == "short":
        shorten(config, head_rate=2e-4)
        config.model.update(zero_start=True, glove="")
    return config
