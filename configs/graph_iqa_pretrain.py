"""GraphIQA's pretraining. docs/methods/graph_iqa.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import base_config, distortion_graph, end_to_end


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("graph_iqa_pretrain", preset)
    config.data.name = "distorted"  # with no path, from the demo's photos; or kadid10k
    config.batch_size = 8  # the images of one graph; a step takes three graphs
    config.epochs = 4
    config.model = {**distortion_graph(preset), "code_width": 32, "type_layers": 3}
    config.loss.update(margin=0.1, level_weight=0.25, anchor_only=False, by_severity=True)
    if preset == "paper":
        end_to_end(config, "resnet50", crops=25, train_crops=1)
        config.backbone.mode = "frozen"
        config.update(splits=1, batch_size=32, max_steps=350_000, validate_epochs=50, select="last")
        config.optimizer.learning_rate = 1e-5
        config.model.code_width = 256
        config.loss.update(anchor_only=True, by_severity=False)
    return config
