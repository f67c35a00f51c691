"""Train and test one model for each split, sharing the backbone, features and compiled step."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from etils import epath
from flax import nnx
from ml_collections import ConfigDict

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.backbones.weights import load_backbone, random_backbone
from iqa_jax.databases.mixture import Mixture
from iqa_jax.databases.splits import Split
from iqa_jax.errors import UsageError, UserError
from iqa_jax.evaluation.metrics import srcc
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.methods.base import BACKBONE, Model, Task, find_method
from iqa_jax.methods.models import build_model
from iqa_jax.methods.parts.prediction import Prediction
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.runtime import in_threads, log, progress
from iqa_jax.scoring import shipped
from iqa_jax.scoring.inference import Head, Predictor, stack
from iqa_jax.training import cluster
from iqa_jax.training.batches import RandomViews, training_batches
from iqa_jax.training.feature_cache import FeatureCache
from iqa_jax.training.loop import Loop, Progress
from iqa_jax.training.step import Arrays, initial_state, make_step

_SCALES = "scales."  # these belong to a run's databases, so no other run inherits them


class Trainer:
    def __init__(self, config: ConfigDict, database: Mixture):
        if config.batch_size % jax.device_count():
            raise UsageError(f"batch_size must be a multiple of the {jax.device_count()} devices.")
        self.config, self.database = config, database
        self.method = find_method(config.method)
        self.preprocessing = Preprocessing(**config.views)
        self.labels = database.labels(config.labels.kind, config.labels.a)
        first, *others = database.parts
        self.task = Task(
            first.scale,
            database.distortions,
            int(self.labels.level.max()),
            other_scales=tuple(part.scale for part in others),
            proxies=tuple(index for index, part in enumerate(others, 1) if part.proxy),
        )
        self.cached = config.backbone.mode == "cached"
        self.views = RandomViews(database, self.preprocessing)
        self.backbone, self.origin = None, None
        if name := config.backbone.name:
            pretrained = config.backbone.pretrained
            self.backbone, self.origin = (
                load_backbone(name) if pretrained else random_backbone(name, config.seed)
            )
        self._features: np.ndarray | None = None
        self._train_step: Any = None

    def train(self, index: int, split: Split, folder: epath.Path) -> tuple[Model, Progress]:
        config = self.config
        seed = int(np.random.SeedSequence([config.seed, index]).generate_state(1)[0] >> 1)
        self.method.sampler(self.labels, split.train)  # refuses unfit data before any long work
        model, inherited, seen = self._start(index, split, seed)
        refetched = self.cached and self.origin and self.origin.hub and not _has_encoder(inherited)
        trainee = nnx.clone(model)
        trainee.encoder = None if self.cached else trainee.encoder
        self._train_step = self._train_step or make_step(trainee, config, self.task)
        batches = functools.partial(
            training_batches,
            (lambda row, rng: self.features(model)[row]) if self.cached else self.views,
            self.labels,
            split.train,
            self.method.sampler,
            batch_size=config.batch_size,
            seed=seed,
            shard=(jax.process_index(), jax.process_count()),
        )
        untrained = named_arrays(model)

        def validate(variables: Arrays) -> float | None:
            fill(model, untrained | variables)
            return self._mean_srcc(model, split.validation)

        epoch = max(1, len(split.train) // config.batch_size)
        loop = Loop(
            config,
            self._train_step,
            batches=lambda steps: batches(steps=steps),
            validate=validate if len(split.validation) > 1 else None,
            steps=config.max_steps or config.epochs * epoch,
            steps_per_epoch=epoch,
            seed=seed,
            home=folder,
            card=self._card(
                seen | self.database.digests_behind(np.append(split.train, split.validation))
            ),
            constants={
                name: array
                for name, array in untrained.items()
                if self.cached and not refetched and name.startswith(BACKBONE)
            },
        )
        selected, history = loop.run(initial_state(trainee, config), f"Split {index}")
        fill(model, untrained | selected)
        return model, history

    def _start(self, index: int, split: Split, seed: int) -> tuple[Model, Arrays, set[str]]:
        """A model ready to train, what it took from `init`, and the images that has seen."""
        model = build_model(self.config, nnx.clone(self.backbone), self.task, seed)
        if self.cached:
            _check_cacheable(model, self.preprocessing)
        inherited, seen = self._inherit(model, index, split) if self.config.init else ({}, set())
        if _has_encoder(inherited):
            self._features = None
        fill(model, named_arrays(model) | inherited)
        new = named_arrays(model).keys() - inherited.keys()
        if not all(name.startswith((BACKBONE, _SCALES)) for name in new):
            labels, rows = self.labels.take(split.train), split.train
            self.method.prepare(model, self.config, labels, lambda: self.features(model)[rows])
            fill(model, named_arrays(model) | inherited)  # inherited layers keep their statistics
        if self.cached:
            self.features(model)
        return model, inherited, seen

    def _inherit(self, model: Model, index: int, split: Split) -> tuple[Arrays, set[str]]:
        card, arrays = shipped.open_model(self.config.init, index)
        seen = set(card["seen"])
        if leaked := len(seen.intersection(self.database.digests[split.test].tolist())):
            raise UserError(
                f"{self.config.init} was trained on {leaked} of split {index}'s test images, or on "
                "distortions of them. Use images that it has not seen; or, if it is your own run, "
                "give both runs the same seed, splits and protocol."
            )
        own = named_arrays(model)
        shared = {k: v for k, v in arrays.items() if k in own and not k.startswith(_SCALES)}
        clashes = [name for name, array in shared.items() if array.shape != own[name].shape]
        if clashes or not shared:
            detail = f"{clashes[0]} has another shape" if clashes else "they share no layer"
            raise UserError(
                f"{self.config.init} does not fit this model: {detail}. "
                "Use the same preset and model keys."
            )
        log.info("Starting from %d arrays of %s", len(shared), self.config.init)
        return shared, seen

    def features(self, model: Model) -> np.ndarray:
        """Of every rated image, under the encoder as it starts."""
        if self._features is None:
            cache = FeatureCache(model.encoder, self.preprocessing)

            def read(rows: np.ndarray) -> np.ndarray:
                each = cache(self.database, rows)
                return np.concatenate([self.method.condense(model, one[None]) for one in each])

            self._features = cluster.shared_out(read, np.arange(len(self.database)))
        return self._features

    def _mean_srcc(self, model: Model, rows: np.ndarray) -> float | None:
        predicted, parts = self.predict(model, rows).mos, self.database.part_of[rows]
        truth = self.labels.mos[rows]
        each = [srcc(predicted[parts == part], truth[parts == part]) for part in np.unique(parts)]
        defined = [value for value in each if value is not None]
        return float(np.mean(defined)) if defined else None

    def predict(self, model: Model, rows: np.ndarray) -> Prediction:
        """Each image on its own database's scale."""
        prediction = self._predict(model, rows)
        if model.scales is None:
            return prediction
        return jax.device_get(model.scales(prediction, self.labels.database[rows]))

    def _predict(self, model: Model, rows: np.ndarray) -> Prediction:
        if self.cached:
            return Head(model.head)(self.features(model)[rows], batch_size=32)
        predictor = Predictor(model, self.preprocessing)

        def predict_share(share: np.ndarray) -> Prediction:
            views = in_threads(lambda row: self.preprocessing(self.database[row]), share)
            return stack(progress(predictor(views), "Evaluating", total=len(share)))

        return cluster.shared_out(predict_share, rows)

    def _card(self, seen: set[str]) -> checkpoints.Card:
        return {
            "version": iqa_jax.__version__,
            "config": self.config.to_dict(),
            "preprocessing": dataclasses.asdict(self.preprocessing),
            "task": dataclasses.asdict(self.task),
            "backbone": self.origin and dataclasses.asdict(self.origin),
            "database": self.database.name,
            "proxy": self.database.parts[0].proxy,
            "seen": sorted(seen),
        }


def _has_encoder(arrays: Arrays) -> bool:
    return any(name.startswith("encoder.") for name in arrays)


def _check_cacheable(model: Model, preprocessing: Preprocessing) -> None:
    learned = [
        n for n in named_arrays(model) if n.startswith("encoder.") and not n.startswith(BACKBONE)
    ]
    if learned or preprocessing.crops < 0:
        raise UsageError(
            "These features cannot be cached: this model learns before it pools, or takes every "
            "tile of an image. Set backbone.mode to frozen or tuned."
        )
