"""What a method gives the trainer: a model, a loss, and optionally a sampler."""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from iqa_jax.data.labels import Labels, Scale, severities
from iqa_jax.data.sampling import Sampler, alone
from iqa_jax.errors import check_choice
from iqa_jax.numerics import safe_sqrt

Mask = Bool[Array, "batch views"]  # False for views that only pad
Terms = dict[str, Array]  # the loss is their sum


@dataclasses.dataclass(frozen=True)
class Task:
    """What a model's shape and output depend on, in the database it is trained for."""

    scale: Scale
    distortions: tuple[str, ...] = ()
    levels: int = 0  # the highest distortion level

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


class Prediction(NamedTuple):
    """Scores are on 0..1, higher is better."""

    mos: Float[Array, " batch"]
    sos: Float[Array, " batch"] | None = None
    distribution: Float[Array, "batch 5"] | None = None
    probes: dict[str, Array] | None = None  # a number or a vector for each image, for the report
    extras: dict[str, Any] | None = None  # for the loss; only in training

    @classmethod
    def of_distribution(cls, distribution: Array, levels: tuple[float, ...]) -> "Prediction":
        scores = jnp.array([levels])
        mos = jnp.sum(distribution * scores, axis=-1)
        sos = safe_sqrt(jnp.sum(distribution * (scores - mos[:, None]) ** 2, axis=-1))
        return cls(mos, sos, distribution)


class Model(nnx.Module):
    """An encoder that takes one view at a time, and a head that takes an image's views together.

    The encoder maps (n, size, size, 3) on 0..1 to (n, ...). The head maps (batch, views, ...)
    and a `Mask` to a `Prediction`.
    """

    def __init__(self, encoder: Any, head: Any):
        self.encoder = encoder
        self.head = head
        self.logistic: nnx.Param | None = nnx.data(None)  # only the linearity loss has one

    def __call__(self, inputs: Array) -> Prediction:
        """For training. `inputs` are 8-bit views, or their features if there is no encoder."""
        batch, views = inputs.shape[:2]
        if self.encoder is not None:
            features = self.encoder(inputs.reshape(-1, *inputs.shape[2:]) / 255)
            inputs = features.reshape(batch, views, *features.shape[1:])
        prediction = self.head(inputs, jnp.ones((batch, views), bool))
        if self.logistic is None:
            return prediction
        mapped = nnx.sigmoid(jnp.exp(self.logistic[0]) * (prediction.mos - self.logistic[1]))
        return prediction._replace(extras={**(prediction.extras or {}), "mapped": mapped})


Features = Callable[[], np.ndarray]  # computes the training images' features, if asked


def _nothing(model: Model, config: ConfigDict, labels: Labels, features: Features) -> None:
    pass


@dataclasses.dataclass(frozen=True)
class Method:
    # (config, backbone, task, rngs). Reads and downloads nothing: restoring calls it too.
    build: Callable[[ConfigDict, Any, Task, nnx.Rngs], Model]
    # (config, task, prediction, labels): pure, and over the whole batch.
    loss: Callable[[ConfigDict, Task, Prediction, Labels], Terms]
    # Sets what comes from files or from the training part, before the first step.
    prepare: Callable[[Model, ConfigDict, Labels, Features], None] = _nothing
    sampler: Sampler = alone


def find_method(name: str) -> Method:
    package = importlib.import_module("iqa_jax.methods")
    check_choice("method", name, package.METHODS)
    return importlib.import_module(f"iqa_jax.methods.{name}").METHOD
