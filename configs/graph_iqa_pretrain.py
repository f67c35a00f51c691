"""GraphIQA's pretraining. docs/methods/graph_iqa.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import PRESETS, base_config, distortion_graph, published, shorten


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("graph_iqa_pretrain", preset, PRESETS)
    config.data.name = "distorted"  # with no path, from the demo's photos; or kadid10k
    config.batch_size = 8  # the images of one graph; a step takes three graphs
    config.epochs = 4
    config.model = {**distortion_graph(preset), "code_width": 32, "type_layers": 3, "min_photos": 0}
    config.model.signed_degrees = False  # as in the authors' code, where they can give NaN
    config.loss.update(margin=0.1, soft_margin=False, level_weight=0.25)
    config.loss.update(anchor_only=False, by_severity=True)
    if preset != "quick":
        published(config, "resnet50_tv", crops=25, train_crops=1)
        config.backbone.mode = "frozen"
        config.update(splits=1, batch_size=32, max_steps=350_000, validate_epochs=50, select="last")
        config.optimizer.learning_rate = 1e-5
        config.model.update(code_width=256, min_photos=30)
        config.loss.update(anchor_only=True, by_severity=False)
    if preset == "paper":
        config.edition = 3
    if preset == "short":
        shorten(config, head_rate=1e-4, backbone_rate=5e-4)
        config.backbone.statistics = "fixed"  # a graph's images all have one type of distortion
        config.views.update(size=160, crops=9, inset=False, viewing_size=384)
        config.update(batch_size=8, max_steps=200)
        config.data.update(photos=100, per_photo=25)
        config.protocol.test = 0.05
    return config
