"""GraphIQA's fine-tuning. Set `init` to a graph_iqa_pretrain workdir to start from it."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import base_config, distortion_graph, end_to_end


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("graph_iqa", preset)
    config.model = {
        **distortion_graph(preset),
        "use_nodes": True,  # with both off, the regressor reads the backbone's features
        "use_edges": True,
        "edge_summary": "row_mean",  # or "self"
        "gaussian": False,
    }
    if preset == "paper":
        end_to_end(config, "resnet50", crops=25, train_crops=1, viewing_size=512)
        config.backbone.mode = "frozen"
        config.update(epochs=300, validate_epochs=10)  # 30 epochs of ten crops for each image
        config.optimizer.learning_rate = 5e-6
        config.model.update(edge_summary="self", gaussian=True)
    return config
