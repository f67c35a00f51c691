"""What a method gives the trainer: a model, a loss, and optionally a sampler."""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array
from ml_collections import ConfigDict

from iqa_jax.errors import check_choice
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels, Scale, severities
from iqa_jax.methods import METHODS
from iqa_jax.methods.sampling import Sampler, alone
from iqa_jax.models.base import Model
from iqa_jax.models.prediction import Prediction

Terms = dict[str, Array]  # the loss is their sum


@dataclasses.dataclass(frozen=True)
class Task:
    """What a model's shape and output depend on, in the database it is trained for."""

    scale: Scale
    distortions: tuple[str, ...] = ()
    levels: int = 0  # the highest distortion level
    other_scales: tuple[Scale, ...] = ()  # of the databases after the first
    proxies: tuple[int, ...] = ()  # which of those have proxy labels, counting the first as 0
    without_sos: tuple[int, ...] = ()  # which of all have neither votes nor deviations

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Task":
        return cls(
            Scale(**stored["scale"]),
            tuple(stored["distortions"]),
            stored["levels"],
            tuple(Scale(**scale) for scale in stored.get("other_scales", ())),
            tuple(stored.get("proxies", ())),
            tuple(stored.get("without_sos", ())),
        )

    @property
    def classes(self) -> int:
        return 1 + len(self.distortions) * max(self.levels, 1)

    def class_of(self, labels: Labels) -> Array:
        """0 is pristine; then each type, at each of its levels if there are any."""
        within = labels.distortion * max(self.levels, 1) + jnp.maximum(labels.level, 1)
        return jnp.where(labels.distortion < 0, 0, within)

    def severity(self, labels: Labels) -> Array:
        """Each image's level, reordered for the types whose levels do not run from mild to bad."""
        table = jnp.array([severities(name, self.levels) for name in self.distortions])
        return table[labels.distortion, labels.level - 1]


@dataclasses.dataclass(frozen=True)
class ModelSpec:
    """What a method's network is made from."""

    model: ConfigDict  # the config's section, whose keys are the method's own
    views: Preprocessing
    normalize: bool  # each position's channels, before pooling
    cached: bool  # the encoder's features are stored, for any head to use
    pretrained: bool  # the encoder starts from published weights, and not from another run's


@dataclasses.dataclass(frozen=True)
class LossSpec:
    """What a method's loss depends on, besides the batch."""

    weights: ConfigDict  # the config's section `loss`
    task: Task
    batch_size: int  # before a sampler adds to the batch
    sos_constant: float  # the SOS hypothesis's


Loss = Callable[[Prediction, Labels], Terms]
Features = Callable[[], np.ndarray]  # computes the training images' features, if asked


def _nothing(model: Model, design: ModelSpec, labels: Labels, features: Features) -> None:
    pass


@dataclasses.dataclass(frozen=True)
class Method:
    # Its second argument is the backbone. Reads and downloads nothing: restoring calls it too.
    build: Callable[[ModelSpec, Any, Task, nnx.Rngs], Model]
    # Pure, and over the whole batch.
    loss: Callable[[LossSpec, Prediction, Labels], Terms]
    # Sets what comes from files or from the training part, before the first step.
    prepare: Callable[[Model, ModelSpec, Labels, Features], None] = _nothing
    sampler: Sampler = alone
    # Shrinks a batch of cached features, once, to a form that gives the same predictions.
    condense: Callable[[Model, np.ndarray], np.ndarray] = lambda model, features: features


def find_method(name: str) -> Method:
    check_choice("method", name, METHODS)
    return importlib.import_module(f"iqa_jax.methods.{METHODS[name]}").METHOD
