"""No-reference image quality assessment in JAX and Flax.

>>> iqa_jax.load().score(["photo.jpg"])[0].mos

The names in `__all__` are the public interface. They load on first use, so that importing the
package does not import JAX.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iqa_jax.errors import UserError
from iqa_jax.telemetry import switch_off_telemetry

if TYPE_CHECKING:
    from iqa_jax.config import load_config
    from iqa_jax.databases.database import register_database
    from iqa_jax.heap import keep_freed_memory
    from iqa_jax.images.preprocessing import Preprocessing
    from iqa_jax.labels import Labels
    from iqa_jax.methods.base import register_method
    from iqa_jax.scoring.scorer import Score, Scorer, load
    from iqa_jax.training.experiment import train_and_evaluate
    from iqa_jax.training.own_loop import Batches, ViewBatch, load_batches
    from iqa_jax.weights.loading import load_backbone, load_word_vectors
    from iqa_jax.weights.registered import register_backbone

__version__ = "0.3.0"
__all__ = [
    "Batches",
    "Labels",
    "Preprocessing",
    "Score",
    "Scorer",
    "UserError",
    "ViewBatch",
    "keep_freed_memory",
    "load",
    "load_backbone",
    "load_batches",
    "load_config",
    "load_word_vectors",
    "register_backbone",
    "register_database",
    "register_method",
    "train_and_evaluate",
]

_HOMES = {
    "config": ("load_config",),
    "databases.database": ("register_database",),
    "heap": ("keep_freed_memory",),
    "images.preprocessing": ("Preprocessing",),
    "labels": ("Labels",),
    "methods.base": ("register_method",),
    "scoring.scorer": ("Score", "Scorer", "load"),
    "training.experiment": ("train_and_evaluate",),
    "training.own_loop": ("Batches", "ViewBatch", "load_batches"),
    "weights.loading": ("load_backbone", "load_word_vectors"),
    "weights.registered": ("register_backbone",),
}
_MODULES = ("configs", "databases", "losses", "methods", "metrics", "models")

switch_off_telemetry()

# In a checkout, configs/ and datasets/ stand beside the package. Installing moves them inside.
if not (Path(__file__).parent / "configs").is_dir():
    __path__.append(str(Path(__file__).parent.parent))


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"iqa_jax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"iqa_jax.{home}"), name)
    raise AttributeError(f"module 'iqa_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
