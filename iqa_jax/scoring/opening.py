"""Where a scorer's model comes from. It can be opened late, and again in another process.

Opening a model starts JAX's threads, which a fork leaves behind. So until JAX has started anyway,
only the checkpoint's card is read.
"""

import dataclasses
import functools
import json
import pickle
import tempfile
from pathlib import Path
from typing import Any

import jax
from flax import nnx

from iqa_jax import checkpoints
from iqa_jax.checkpoints import Arrays, Card
from iqa_jax.checkpoints.migrations import stored_config
from iqa_jax.errors import UserError, check_choice
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import build_model
from iqa_jax.models.base import BACKBONE, Model
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.nn.precision import PRECISIONS
from iqa_jax.runtime import check_not_forked, jax_has_started
from iqa_jax.scoring import shipped
from iqa_jax.scoring.identity import model_name
from iqa_jax.weights.backbones import abstract_backbone, load_backbone


class Given:
    """A model that is in memory. It has no name to be found by, so its pickle holds all of it."""

    name = "unnamed"

    def __init__(self, card: Card, model: Model | bytes, precision: str, recipe: str = ""):
        self.card, self.precision, self.recipe, self._model = card, precision, recipe, model

    @functools.cached_property
    def model(self) -> Model:
        if isinstance(self._model, bytes):
            check_not_forked()
            return pickle.loads(self._model)
        return self._model

    def __reduce__(self) -> tuple[Any, ...]:
        return Given, (self.card, pickle.dumps(self.model), self.precision, self.recipe)


@dataclasses.dataclass(unsafe_hash=True)
class Stored:
    """A model in a checkpoint. Its pickle holds these three strings."""

    location: str  # a shipped model's numbered name, or an absolute path
    name: str
    precision: str

    def __post_init__(self) -> None:
        self._copy: dict[Path, bytes] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored, dataclasses.astuple(self)

    @classmethod
    def at(cls, location: str, precision: str | None) -> "Stored":
        """Raises at once if there is no such model."""
        check_choice("precision", precision or "auto", PRECISIONS)
        found = None if jax_has_started() else _peek(location)
        card, arrays = (found[1], None) if found else _open(location)
        name = model_name(location, card)
        if location not in shipped.NAMES and "://" not in location:
            location = str(Path(location).expanduser().absolute())
        precision = precision or card["config"]["precision"].replace("int8", "auto")
        stored = cls(name if location in shipped.NAMES else location, name, precision)
        stored.card = card
        if arrays is not None:
            stored.model = restore(card, arrays, precision)
        elif found and location not in shipped.NAMES:  # it may be gone before the first use
            files = [*found[0].glob("*"), *found[0].glob("model/**/*")]
            stored._copy = {f.relative_to(found[0]): f.read_bytes() for f in files if f.is_file()}
        return stored

    @property
    def recipe(self) -> str:
        return json.dumps([self.card, self.precision])  # a card holds the digests of all weights

    @functools.cached_property
    def card(self) -> Card:
        found = _peek(self.location)
        same = found and model_name(self.location, found[1]) == self.name
        return found[1] if found and same else self._checked()[0]

    @functools.cached_property
    def model(self) -> Model:
        with jax.core.eval_context():  # the first use may be under the caller's `jit`
            model = restore(*self._checked(), self.precision)
        self._copy = {}
        return model

    def _checked(self) -> tuple[Card, Arrays]:
        try:
            card, arrays = _open(self.location)
            if (name := model_name(self.location, card)) != self.name:
                raise UserError(
                    f"{self.location} now holds the model {name}, and this scorer was made of "
                    f"{self.name}. Call iqa_jax.load again."
                )
        except UserError as error:
            if not self._copy:
                raise
            try:
                return _open_copy(self._copy)
            except UserError:
                raise error from None
        return card, arrays


def name_at(location: str) -> str:
    """The name of a model, without building it."""
    return model_name(location, (_peek(location) or (None, _open(location)[0]))[1])


def _peek(location: str) -> tuple[Path, Card] | None:
    if location in shipped.NAMES:
        location = str(Path(shipped.__file__).parent / model_name(location, {}))
    found = (
        None if "://" in location else checkpoints.peek(location)
    )  # a bucket's client has threads
    return found and (Path(found[0]), found[1])


def _open(location: str) -> tuple[Card, Arrays]:
    check_not_forked()
    return shipped.open_model(location)


def _open_copy(files: dict[Path, bytes]) -> tuple[Card, Arrays]:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return checkpoints.open_model(folder)


def restore(card: checkpoints.Card, arrays: checkpoints.Arrays, precision: str | None) -> Model:
    config, origin, task = (
        stored_config(card["config"]),
        card["backbone"],
        Task.from_json(card["task"]),
    )
    config.precision = precision or config.precision.replace("int8", "auto")

    backbone = None
    if origin and not any(name.startswith(BACKBONE) for name in arrays):
        backbone, fetched = load_backbone(
            origin["hub"], unchecked="normalization" not in json.dumps(origin["architecture"])
        )
        if fetched.digest != origin["digest"]:
            raise UserError(
                f"The weights of {origin['hub']} are not those this model was trained with. "
                "Delete them from the Hugging Face cache, so that they download again."
            )
        arrays = {BACKBONE + k: v for k, v in named_arrays(backbone).items()} | dict(arrays)
    elif origin:
        backbone = abstract_backbone(origin["architecture"])
    model = nnx.eval_shape(lambda backbone: build_model(config, backbone, task, seed=0), backbone)
    fill(model, arrays)
    model.eval()
    return model
