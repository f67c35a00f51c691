"""The DCQ loss on its host networks. docs/methods/dcq.md explains each preset and key."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import base_config, end_to_end, pooled_features, published, shorten

# preset: host, backbone, the host's width, view size, crops in testing
_HOSTS = {
    "paper": ("dbcnn", "vgg16", 128, 384, 9),
    "short": ("linear", "resnet50_tv", 1, 224, 25),
    "resnet50": ("linear", "resnet50_tv", 1, 224, 25),
    "vgg16": ("linear", "vgg16", 1, 224, 25),
    "hyper_iqa": ("hyper_iqa", "resnet50_tv", 112, 224, 25),
    "maniqa": ("maniqa", "vit_b8_augreg", 768, 224, 20),
    "cnniqa": ("cnniqa", "", 800, 32, -1),
}


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("dcq", preset, ("quick", *_HOSTS, "second_stream"))
    config.model = {
        **pooled_features(),  # for the linear host
        "host": "linear",
        "width": 128,
        "second_stream": "",  # DBCNN: its authors' scnn.pkl, or "random"; or use `init`
        "swin_factor": 0.8,  # MANIQA
        "dropout": 0.1,  # MANIQA and CNNIQA
        "output_gain": 1.0,  # HyperIQA and MANIQA: on the last layers' initial weights
        "straight_through": preset == "maniqa",  # MANIQA: gradients skip its last ReLU
        "weigh_views": preset != "maniqa",  # MANIQA: its authors take the plain mean
        "contrast": "faint" if preset == "cnniqa" else "full",  # CNNIQA: "faint" is its code's
    }
    config.model.token_weight = 4.0
    config.loss.score = "dcq"
    if preset in _HOSTS:
        host, backbone, width, size, crops = _HOSTS[preset]
        published(config, backbone, size=size, crops=crops, train_crops=1, flip=True)
        config.epochs = 50
        config.optimizer.update(learning_rate=5e-5, schedule="cosine")
        config.model.update(pooled_features(paper_stages=1), host=host, width=width)
    if config.backbone.name == "resnet50_tv":
        config.backbone.statistics = "fixed"
    if preset == "short":
        shorten(config, head_rate=1e-3)
    if preset == "cnniqa":  # it starts from nothing
        config.views.update(train_crops=32, spare=1)
        config.model.dropout = 0.5
        config.optimizer.learning_rate = 1e-3
    if preset in ("hyper_iqa", "maniqa"):
        config.model.output_gain = 0.1
    if preset in ("cnniqa", "hyper_iqa", "maniqa"):
        config.edition = 3
    if preset == "second_stream":
        end_to_end(config, "", crops=1, flip=True)
        config.update(method="distortion_classifier", splits=1, epochs=30)
        config.data.name = "distorted"
        config.optimizer.schedule = "cosine"
    return config
