"""RichIQA. docs/methods/rich_iqa.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import PRESETS, base_config, pooled_features, published, shorten


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("rich_iqa", preset, PRESETS)
    config.model = {
        **pooled_features(),
        "hidden": 32,
        "memory_width": 16,
        "memory_weight": 0.5,  # 0 removes the memory branch
        "transpose": False,  # where the released network reshapes
        "quick_gelu": False,  # the released network's activation in a CvT, whatever its file
    }
    # The weights were published for KonIQ-10k, whose scale 1..5 is four units long.
    config.loss.update(score="l1", score_weight=5.0, scale=4.0, emd_weight=100.0, sos_weight=0.5)
    config.labels.a = 0.1477
    config.optimizer.learning_rate = 1e-2
    if preset != "quick":
        published(config, "cvt21", size=384, crops=1, stretch=512, flip=True)
        config.update(batch_size=32, epochs=50)
        config.optimizer.update(learning_rate=1e-5, weight_decay=5e-7)
        config.model.update(pooled_features(paper_stages=3))
        config.model.update(hidden=640, memory_width=256, memory_weight=0.001)
    if preset == "paper":
        config.edition, config.model.quick_gelu, config.views.bilinear = 3, True, True
    if preset == "short":
        shorten(config, head_rate=3e-3)
    return config
