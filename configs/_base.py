"""The keys that every config has. The values are those of the `quick` presets."""

from typing import Any

from ml_collections import ConfigDict

from iqa_jax.errors import check_choice

PRESETS = ("quick", "short", "paper")


def database(name: str) -> dict[str, Any]:
    return {
        "name": name,  # `iqa-jax datasets` lists them; NAME/VARIANT picks a variant
        "path": "",
        "labels": "",
        "columns": "",  # "image=File,score=Average", where the headers are unusual
        "scale": "",  # "LOW,HIGH" of a `folder`
        "better": "",  # "higher" or "lower", of a `folder`
        # The rest is for generated databases; `photos` for `biq2021` too.
        "source": "",  # the database whose best-rated photos they distort
        "photos": 0,  # how many photos; 0 for all
        "per_photo": 0,  # how many distortions, or ladders; 0 for the usual number
    }


def base_config(
    method: str, preset: str, presets: tuple[str, ...] = ("quick", "paper")
) -> ConfigDict:
    """Makes a config with the keys that all share, for a config file to change and add to.

    Args:
        method: The name of the method that trains: one of ours, or a registered one.
        preset: The name of this variant of the config.
        presets: The names that `preset` may have.

    Returns:
        An unlocked `ConfigDict`, for a head on cached features of the demo's images. Put the
        method's own keys under `model` and `loss`.
    """
    check_choice("preset", preset, presets)
    return ConfigDict(
        {
            "method": method,
            "preset": preset,
            "edition": 1,  # of the preset; a run that began under an earlier one keeps it
            "seed": 0,
            "splits": 1,
            "batch_size": 16,  # over all devices
            "epochs": 10,
            "max_steps": 0,  # if set, the number of steps, in place of `epochs`
            "validate_epochs": 1,  # epochs between two looks at the validation part
            "select": "last",  # or "best": the look with the highest validation SRCC
            "init": "",  # a workdir or a shipped model, whose layers of the same name start this
            "restandardize": False,  # standardise features on this run's images, not on `init`'s
            "teacher": "",  # a workdir or shipped model, whose MOS replace the training labels
            "precision": "auto",  # "float32" or "bfloat16"; or for cached features, "int8"
            "remat": False,  # compute activations twice, to save memory
            "checkpoint_seconds": 120.0,
            "deterministic": False,  # on a GPU, repeat results bit for bit, at a cost in speed
            "input": {
                "workers": 0,  # processes that cut the training views; 0 for threads
                "memory_gb": 4.0,  # for images that are kept from one epoch to the next
            },
            "data": database("demo"),
            "data2": database(""),  # further databases to train on, each with a learned scale
            "data3": database(""),
            "protocol": {
                "name": "auto",  # "random", "official", "kfold" or "leave_one_distortion_out"
                "test": 0.2,  # both are shares of all contents
                "validation": 0.0,  # for `select`, or for comparing recipes
                "validation_contents": 0,  # at least so many, up to a fifth of all
                "folds": 5,  # of "kfold"
                "near_duplicates": True,  # in a `folder`, keep re-saved or resized copies together
                "logistic": 4,  # or 5: the parameters of the curve behind the fitted metrics
                "share_content": False,  # leaving one out: keep all references on both sides
                "blind": False,  # do not look at the test part: for comparing recipes
            },
            "labels": {
                "kind": "auto",  # "histogram", "mos_sos" or "mos"
                "a": 0.1304,  # the SOS hypothesis's constant
            },
            "backbone": {
                "name": "dinov2_small",  # a short name, a hub name, or a path
                "pretrained": True,
                "mode": "cached",  # "frozen" also keeps the weights, but sees random views; "tuned"
                "normalize": True,  # each position's channels, before pooling
                "rank": 0,  # if set, "tuned" trains only changes of this rank to the dense layers
                "statistics": "batch",  # or "fixed": "tuned" leaves batch normalisation's alone
                "frozen_stages": 0,  # "tuned" leaves the stem and the first so many stages alone
            },
            "views": {
                "size": 224,
                "whole": True,
                "squares": 0,
                "crops": 1,
                "train_crops": 0,
                "inset": False,
                "viewing_size": 768,
                "stretch": 0,
                "flip": False,
                "mirror": False,
                "trim": False,
                "enlarge": False,
                # The rest are for following other code exactly: see `Preprocessing`.
                "stretch_height": 0,
                "bilinear": False,
                "spare": 0,
                "halo": 0,
                "native": False,
            },
            "optimizer": {
                "name": "adam",  # any of Optax's
                "options": "",  # its further arguments: "momentum=0.9,nesterov=True"
                "learning_rate": 1e-3,
                "backbone_factor": 1.0,  # the backbone learns at this multiple of that rate
                "schedule": "cosine",  # or "constant", or any of Optax's
                "schedule_options": "",
                "warmup": 0.0,  # a share of the steps
                "weight_decay": 0.0,
                "clip": 0.0,  # the largest gradient norm; 0 for any
            },
            "loss": {
                "score": "mse",
                "score_weight": 1.0,
                "scale": 10.0,  # the score loss sees scores from 0 to this
                "dcq": {"mse": 1.0, "qdc": 1.0, "qac": 1.0},
            },
        }
    )


def pooled_features(paper_stages: int | None = None) -> dict[str, Any]:
    """The `model` keys of a head on pooled stages: `quick`'s, or plain averages of the last few."""
    quick = paper_stages is None
    return {
        "stages": paper_stages or 0,  # the last so many; 0 for all
        "pooling": {"average": True, "maximum": False, "second_order": quick, "class_token": quick},
        "standardize": quick,
        "token_weight": 8.0,  # class tokens carry over to new contents better than the other pools
    }


def distortion_graph(preset: str) -> dict[str, Any]:
    """The `model` keys that GraphIQA's two phases share. They must agree between the two."""
    paper = preset != "quick"
    return {
        **pooled_features(paper_stages=1 if paper else None),
        "node_width": 2048 if paper else 64,
        "edge_width": 64 if paper else 16,
        "node_layers": 3,
        "edge_layers": 3,
        "output_gain": 0.1 if preset == "paper" else 1.0,  # on the last layer's initial weights
        "edges_from": "features" if paper else "nodes",
        "graph": "per_view" if paper else "per_image",
    }


def end_to_end(config: ConfigDict, backbone: str, **views: Any) -> None:
    """What the `paper` presets share: ten splits of a backbone that sees random views."""
    config.update(splits=10, select="best")
    config.protocol.validation = 0.08
    config.backbone.update(name=backbone, mode="tuned", normalize=False)
    config.views.update({"whole": False, "crops": 0, "viewing_size": 0, **views})
    config.optimizer.schedule = "constant"


def published(config: ConfigDict, backbone: str, **views: Any) -> None:
    """`end_to_end`, with enough contents to choose an epoch by in a small database."""
    end_to_end(config, backbone, **views)
    config.edition, config.protocol.validation_contents = 2, 5


def shorten(config: ConfigDict, head_rate: float, backbone_rate: float = 1e-2) -> None:
    """From `paper` to `short`: one split of a ResNet-50's last stage, on large crops.

    In these weights that stage knows little of quality, and its kernels are over ten times as
    large as torchvision's. So it needs a high rate.
    """
    config.update(splits=1, batch_size=16, epochs=8, max_steps=0, select="last")
    config.protocol.update(validation=0.0, validation_contents=0)
    config.backbone.update(name="resnet50", mode="tuned", statistics="batch", frozen_stages=3)
    config.views.update(size=384, whole=False, crops=5, train_crops=1, inset=True)
    config.views.update(viewing_size=512, stretch=0)
    config.optimizer.learning_rate = head_rate
    config.optimizer.backbone_factor = round(backbone_rate / head_rate, 3)
    config.optimizer.update(schedule="cosine", warmup=0.1)
