"""For each network: which of our configs its authors' tensors fit, and how they get there."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.labels import Scale
from iqa_jax.models.base import BACKBONE
from iqa_jax.weights.authors import names
from iqa_jax.weights.authors.databases import SCALES, SCREEN_CONTENT, SOS_CONSTANTS
from iqa_jax.weights.conversion import Architecture, Tensors, convert, rename, rewrite
from iqa_jax.weights.names import UNNEEDED

Changes = dict[str, Callable[[np.ndarray], np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Conversion:
    """A network under our names. Its arrays are views of the file's, until `changes` apply."""

    arrays: Tensors
    backbone: Architecture | None
    config: str
    keys: Mapping[str, Any]  # where the authors' network or its test differs from that config
    trained_on: str
    scale: Scale
    changes: Changes = dataclasses.field(default_factory=dict)
    sampled: bool = False  # the authors' test draws its crops at random
    distortions: tuple[str, ...] = ()
    levels: int = 0


def cnniqa(tensors: Tensors, trained_on: str) -> Conversion:
    scale = _scale(trained_on := trained_on or "live")
    keys = {"model.width": len(tensors["fc2.bias"])}
    changes = _onto_unit("encoder.output", scale)
    return Conversion(
        *_renamed(tensors, names.CNNIQA), "dcq:cnniqa", keys, trained_on, scale, changes
    )


def dbcnn(tensors: Tensors, trained_on: str) -> Conversion:
    if "features.0.weight" in tensors:
        raise UsageError(
            "This is DBCNN's distortion network alone. To train DBCNN from it, pass the file as "
            "--config.model.second_stream to `iqa-jax train --config dcq:paper`."
        )
    scale, keys = _scale(trained_on), {"views.native": True}
    changes = _onto_unit("encoder.regressor", scale)
    return Conversion(
        *_renamed(tensors, names.DBCNN), "dcq:paper", keys, trained_on, scale, changes
    )


def hyper_iqa(tensors: Tensors, trained_on: str) -> Conversion:
    scale = _scale(trained_on := trained_on or "koniq10k")
    keys = {"koniq10k": _stretched(384, 512), "bid": _stretched(512, 512)}.get(trained_on, {})
    # The last layer's weights and its bias are both generated, and each adds to the score.
    changes = _onto_unit("encoder.target.4.bias", scale, gain=0.1)
    changes |= _affine("encoder.target.4.weights", _slope(scale) / 0.1, 0)
    for stage in range(3):
        changes[f"encoder.local.{stage}.dense.kernel"] = _channels_last(cells=(8 >> stage) ** 2)
    found = _renamed(tensors, names.HYPER_IQA)
    return Conversion(*found, "dcq:hyper_iqa", keys, trained_on, scale, changes, sampled=True)


def maniqa(tensors: Tensors, trained_on: str) -> Conversion:
    """Its labels are stretched to 0..1, whatever the database."""
    if not _scale(trained_on).higher_is_better:
        raise UsageError(f"MANIQA's authors train on a MOS only, and {trained_on} has a DMOS.")
    arrays, backbone = _renamed(tensors, names.MANIQA)
    assert backbone
    tables = {name: array.T for name, array in arrays.items() if name.endswith(".offsets")}
    keys = {
        "model.width": len(tensors["conv1.bias"]),
        "model.swin_factor": 0.13 if trained_on == "pipal" else 0.8,
        "views.size": backbone["patch"] * backbone["grid"],
    }
    changes = _onto_unit("encoder.score.second", scale := Scale(0, 1))
    return Conversion(
        {**arrays, **tables}, backbone, "dcq:maniqa", keys, trained_on, scale, changes, sampled=True
    )


def dfss(tensors: Tensors, trained_on: str) -> Conversion:
    """The number of classes tells the two databases apart."""
    classes = len(tensors["distype_cls.2.bias"])
    check_choice("database of DFSS-IQA's", trained_on or "scid", SCREEN_CONTENT)
    trained_on = trained_on or ("siqad" if classes == 50 else "scid")
    (types, levels), scale = SCREEN_CONTENT[trained_on], SCALES[trained_on]
    # Our classes follow the distortions' names, and theirs the distortions' numbers.
    order = np.r_[0, (1 + levels * np.argsort(types)[:, None] + np.arange(levels)[None]).ravel()]
    changes = _onto_unit("head.regressor", scale, offset=1, gain=-0.01)
    for leaf in ("kernel", "bias"):
        changes[f"head.classifier.layers.2.{leaf}"] = lambda array: array[..., order]
    found, keys = _renamed(tensors, names.DFSS), {"model.pooling_floor": 1e-12}
    return Conversion(
        *found,
        "dfss:paper",
        keys,
        trained_on,
        scale,
        changes,
        distortions=tuple(sorted(types)),
        levels=levels,
    )


def rich_iqa(tensors: Tensors, trained_on: str) -> Conversion:
    check_choice("database of RichIQA's", trained_on := trained_on or "koniq10k", SOS_CONSTANTS)
    scale = Scale.of_grades(1, 5) if trained_on == "koniq10k" else SCALES[trained_on]
    keys = {"labels.a": SOS_CONSTANTS[trained_on], "loss.scale": scale.span}
    return Conversion(*_renamed(tensors, names.RICH_IQA), "rich_iqa:paper", keys, trained_on, scale)


def graph_iqa(tensors: Tensors, trained_on: str) -> Conversion:
    """Pretraining never moves the score's head, whose biases start at zero."""
    keys: dict[str, Any] = {
        "model.edge_width": len(tensors["domainlevelgraph.gcn_e.gcn.W3.weight"])
    }
    if not np.any(tensors.get("hyperpredmos.fc.2.bias", 0)):
        return _graph_iqa_pretraining(tensors, trained_on or "kadid10k", keys)
    scale = _scale(trained_on)
    keys |= {"views.viewing_size": 0, **(_stretched(384, 512) if trained_on == "koniq10k" else {})}
    changes = _onto_unit("head.regressor.layers.layers.1", scale, gain=0.25)
    found = _renamed(tensors, names.GRAPH_IQA)
    keys |= {"model.gaussian_for": "all", "loss.scale": scale.span}
    return Conversion(*found, "graph_iqa:paper", keys, trained_on, scale, changes, sampled=True)


def _graph_iqa_pretraining(tensors: Tensors, trained_on: str, keys: dict[str, Any]) -> Conversion:
    check_choice("database of GraphIQA's pretraining", trained_on, ("kadid10k", "kadis700k"))
    code_width = len(tensors["domainlevelgraph.domain_learner.gcn.W3.weight"])
    keys |= {"model.code_width": code_width, "model.signed_degrees": True}
    changes = _affine("head.level_predictor.layers.layers.1", 1, -3)  # ours counts from level 3
    found, scale = _renamed(tensors, names.GRAPH_IQA_PRETRAIN), SCALES[trained_on]
    return Conversion(
        *found, "graph_iqa_pretrain:paper", keys, trained_on, scale, changes, sampled=True, levels=5
    )


NETWORKS = {f.__name__: f for f in (graph_iqa, dfss, rich_iqa, hyper_iqa, maniqa, dbcnn, cnniqa)}


def _scale(database: str) -> Scale:
    if not database:
        raise UsageError(
            "This file does not say which database it was trained on, and so which scale and "
            f"direction its scores have. Pass --trained-on with one of: {', '.join(SCALES)}."
        )
    check_choice("database for --trained-on", database, SCALES)
    return SCALES[database]


def _renamed(tensors: Tensors, table: names.Names) -> tuple[Tensors, Architecture | None]:
    """The arrays that a model of ours needs, and the architecture of their backbone, if any."""
    own, inner = {}, {}
    for name, tensor in tensors.items():
        if table.backbone and (prefix := re.match(table.backbone, name)):
            inner[rewrite(name[prefix.end() :], table.restoring)] = tensor
        elif not re.fullmatch(rf"{table.unused}|.*\.num_batches_tracked", name):
            own[name] = tensor
    if not table.backbone:
        return rename(own, table.rules), None
    architecture, arrays = convert(inner, {})
    needed = {BACKBONE + k: v for k, v in arrays.items() if not re.fullmatch(UNNEEDED, k)}
    return {**needed, **rename(own, table.rules)}, architecture


def _stretched(width: int, height: int) -> dict[str, Any]:
    """Torchvision's `Resize`."""
    return {"views.stretch": width, "views.stretch_height": height, "views.bilinear": True}


def _slope(scale: Scale) -> float:
    return scale.to_unit(1.0) - scale.to_unit(0.0)


def _onto_unit(layer: str, scale: Scale, offset: float = 0.5, gain: float = 1.0) -> Changes:
    """Their last layer gives a label on `scale`. Our score on 0..1 is `offset + gain * layer`."""
    return _affine(layer, _slope(scale) / gain, (scale.to_unit(0.0) - offset) / gain)


def _affine(layer: str, factor: float, shift: float) -> Changes:
    """Only the first output is shifted: a second one is the deviation of noise."""
    return {
        f"{layer}.kernel": lambda kernel: factor * kernel,
        f"{layer}.bias": lambda bias: factor * bias + shift * (np.arange(len(bias)) == 0),
    }


def _channels_last(cells: int) -> Callable[[np.ndarray], np.ndarray]:
    """For a kernel that reads a flattened map, which PyTorch flattens channel by channel."""
    return lambda kernel: (
        kernel.reshape(-1, cells, kernel.shape[1]).swapaxes(0, 1).reshape(kernel.shape)
    )
