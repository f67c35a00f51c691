"""What a method gives the trainer: a model, a loss, and optionally a sampler."""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool
from ml_collections import ConfigDict

from iqa_jax.errors import check_choice
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels, Scale, severities
from iqa_jax.methods import METHODS
from iqa_jax.methods.parts.prediction import LearnedScales, Prediction
from iqa_jax.methods.parts.sampling import Sampler, alone

BACKBONE = "encoder.backbone."  # how the names of the backbone's arrays begin

Mask = Bool[Array, "batch views"]  # False for views that only pad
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
class Design:
    """What a method's network is made from."""

    model: ConfigDict  # the config's section, whose keys are the method's own
    views: Preprocessing
    normalize: bool  # each position's channels, before pooling
    cached: bool  # the encoder's features are stored, for any head to use
    pretrained: bool  # the encoder starts from published weights, and not from another run's


@dataclasses.dataclass(frozen=True)
class Objective:
    """What a method's loss depends on, besides the batch."""

    weights: ConfigDict  # the config's section `loss`
    task: Task
    batch_size: int  # before a sampler adds to the batch
    sos_constant: float  # the SOS hypothesis's


class Model(nnx.Module):
    """An encoder that takes one view at a time, and a head that takes an image's views together.

    The encoder maps (n, size, size, 3) on 0..1 to (n, ...). The head maps (batch, views, ...)
    and a `Mask` to a `Prediction`.
    """

    def __init__(self, encoder: Any, head: Any):
        self.encoder = encoder
        self.head = head
        self.logistic: nnx.Param | None = nnx.data(None)  # only the linearity loss has one
        self.scales: LearnedScales | None = nnx.data(None)  # only with several databases

    def __call__(self, inputs: Array, database: Array | None = None) -> Prediction:
        """`inputs` are views on 0..255, or their features if there is no encoder.

        With `database`, each image's prediction is on the scale of the database of that number.
        """
        batch, views = inputs.shape[:2]
        if self.encoder is not None:
            features = self.encoder(inputs.reshape(-1, *inputs.shape[2:]) / 255)
            inputs = features.reshape(batch, views, *features.shape[1:])
        prediction = self.head(inputs, jnp.ones((batch, views), bool))
        if self.scales is not None and database is not None:
            prediction = self.scales(prediction, database)
        if self.logistic is None:
            return prediction
        mapped = nnx.sigmoid(jnp.exp(self.logistic[0]) * (prediction.mos - self.logistic[1]))
        return prediction._replace(extras={**(prediction.extras or {}), "mapped": mapped})


Loss = Callable[[Prediction, Labels], Terms]
Features = Callable[[], np.ndarray]  # computes the training images' features, if asked


def _nothing(model: Model, design: Design, labels: Labels, features: Features) -> None:
    pass


@dataclasses.dataclass(frozen=True)
class Method:
    # Its second argument is the backbone. Reads and downloads nothing: restoring calls it too.
    build: Callable[[Design, Any, Task, nnx.Rngs], Model]
    # Pure, and over the whole batch.
    loss: Callable[[Objective, Prediction, Labels], Terms]
    # Sets what comes from files or from the training part, before the first step.
    prepare: Callable[[Model, Design, Labels, Features], None] = _nothing
    sampler: Sampler = alone
    # Shrinks a batch of cached features, once, to a form that gives the same predictions.
    condense: Callable[[Model, np.ndarray], np.ndarray] = lambda model, features: features


def find_method(name: str) -> Method:
    check_choice("method", name, METHODS)
    return importlib.import_module(f"iqa_jax.methods.{METHODS[name]}").METHOD
