"""Turn a file that a network's authors publish into an ordinary checkpoint."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
from flax import nnx

import iqa_jax
from iqa_jax.checkpoints import Arrays, Card
from iqa_jax.config import load_config
from iqa_jax.errors import UsageError, UserError, check_choice, listed
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import build_model
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.weights.authors import networks, niqe
from iqa_jax.weights.backbones import Origin, abstract_backbone, read_tensors
from iqa_jax.weights.conversion import Tensors
from iqa_jax.weights.sources import sha256

NETWORKS = {**networks.NETWORKS, "niqe": niqe.pristine}
_UNSTANDARDISED = {"head.selection.mean": 0.0, "head.selection.scale": 1.0}


def converted(network: str, path: Path, trained_on: str = "") -> tuple[Card, Arrays]:
    """The card and the arrays of a checkpoint. Nothing in the file is run."""
    check_choice("network", network, NETWORKS)
    if not path.is_file():
        raise UsageError(f"There is no file {path}. Give the file that the authors publish.")
    if network == "niqe" and trained_on:
        raise UsageError("NIQE learns from no ratings. Leave out --trained-on.")
    try:
        stored = niqe.read_pristine(path) if network == "niqe" else read_tensors(path, modules=True)
        tensors = {name.removeprefix("module."): tensor for name, tensor in stored.items()}
        found = NETWORKS[network](tensors, trained_on.partition("/")[0])
        config = load_config(found.config, {**found.keys, "precision": "float32"})
        task = Task(found.scale, found.distortions, found.levels)
        backbone = found.backbone and abstract_backbone(found.backbone)
        model = nnx.eval_shape(lambda backbone: build_model(config, backbone, task, 0), backbone)
        arrays = _fitted(found, named_arrays(model), tensors)
    except UsageError:
        raise
    except (LookupError, ValueError, TypeError, safetensors.SafetensorError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise UserError(
            f"{path} is not a whole {network} as its authors' code saves it: {reason}\n"
            "Check the network's name, and that the file is complete."
        ) from error
    digest = sha256(path)
    card = {
        "version": iqa_jax.__version__,
        "config": config.to_dict(),
        "preprocessing": dataclasses.asdict(Preprocessing(**config.views)),
        "task": dataclasses.asdict(task),
        "backbone": found.backbone and dataclasses.asdict(Origin(found.backbone, digest)),
        "database": found.trained_on or "clean photos",
        "proxy": "",
        "seen": [],
        "converted": {
            "network": network,
            "sha256": digest,
            "trained_on": found.trained_on,
            "sampled": found.sampled,
        },
    }
    return card, arrays


def _fitted(found: networks.Conversion, wanted: Arrays, tensors: Tensors) -> Arrays:
    """The model's arrays. ValueError: some are missing, left over, misshapen or not finite."""

    def theirs(array: np.ndarray) -> str:
        """Our arrays are views of theirs, so the error can use the file's own names."""
        owners = (name for name, x in tensors.items() if np.may_share_memory(array, x))
        return next(owners, "a tensor")

    arrays: dict[str, Any] = {
        name: np.full(wanted[name].shape, value)
        for name, value in _UNSTANDARDISED.items()
        if name in wanted
    }
    problems = [
        f"nothing in it becomes our {name}"
        for name in wanted
        if name not in {*arrays, *found.arrays}
    ]
    for name, array in found.arrays.items():
        if name not in wanted:
            problems.append(f"{theirs(array)} is left over")
        elif array.shape != (1,) * (array.ndim - len(shape := wanted[name].shape)) + shape:
            problems.append(f"{theirs(array)} does not fit our {name}, of the shape {shape}")
        elif not np.isfinite(array).all():
            problems.append(f"{theirs(array)} holds values that are not finite")
        else:  # a convolution of size one is a dense layer
            arrays[name] = array.reshape(shape)
    if problems:
        raise ValueError(f"\n{listed(problems, limit=10)}")
    for name, change in found.changes.items():
        arrays[name] = change(np.asarray(arrays[name], np.float64))
    return {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
