"""No-reference image quality assessment in JAX and Flax.

>>> iqa_jax.load().score(["photo.jpg"])[0].mos

The names in `__all__` are the public interface. They load on first use, so that importing the
package does not import JAX.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iqa_jax.errors import UserError

if TYPE_CHECKING:
    from iqa_jax.config import load_config
    from iqa_jax.scoring.scorer import Score, Scorer, load
    from iqa_jax.training.experiment import train_and_evaluate

__version__ = "0.1.0"
__all__ = ["Score", "Scorer", "UserError", "load", "load_config", "train_and_evaluate"]

_HOMES = {
    "Score": "scoring.scorer",
    "Scorer": "scoring.scorer",
    "load": "scoring.scorer",
    "load_config": "config",
    "train_and_evaluate": "training.experiment",
}

# In a checkout, configs/ and datasets/ stand beside the package. Installing moves them inside.
if not (Path(__file__).parent / "configs").is_dir():
    __path__.append(str(Path(__file__).parent.parent))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'iqa_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"iqa_jax.{_HOMES[name]}"), name)
