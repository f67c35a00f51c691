"""Restore a checkpoint and score images with it."""

import collections
import dataclasses
import functools
import json
import os
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax import checkpoints
from iqa_jax.checkpoints.migrations import stored_config
from iqa_jax.errors import UsageError, UserError
from iqa_jax.images.decoding import ImageError, ImageLike
from iqa_jax.images.finding import Source
from iqa_jax.images.preprocessing import Preprocessing, Views
from iqa_jax.images.sources import sources, weight
from iqa_jax.labels import Scale
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import build_model
from iqa_jax.models.base import BACKBONE, Model
from iqa_jax.models.faults import FAULTS, NOTICEABLE
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.nn.layers import set_precision
from iqa_jax.runtime import in_threads, log
from iqa_jax.scoring import shipped
from iqa_jax.scoring.inference import Differentiable, Predictor
from iqa_jax.weights.backbones import abstract_backbone, load_backbone

_OVERSHOOT = 0.5  # how far outside 0..1 an optimiser may take a pixel


@dataclasses.dataclass(frozen=True)
class Score:
    """How people would rate one image, on the scorer's scale. Higher is always better."""

    mos: float | None
    sos: float | None = None  # None, like `distribution`, if the method predicts none
    distribution: tuple[float, ...] | None = None  # the shares of bad, poor, fair, good, excellent
    path: str | None = None
    error: str | None = None  # only from `Scorer.stream`; then there is no `mos`
    # Each fault's strength on 0..1, the strongest first. None if the model has not learned them.
    faults: Mapping[str, float] | None = dataclasses.field(default=None, hash=False)

    @property
    def fault(self) -> str | None:
        """The strongest fault, if it is strong enough to notice."""
        return next(iter(self.noticeable), None)

    @property
    def noticeable(self) -> dict[str, float]:
        """The faults that are strong enough to notice, by name, the strongest first."""
        return {name: x for name, x in (self.faults or {}).items() if x >= NOTICEABLE}


class Scorer:
    """Made by `iqa_jax.load`."""

    def __init__(
        self,
        card: checkpoints.Card,
        model: Model,
        viewing_size: int | None = None,
        recipe: str = "",
    ):
        self._card = card
        self._scale = Scale(**card["task"]["scale"])
        self._preprocessing = Preprocessing(**card["preprocessing"])
        if viewing_size is not None:
            self._preprocessing = self._preprocessing.viewed_at(viewing_size)
        self._model = model
        model.eval()
        self._predictor = Predictor(model, self._preprocessing, recipe)

    @classmethod
    def from_model(
        cls,
        model: Model,
        preprocessing: Preprocessing,
        *,
        scale: tuple[float, float] = (0, 100),
        precision: str = "float32",
    ) -> "Scorer":
        """Makes a scorer of a model that you trained in a loop of your own.

        Args:
            model: One of the networks in `iqa_jax.models`, or any `models.Model`. The scorer keeps
                a copy, so training can go on.
            preprocessing: How the model's views are cut.
            scale: The scores that stand for the model's 0 and 1.
            precision: "auto", "float32", "bfloat16" or "int8", for the model's encoder.

        Returns:
            A scorer that reads files, folders and archives, like any other.
        """
        if not isinstance(model, Model):
            raise UsageError(
                f"A scorer needs an iqa_jax.models.Model, not a {type(model).__name__}. If that "
                "maps images to scores on 0..1, pass iqa_jax.models.Model(your_module)."
            )
        if not scale[0] < scale[1]:
            raise UsageError(f"scale is the worst score and then a higher best one, not {scale}.")
        model = nnx.clone(model)
        set_precision(model.encoder, precision)
        card = {
            "preprocessing": dataclasses.asdict(preprocessing),
            "task": dataclasses.asdict(Task(Scale(*scale))),
            "database": "",
            "proxy": "",
            "seen": [],
        }
        return cls(card, model)

    @functools.cached_property
    def _differentiable(self) -> Differentiable:
        with jax.core.eval_context():  # the first use may be under the caller's `jit`
            return Differentiable(self._model, self._preprocessing)

    @property
    def scale(self) -> tuple[float, float]:
        """The worst and the best score of the database that the model was trained on."""
        return self._scale.low, self._scale.high

    @property
    def model(self) -> Model:
        """The Flax module behind this scorer, in evaluation mode. Clone it to train it on."""
        return self._model

    @property
    def preprocessing(self) -> Preprocessing:
        """What cuts an image into the views that `model` takes."""
        return self._preprocessing

    @property
    def faults(self) -> tuple[str, ...]:
        """The names of the faults that the model tells. Most models tell none."""
        return FAULTS if getattr(self._model.head, "faults", None) is not None else ()

    @property
    def card(self) -> Mapping[str, Any]:
        """What the checkpoint says of itself: its config, its database, and so on."""
        return types.MappingProxyType(self._card)

    def score(self, images: Iterable[ImageLike] | ImageLike) -> list[Score]:
        """One score for each image. A bad image is an error.

        Takes one or many of these: the path of an image, a folder or an archive; a file, open or
        as bytes; a PIL image; an RGB array with its channels last, or a batch of those.
        """
        scores = []
        for index, score in enumerate(self.stream(images)):
            if score.error:
                raise ImageError(f"{score.path or f'Image {index}'}: {score.error}")
            scores.append(score)
        return scores

    def stream(self, images: Iterable[ImageLike] | ImageLike) -> Iterator[Score]:
        """Like `score`, but lazy, in constant memory, and with a bad image's `error` set."""
        scale = self._scale
        for path, error, prediction in self._predict(images):
            if prediction is None:
                yield Score(None, path=path, error=error)
                continue
            mos = scale.from_unit(prediction.mos.item())
            if prediction.sos is None or prediction.distribution is None:
                yield Score(mos, path=path)
            else:
                shares = tuple(prediction.distribution[0].tolist())
                yield Score(
                    mos, scale.span * prediction.sos.item(), shares, path, None, _faults(prediction)
                )

    def apply(self, images: jax.typing.ArrayLike) -> jax.Array:
        """The MOS of sRGB images of the shape (..., height, width, 3), as an array of shape (...).

        Pure, so it works under `jit`, `vmap` and `grad`. Pixels are floats on 0..1, or `uint8`.
        Floats far outside that range are an error, or under a transformation give NaN.
        """
        try:
            pixels = jnp.asarray(images)
        except (TypeError, ValueError) as error:
            raise UserError(
                f"apply takes an array of pixels, not {type(images).__name__}. Files go to score."
            ) from error
        kind_fits = pixels.dtype == np.uint8 or jnp.issubdtype(pixels.dtype, jnp.floating)
        if pixels.ndim < 3 or pixels.shape[-1] != 3 or not pixels.size or not kind_fits:
            raise UserError(
                "apply takes floats on 0..1, or uint8, of the shape (..., height, width, 3); not "
                f"{pixels.dtype} of the shape {pixels.shape}."
            )
        batch = pixels.reshape(-1, *pixels.shape[-3:])
        valid = 1 if batch.dtype == np.uint8 else _one_if_in_range(batch)
        return (valid * self.outputs(batch)["mos"]).reshape(pixels.shape[:-3])

    def outputs(self, images: jax.Array) -> dict[str, jax.Array]:
        """Like `apply`, but gives all that the model predicts, as the exports do.

        Args:
            images: sRGB floats on 0..1, or `uint8`. Shape (batch, height, width, 3).

        Returns:
            "mos" of shape (batch,); and if the model predicts them, "sos" of shape (batch,) and
            "distribution" of shape (batch, levels).
        """
        mos, sos, distribution, *_ = self._differentiable(images)
        outputs = {"mos": self._scale.from_unit(mos)}
        if sos is not None and distribution is not None:
            outputs |= {"sos": self._scale.span * sos, "distribution": distribution}
        return outputs

    def encode(self, views: Iterable[Views]) -> Iterator[np.ndarray]:
        """Computes the features of any number of images, lazily and on all local devices.

        Args:
            views: For each image, `uint8` of shape (views, size, size, 3), from `preprocessing`.

        Yields:
            Each image's features, of shape (views, ...).
        """
        return self._predictor.encoder(views)

    def predict(self, features: np.ndarray) -> Prediction:
        """Predicts the opinions of one image from its features.

        Args:
            features: One item of what `encode` yields. Shape (views, ...).

        Returns:
            A batch of one, with scores on 0..1.
        """
        return self._predictor.predict(features)

    def _predict(self, images: Any) -> Iterator[tuple[Any, Any, Prediction | None]]:
        """Each image's path, error and prediction."""
        waiting: collections.deque[tuple[str | None, str | None]] = collections.deque()

        def views() -> Iterator[Any]:
            for path, error, pixels in in_threads(self._read, sources(images), weight):
                waiting.append((path, error))
                yield pixels

        for prediction in self._predictor(views()):
            yield *waiting.popleft(), prediction

    def _read(self, source: Source) -> tuple[str | None, str | None, Any]:
        if source.error:
            return source.path, source.error, ()
        try:
            return source.path, None, self._preprocessing(source.content)
        except ImageError as error:
            return source.path, str(error), ()


def _faults(prediction: Prediction) -> dict[str, float] | None:
    if prediction.faults is None:
        return None
    strengths = zip(FAULTS, prediction.faults[0].tolist(), strict=True)
    return dict(sorted(strengths, key=lambda pair: -pair[1]))


def _one_if_in_range(batch: jax.Array) -> jax.Array | int:
    """Else an error, or under a trace NaN, which as a factor spoils the gradient too."""
    outside = (jnp.abs(batch - 0.5) > 0.5 + _OVERSHOOT).any((1, 2, 3))
    if isinstance(batch, jax.core.Tracer) or isinstance(outside, jax.core.Tracer):
        return jnp.where(outside, jnp.nan, 1)
    if outside.any():
        raise UserError(
            f"apply takes floats on 0..1, not on {float(batch.min()):g}..{float(batch.max()):g}. "
            "Divide 0..255 by 255, undo any normalisation, or clip."
        )
    return 1


def load(
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    precision: str | None = None,
    viewing_size: int | str | None = None,
) -> Scorer:
    """Opens "default" (also without a name), "fast", a workdir, or `WORKDIR/split_N`.

    `precision` is "auto", "float32", "bfloat16" or "int8". `viewing_size` is the shorter side that
    larger images are judged at, or "native". By default both are as in training, but never int8.
    """
    if viewing_size not in (None, "native") and not (
        isinstance(viewing_size, int | np.integer) and viewing_size > 0
    ):
        raise UsageError(f"viewing_size is a number of pixels or 'native', not {viewing_size!r}.")
    card, arrays = shipped.open_model("default" if checkpoint is None else os.fspath(checkpoint))
    if card["proxy"]:
        log.warning("This model was trained on '%s'. %s", card["database"], card["proxy"])
    if not card["task"]["scale"]["higher_is_better"]:
        log.warning("This model learned from a DMOS. Its scores are flipped: higher is better.")
    side = 0 if viewing_size == "native" else viewing_size and int(viewing_size)
    recipe = json.dumps([card, precision])  # a card holds the digests of all weights
    return Scorer(card, restore(card, arrays, precision), side, recipe)  # type: ignore[arg-type]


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
    return model
