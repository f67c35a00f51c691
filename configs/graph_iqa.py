"""GraphIQA's fine-tuning. Set `init` to a graph_iqa_pretrain workdir to start from it."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import PRESETS, base_config, distortion_graph, published, shorten


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("graph_iqa", preset, PRESETS)
    config.model = {
        **distortion_graph(preset),
        "use_nodes": True,  # with both off, the regressor reads the backbone's features
        "use_edges": True,
        "edge_summary": "row_mean",  # or "self"
        "gaussian": False,
        "gaussian_for": "all",  # or "authentic": not where the distortions have types
    }
    if preset == "quick":  # the other presets do not standardise
        config.update(edition=2, restandardize=True)
    else:
        published(config, "resnet50_tv", crops=25, train_crops=1, viewing_size=512)
        config.backbone.mode = "frozen"
        # The paper's 30 epochs each take ten crops of an image.
        config.update(batch_size=32, epochs=300, validate_epochs=10)
        config.optimizer.learning_rate = 5e-6
        config.model.update(edge_summary="self", gaussian=True, gaussian_for="authentic")
        config.model.graph = "per_batch"
    if preset == "paper":
        config.edition = 3
    if preset == "short":
        shorten(config, head_rate=1e-4)
    return config
