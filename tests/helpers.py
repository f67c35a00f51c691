"""Small pictures, small databases and small configs."""

import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
from flax import nnx
from PIL import Image, ImageFilter

from iqa_jax import load_config
from iqa_jax.labels import Labels, Scale
from iqa_jax.methods.base import Task, find_method
from iqa_jax.methods.building import build_model
from iqa_jax.methods.sampling import alone, with_partners
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.training.batches import Batch
from iqa_jax.weights.backbones import build_backbone, load_backbone
from iqa_jax.weights.catalogue import CATALOGUE

ROOT = Path(__file__).parent.parent
FIXTURES = Path(__file__).parent / "fixtures"
BACKBONES = FIXTURES / "backbones"
COMMAND = [sys.executable, "-m", "iqa_jax"]
TASK = Task(Scale(0, 100), ("blur", "noise"), levels=3)


def picture(seed=0, size=(64, 48)):
    """Random colours in blocks of four pixels."""
    pixels = np.random.RandomState(seed).randint(0, 256, (size[1] // 4 + 1, size[0] // 4 + 1, 3))
    return Image.fromarray(pixels.astype(np.uint8).repeat(4, 0).repeat(4, 1)).crop((0, 0, *size))


def encode(image, format="PNG", **options):
    file = io.BytesIO()
    image.save(file, format, **options)
    return file.getvalue()


def make_rated(folder, references=10):
    """Each reference under blur and noise at three levels, with scores that fall by level."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = [["image", "mos", "sos", "reference", "type", "level"]]
    for index in range(references):
        clean, rng = picture(index), np.random.RandomState(index)
        clean.save(folder / f"r{index}.png")
        for level in (1, 2, 3):
            noisy = np.asarray(clean) + rng.normal(0, 25 * level, (48, 64, 3))
            versions = {
                "blur": clean.filter(ImageFilter.GaussianBlur(0.4 * 2**level)),
                "noise": Image.fromarray(noisy.clip(0, 255).astype(np.uint8)),
            }
            for kind, image in versions.items():
                name = f"r{index}_{kind}_{level}.png"
                image.save(folder / name)
                rows.append([name, 100 - 25 * level + index / 10, 12, f"r{index}.png", kind, level])
    with (folder / "labels.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return folder


def small(rated, **overrides):
    """Overrides for a run of a few seconds. A double underscore stands for a dot."""
    keys = {
        "data.name": "folder",
        "data.path": str(rated),
        "backbone.name": str(BACKBONES / "resnet"),
        "backbone.normalize": False,
        "views.size": 32,
        "batch_size": 8,
        "protocol.validation": 0.08,
        "precision": "float32",
    }
    return keys | {key.replace("__", "."): value for key, value in overrides.items()}


def small_config(rated, name="gcn_mapper", **overrides):
    return load_config(name, small(rated, **overrides))


def skip_drawing(patch):
    """Laying out and rendering a report's plots takes longer than a tiny run's training."""
    patch.setattr("iqa_jax.evaluation.plots._finish", lambda figure: "data:image/png;base64,")


def flags(overrides):
    return [f"--config.{key}={value}" for key, value in overrides.items()]


def read_json(path):
    return json.loads(Path(path).read_text())


def read_csv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


# A tiny form of each method and host: its config's name, and the keys that shrink it.
_WHOLE = {"backbone__mode": "tuned", "views__crops": 0}
_GRAPH = {"model__node_width": 8, "model__edge_width": 4}
TINY = {
    "gcn_mapper": ("gcn_mapper", {"model__attention": True, **_WHOLE}),
    "rich_iqa": ("rich_iqa", {}),
    "graph_iqa": ("graph_iqa", {**_GRAPH, "model__gaussian": True}),
    "graph_iqa_pretrain": ("graph_iqa_pretrain", {**_GRAPH, "batch_size": 4}),
    "dfss": (
        "dfss",
        {
            "backbone__name": "",
            "model__width": 2,
            "model__feature_width": 8,
            "views__train_crops": 4,
            "batch_size": 4,
        },
    ),
    "dcq": ("dcq", {}),
    "ridge": (
        "ridge",
        {
            **{f"data{number}__name": "" for number in range(2, 6)},
            "backbone__name": f"{BACKBONES / 'dinov2'}+{BACKBONES / 'siglip'}",
        },
    ),
    "blend": (
        "blend",
        {
            "data2__name": "",
            "data3__name": "",
            "backbone__name": str(BACKBONES / "dinov2"),
            "views__crops": 2,
        },
    ),
}


def tiny_config(rated, method, **overrides):
    name, keys = TINY[method]
    return small_config(rated, name, **keys | overrides)


def tiny_model(rated, method, **overrides):
    config = tiny_config(rated, method, **overrides)
    backbone = load_backbone(config.backbone.name)[0] if config.backbone.name else None
    return build_model(config, backbone, TASK, seed=0), config, TASK


def abstract_model(name, task=TASK, **overrides):
    """At full size, but with shapes in place of arrays."""
    config = load_config(name, {key.replace("__", "."): v for key, v in overrides.items()})
    published = CATALOGUE.get(config.backbone.name)

    def build():
        backbone = published and build_backbone(published.architecture, nnx.Rngs(0))
        return build_model(config, backbone, task, seed=0)

    return nnx.eval_shape(build)


def parameters(module):
    return sum(array.size for array in named_arrays(module, nnx.Param).values())


def blank_batch(config):
    """White images, all with the same labels and an SOS of zero."""
    views = config.views
    count = config.batch_size * {alone: 1, with_partners: 2}.get(
        find_method(config.method).sampler, 3
    )
    each = views.whole + views.squares + (views.crops and (views.train_crops or views.crops))
    ones = np.ones(count, np.int32)
    labels = Labels(ones / 2, ones * 0.0, np.eye(5)[2 * ones], ones, ones, ones, 0 * ones)
    return Batch(np.full((count, each, views.size, views.size, 3), 255, np.uint8), labels)
