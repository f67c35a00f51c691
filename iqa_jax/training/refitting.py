"""Fit NIQE to clean photos, and store it as a checkpoint."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from etils import epath

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.config import load_config
from iqa_jax.errors import UserError
from iqa_jax.images.decoding import ImageError, decoded, pixel_digest
from iqa_jax.images.preprocessing import Preprocessing, Views
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import build_model
from iqa_jax.models import niqe
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.runtime import in_threads, progress
from iqa_jax.scoring.inference import Encoder


def refit_niqe(photos: Sequence[Path], output: Path) -> int:
    """Returns the number of tiles that were sharp enough."""
    config, task, seen = load_config("niqe"), Task(niqe.SCALE), set()
    model, preprocessing = build_model(config, None, task, seed=0), Preprocessing(**config.views)

    def read(path: Path) -> Views:
        try:
            with decoded(path) as image:
                if min(image.size) < preprocessing.size:
                    raise ImageError(f"it is smaller than a tile of {preprocessing.size} pixels")
                seen.add(pixel_digest(image))
                return preprocessing.cut(image)
        except ImageError as error:
            raise UserError(f"Leave out or replace {path}: {error}") from error

    each = progress(Encoder(model.encoder)(in_threads(read, photos)), "Fitting", total=len(photos))
    tiles = np.concatenate([niqe.sharp_tiles(found) for found in each])
    model.head.fit(tiles)
    card = {
        "version": iqa_jax.__version__,
        "config": config.to_dict(),
        "preprocessing": dataclasses.asdict(preprocessing),
        "task": dataclasses.asdict(task),
        "backbone": None,
        "database": "clean photos",
        "proxy": "",
        "seen": sorted(seen),
    }
    checkpoints.save(epath.Path(output), card, {"model": named_arrays(model)})
    return len(tiles)
