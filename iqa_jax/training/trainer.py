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
from iqa_jax.arrays import fill, named_arrays
from iqa_jax.backbones.weights import load_backbone, random_backbone
from iqa_jax.data.database import Database
from iqa_jax.data.pipeline import RandomViews, training_batches
from iqa_jax.data.preprocessing import Preprocessing
from iqa_jax.data.splits import Split
from iqa_jax.errors import UsageError, UserError
from iqa_jax.evaluation.metrics import srcc
from iqa_jax.inference import Head, Predictor, stack
from iqa_jax.methods.base import Model, Prediction, Task, find_method
from iqa_jax.models import build_model
from iqa_jax.runtime import in_threads, log, progress
from iqa_jax.training import cluster
from iqa_jax.training.feature_cache import FeatureCache
from iqa_jax.training.loop import Loop, Progress
from iqa_jax.training.step import Arrays, initial_state, make_step

_BACKBONE = "encoder.backbone."


class Trainer:
    def __init__(self, config: ConfigDict, database: Database):
        if config.batch_size % jax.device_count():
            raise UsageError(f"batch_size must be a multiple of the {jax.device_count()} devices.")
        self.config, self.database = config, database
        self.method = find_method(config.method)
        self.preprocessing = Preprocessing(**config.views)
        self.labels = database.labels(config.labels.kind, config.labels.a)
        self.task = Task(database.scale, database.distortions, int(self.labels.level.max()))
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
            return srcc(
                self.predict(model, split.validation).mos, self.labels.mos[split.validation]
            )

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
                if self.cached and not refetched and name.startswith(_BACKBONE)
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
        labels = self.labels.take(split.train)
        self.method.prepare(model, self.config, labels, lambda: self.features(model)[split.train])
        fill(model, named_arrays(model) | inherited)  # inherited layers keep their own statistics
        if self.cached:
            self.features(model)
        return model, inherited, seen

    def _inherit(self, model: Model, index: int, split: Split) -> tuple[Arrays, set[str]]:
        card, arrays = checkpoints.open_model(self.config.init, index)
        seen = set(card["seen"])
        if leaked := len(seen.intersection(self.database.digests[split.test].tolist())):
            raise UserError(
                f"{self.config.init} was trained on {leaked} of split {index}'s test images, or on "
                "distortions of them. Give both runs the same seed, splits and protocol."
            )
        own = named_arrays(model)
        shared = {name: array for name, array in arrays.items() if name in own}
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
            cache = functools.partial(
                FeatureCache(model.encoder, self.preprocessing), self.database
            )
            self._features = cluster.shared_out(cache, np.arange(len(self.database)))
        return self._features

    def predict(self, model: Model, rows: np.ndarray) -> Prediction:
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
            "proxy": self.database.proxy,
            "seen": sorted(seen),
        }


def _has_encoder(arrays: Arrays) -> bool:
    return any(name.startswith("encoder.") for name in arrays)


def _check_cacheable(model: Model, preprocessing: Preprocessing) -> None:
    learned = [
        n for n in named_arrays(model) if n.startswith("encoder.") and not n.startswith(_BACKBONE)
    ]
    if learned or preprocessing.crops < 0:
        raise UsageError(
            "These features cannot be cached: this model learns before it pools, or takes every "
            "tile of an image. Set backbone.mode to frozen or tuned."
        )
