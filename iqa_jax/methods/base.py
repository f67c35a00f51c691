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

from iqa_jax.config import METHODS
from iqa_jax.errors import UsageError
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels, Scale, severities
from iqa_jax.methods.sampling import Sampler, alone
from iqa_jax.models.base import Model
from iqa_jax.models.prediction import Prediction
from iqa_jax.registry import Registry

Terms = dict[str, Array]  # the loss is their sum


@dataclasses.dataclass(frozen=True)
class Task:
    """What a model's shape and output depend on, in the database that it is trained for.

    Attributes:
        scale: The database's range and direction, and the scores of its five levels.
        distortions: The names of its distortion types.
        levels: Its highest distortion level.
        other_scales: The scales of the databases after the first, if there are several.
        proxies: Which of those have proxy labels, counting the first as 0.
        without_sos: Which of all have neither votes nor deviations.
    """

    scale: Scale
    distortions: tuple[str, ...] = ()
    levels: int = 0
    other_scales: tuple[Scale, ...] = ()
    proxies: tuple[int, ...] = ()
    without_sos: tuple[int, ...] = ()

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Task":
        """Reads a task from a checkpoint's card.

        Args:
            stored: The card's entry "task".

        Returns:
            The task.
        """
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
        """The number of classes: pristine, and each distortion type at each level."""
        return 1 + len(self.distortions) * max(self.levels, 1)

    def class_of(self, labels: Labels) -> Array:
        """Numbers each image's class: 0 is pristine, and each type follows at each level.

        Args:
            labels: A batch's labels.

        Returns:
            Whole numbers below `classes`. Shape (batch,).
        """
        within = labels.distortion * max(self.levels, 1) + jnp.maximum(labels.level, 1)
        return jnp.where(labels.distortion < 0, 0, within)

    def severity(self, labels: Labels) -> Array:
        """Gives each image's level, reordered where a type's levels do not run from mild to bad.

        Args:
            labels: A batch's labels.

        Returns:
            Whole numbers from 1, the mildest. Shape (batch,).
        """
        table = jnp.array([severities(name, self.levels) for name in self.distortions])
        return table[labels.distortion, labels.level - 1]


@dataclasses.dataclass(frozen=True)
class ModelSpec:
    """What a method's network is made from.

    Attributes:
        model: The config's section `model`, whose keys are the method's own.
        task: The scale and the distortions of the database.
        views: How an image is cut into views.
        normalize: The key `backbone.normalize`.
        cached: Whether the encoder's features are computed once and stored.
        pretrained: Whether the encoder starts from published weights, and not from another run's.
    """

    model: ConfigDict
    task: Task
    views: Preprocessing
    normalize: bool
    cached: bool
    pretrained: bool

    def arguments(self, *keys: str) -> dict[str, Any]:
        """Picks keys of `model`, to pass on to a constructor.

        Args:
            *keys: Their names.

        Returns:
            Their values by name.
        """
        return {key: self.model[key] for key in keys}


@dataclasses.dataclass(frozen=True)
class LossSpec:
    """What a method's loss depends on, besides the batch.

    Attributes:
        weights: The config's section `loss`.
        task: The scale and the distortions of the database.
        batch_size: The number of images that a step is for, before a sampler adds to them.
        sos_constant: The constant of the SOS hypothesis, which is the key `labels.a`.
    """

    weights: ConfigDict
    task: Task
    batch_size: int
    sos_constant: float


Loss = Callable[[Prediction, Labels], Terms]
Features = Callable[[], np.ndarray]  # computes the training images' features, if asked


def _nothing(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    pass


def _unchanged(model: Model, features: np.ndarray) -> np.ndarray:
    return features


@dataclasses.dataclass(frozen=True)
class Method:
    """A recipe for the trainer: a model, its loss, and optionally which images share a batch.

    Attributes:
        build: Makes the `Model` from a `ModelSpec`, the backbone (None if the config names none)
            and `nnx.Rngs`. It must read and download nothing, because restoring calls it too,
            under `nnx.eval_shape`.
        loss: Computes scalar terms by name from a `LossSpec`, the whole batch's `Prediction` and
            its `Labels`. The trainer minimises their sum, and logs each. It must be pure.
        prepare: Sets what comes from files or from the training part, before the first step. It
            gets the model, the `ModelSpec`, the training images' `Labels`, and a function that
            computes their features, of shape (images, views, ...).
        sampler: Given all `Labels` and the training rows, makes a function that completes one
            batch of shuffled rows to a `Draw`. By default, a batch is those rows alone.
        condense: Shrinks cached features of shape (images, views, ...), once, to a form that gives
            the same predictions.
        per_database: How the names begin of those arrays whose shape depends on the database,
            such as a classifier's. Where they do not fit, `init` leaves them out.
    """

    build: Callable[[ModelSpec, Any, nnx.Rngs], Model]
    loss: Callable[[LossSpec, Prediction, Labels], Terms]
    prepare: Callable[[Model, ModelSpec, Labels, Features], None] = _nothing
    sampler: Sampler = alone
    condense: Callable[[Model, np.ndarray], np.ndarray] = _unchanged
    per_database: tuple[str, ...] = ()


_REGISTERED: Registry[Method] = Registry("method", lambda: METHODS)


def register_method(name: str, method: Method) -> None:
    """Lets configs and checkpoints name a method of your own, for the rest of this process.

    The commands find a method through an entry point in the group `iqa_jax.methods` instead.

    Args:
        name: What a config has as its `method`.
        method: The recipe.
    """
    _REGISTERED.add(name, _checked(name, method))


def find_method(name: str) -> Method:
    """Each of ours is `METHOD` in the module of its name."""
    if name in METHODS:
        return importlib.import_module(f"iqa_jax.methods.{name}").METHOD
    _REGISTERED.check(name)
    return _checked(name, _REGISTERED[name])


def _checked(name: str, method: object) -> Method:
    if not isinstance(method, Method):
        raise UsageError(f"The method '{name}' must be an iqa_jax.methods.Method, not {method!r}.")
    return method
