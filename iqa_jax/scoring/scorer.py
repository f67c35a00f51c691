"""Restore a checkpoint and score images with it."""

import collections
import dataclasses
import functools
import os
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax import checkpoints
from iqa_jax.devices import take_gpu_memory_as_needed
from iqa_jax.errors import UsageError, UserError
from iqa_jax.images.decoding import ImageError, ImageLike, decoded
from iqa_jax.images.finding import Source
from iqa_jax.images.preprocessing import Preprocessing, Views
from iqa_jax.images.sources import sources, weight
from iqa_jax.labels import Scale
from iqa_jax.methods.base import Task
from iqa_jax.models.base import Model
from iqa_jax.models.faults import FAULTS, NOTICEABLE
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import set_precision
from iqa_jax.nn.precision import resolve_precision
from iqa_jax.runtime import check_not_forked, in_threads, log
from iqa_jax.scoring.inference import Differentiable, Predictor
from iqa_jax.scoring.intervals import half_width
from iqa_jax.scoring.opening import Given, Stored
from iqa_jax.scoring.opening import restore as restore

_OVERSHOOT = 0.5  # how far outside 0..1 an optimiser may take a pixel


@dataclasses.dataclass(frozen=True)
class Score:
    """How people would rate one image, on the scorer's scale. Higher is always better.

    Attributes:
        mos: The mean opinion score. None only if there is an `error`.
        sos: The standard deviation of opinions. None if the method predicts none.
        distribution: The shares of bad, poor, fair, good and excellent. None like `sos`.
        path: The file that the image came from, if any.
        error: Why the image could not be read. Only `Scorer.stream` sets it.
        faults: Each fault's strength on 0..1, the strongest first. None if the model has not
            learned them.
        low: The lower end of the interval that `load(interval=...)` asked for, or else None.
        high: Its upper end.
    """

    mos: float | None
    sos: float | None = None
    distribution: tuple[float, ...] | None = None
    path: str | None = None
    error: str | None = None
    faults: Mapping[str, float] | None = dataclasses.field(default=None, hash=False)
    low: float | None = None
    high: float | None = None

    @property
    def fault(self) -> str | None:
        """The strongest fault, if it is strong enough to notice."""
        return next(iter(self.noticeable), None)

    @property
    def noticeable(self) -> dict[str, float]:
        """The faults that are strong enough to notice, by name, the strongest first."""
        return {name: x for name, x in (self.faults or {}).items() if x >= NOTICEABLE}


class _Look(NamedTuple):
    """How a scorer looks at images, and what its numbers mean."""

    preprocessing: Preprocessing
    scale: Scale
    margin: float | None = None  # half of the interval's width
    faults: tuple[str, ...] = FAULTS  # their names, if the model tells any

    @classmethod
    def of(cls, card: Mapping[str, Any], side: int | None, margin: float | None = None) -> "_Look":
        views, scale = Preprocessing(**card["preprocessing"]), Task.from_json(card["task"]).scale
        views = views if side is None else views.viewed_at(side)
        return cls(views, scale, margin, tuple(card.get("faults") or FAULTS))


class Scorer:
    """Scores images with one model. `iqa_jax.load` and `Scorer.from_model` make one.

    A loaded scorer pickles as its model's name and settings, and opens the model on first use in
    each process. One from `from_model` takes its weights along.

    Args:
        card: What a checkpoint says of the model, with its "preprocessing" and its "task".
        model: The model, which is put into evaluation mode.
        viewing_size: The shorter side that larger images are judged at, or 0 for their own.
        recipe: All that the model was made from, under which its int8 form may be cached.
    """

    def __init__(
        self,
        card: checkpoints.Card,
        model: Model,
        viewing_size: int | None = None,
        recipe: str = "",
    ):
        model.eval()
        self._origin: Given | Stored = Given(card, model, "float32", recipe)
        self._look = _Look.of(card, viewing_size)

    def __reduce__(self) -> tuple[Any, ...]:
        make = _unpickled_scorer if isinstance(self._origin, Stored) else _scorer
        return make, (self._origin, self._look)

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
        card: checkpoints.Card = {
            "preprocessing": dataclasses.asdict(preprocessing),
            "task": dataclasses.asdict(Task(Scale(*scale))),
            "database": "",
            "proxy": "",
            "seen": [],
            "faults": getattr(model.head, "fault_names", ()),
        }
        scorer = cls(card, model)
        scorer._origin.precision = precision
        return scorer

    @functools.cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.model, self.preprocessing, self._origin.recipe)

    @functools.cached_property
    def _differentiable(self) -> Differentiable:
        with jax.core.eval_context():  # the first use may be under the caller's `jit`
            return Differentiable(self.model, self.preprocessing)

    @property
    def name(self) -> str:
        """A shipped model's numbered name; for a trained one, its method and a digest of it."""
        return self._origin.name

    @property
    def precision(self) -> str:
        """The precision that scores are computed in, with "auto" settled for this machine."""
        check_not_forked()
        return resolve_precision(self._origin.precision)

    @property
    def scale(self) -> tuple[float, float]:
        """The worst and the best score of the database that the model was trained on."""
        return self._look.scale.low, self._look.scale.high

    @property
    def model(self) -> Model:
        """The Flax module behind this scorer, in evaluation mode. Clone it to train it on."""
        return self._origin.model

    @property
    def preprocessing(self) -> Preprocessing:
        """What cuts an image into the views that `model` takes."""
        return self._look.preprocessing

    @property
    def faults(self) -> tuple[str, ...]:
        """The names of the faults that the model tells. Most models tell none."""
        return self._look.faults if getattr(self.model.head, "faults", None) is not None else ()

    @property
    def card(self) -> Mapping[str, Any]:
        """What the checkpoint says of itself: its config, its database, and so on."""
        return types.MappingProxyType(self._origin.card)

    def score(self, images: Iterable[ImageLike] | ImageLike) -> list[Score]:
        """Scores images, and raises `iqa_jax.UserError` if one cannot be read.

        Args:
            images: One or many of these: the path, pattern or address of an image, a folder, an
                archive or a Parquet file; a file, open or as bytes; a PIL image; Hugging Face's
                `{"bytes", "path"}`; an Arrow column; an RGB array of shape (height, width,
                channels), or a batch of those.

        Returns:
            One score for each image, in their order.
        """
        scores = []
        for index, score in enumerate(self.stream(images)):
            if score.error:
                raise ImageError(f"{score.path or f'Image {index}'}: {score.error}")
            scores.append(score)
        return scores

    def stream(self, images: Iterable[ImageLike] | ImageLike) -> Iterator[Score]:
        """Scores images lazily and in constant memory. One that cannot be read gets an `error`.

        Args:
            images: As for `score`. An array has the shape (height, width, channels).

        Yields:
            One score for each image, in their order.
        """
        for path, error, prediction in self._predict(images):
            if prediction is None:
                yield Score(None, path=path, error=error)
            else:
                yield _score(prediction, path, self._look)

    def apply(self, images: jax.typing.ArrayLike) -> jax.Array:
        """Computes the MOS as a pure function, which works under `jit`, `vmap` and `grad`.

        Args:
            images: sRGB floats on 0..1, or `uint8`. Shape (..., height, width, 3). Floats far
                outside that range are an error, or under a transformation give NaN.

        Returns:
            Each image's MOS, of shape (...).
        """
        check_not_forked()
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
        check_not_forked()
        mos, sos, distribution, *_ = self._differentiable(images)
        outputs = {"mos": self._look.scale.from_unit(mos)}
        if sos is not None and distribution is not None:
            outputs |= {"sos": self._look.scale.span * sos, "distribution": distribution}
        return outputs

    def encode(self, views: Iterable[Views]) -> Iterator[np.ndarray]:
        """Computes the features of any number of images, lazily and on all local devices.

        Args:
            views: For each image, `uint8` of shape (views, size, size, 3), from `preprocessing`.

        Yields:
            Each image's features, of shape (views, ...).
        """
        check_not_forked()
        return self._predictor.encoder(views)

    def predict(self, features: np.ndarray) -> Prediction:
        """Predicts the opinions of one image from its features.

        Args:
            features: One item of what `encode` yields. Shape (views, ...).

        Returns:
            A batch of one, with scores on 0..1.
        """
        check_not_forked()
        return self._predictor.predict(features)

    def predict_each(self, features: Iterable[np.ndarray]) -> Iterator[Prediction]:
        """Like `predict`, for any number of images. An accelerator takes them in batches.

        Args:
            features: What `encode` yields. Each has the shape (views, ...).

        Yields:
            For each image a batch of one, with scores on 0..1.
        """
        check_not_forked()
        return self._predictor.head.each(features, self._predictor.pad_views)

    def _predict(self, images: Any) -> Iterator[tuple[Any, Any, Prediction | None]]:
        """Each image's path, error and prediction."""
        check_not_forked()
        waiting: collections.deque[tuple[str | None, str | None]] = collections.deque()

        def views() -> Iterator[Any]:
            read = in_threads(self._read, sources(images), weight, ahead=self._predictor.ahead)
            for path, error, pixels in read:
                waiting.append((path, error))
                yield pixels

        for prediction in self._predictor(views()):
            yield *waiting.popleft(), prediction

    def _read(self, source: Source) -> tuple[str | None, str | None, Any]:
        if source.error:
            return source.path, source.error, ()
        try:
            with decoded(source.content, strict=True) as image:
                return source.path, None, self.preprocessing.cut(image)
        except ImageError as error:
            return source.path, str(error), ()


def _score(prediction: Prediction, path: str | None, look: _Look) -> Score:
    scale, more = look.scale, dict[str, Any]()
    mos = scale.from_unit(prediction.mos.item())
    if prediction.sos is not None and prediction.distribution is not None:
        more["sos"] = scale.span * prediction.sos.item()
        more["distribution"] = tuple(prediction.distribution[0].tolist())
        more["faults"] = _faults(prediction, look.faults)
    if look.margin is not None:  # no true MOS is off the scale, though a predicted one can be
        more["low"] = float(max(mos - look.margin, min(mos, scale.low)))
        more["high"] = float(min(mos + look.margin, max(mos, scale.high)))
    return Score(mos, path=path, **more)


def _faults(prediction: Prediction, names: tuple[str, ...]) -> dict[str, float] | None:
    if prediction.faults is None:
        return None
    strengths = zip(names, prediction.faults[0].tolist(), strict=True)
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
    interval: float | None = None,
) -> Scorer:
    """Makes a scorer of a shipped model, or of one that you trained.

    A wrong name is an error at once. If JAX has not started yet, the weights are opened only on
    first use, so that the program can still fork workers.

    Args:
        checkpoint: "default" (also without a name), "fast", a workdir, or `WORKDIR/split_N`.
        precision: "auto", "float32", "bfloat16" or "int8". By default as in training, with "auto"
            in place of "int8".
        viewing_size: The shorter side that larger images are judged at, or "native". By default as
            in training.
        interval: A share such as 0.9. Each score then gets `low` and `high`, between which the true
            MOS lies for that share of pictures like the rated ones.

    Returns:
        The scorer.
    """
    if viewing_size not in (None, "native") and not (
        isinstance(viewing_size, int | np.integer) and viewing_size > 0
    ):
        raise UsageError(f"viewing_size is a number of pixels or 'native', not {viewing_size!r}.")
    take_gpu_memory_as_needed()
    origin = Stored.at("default" if checkpoint is None else os.fspath(checkpoint), precision)
    card = origin.card
    if card["proxy"]:
        log.warning("This model was trained on '%s'. %s", card["database"], card["proxy"])
    if not card["task"]["scale"]["higher_is_better"]:
        log.warning("This model learned from a DMOS. Its scores are flipped: higher is better.")
    side = 0 if viewing_size == "native" else viewing_size and int(viewing_size)
    margin = None if interval is None else half_width(card, interval)
    return _scorer(origin, _Look.of(card, side, margin))  # type: ignore[arg-type]


def _scorer(origin: Given | Stored, look: _Look) -> Scorer:
    take_gpu_memory_as_needed()  # in a worker that unpickles it, too
    scorer = Scorer.__new__(Scorer)
    scorer._origin, scorer._look = origin, look
    return scorer


@functools.lru_cache(4)
def _unpickled_scorer(origin: Stored, look: _Look) -> Scorer:
    """A pool unpickles a scorer with every task, and this way its worker opens the model once.

    It reads no file, since a pool waits for ever for a task that its worker could not unpickle.
    """
    return _scorer(origin, look)
