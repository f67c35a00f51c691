"""Train and test one model for each split, sharing the backbone, features and compiled step."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from etils import epath
from flax import nnx
from ml_collections import ConfigDict

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.databases.mixture import Mixture
from iqa_jax.databases.splits import Split
from iqa_jax.devices import warn_of_unused_gpu
from iqa_jax.errors import UsageError, UserError
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Task, find_method
from iqa_jax.methods.building import build_loss, build_model, model_spec
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import BACKBONE, Model, without_encoder
from iqa_jax.nn.arrays import assign, fill, named_arrays, named_variables
from iqa_jax.runtime import log
from iqa_jax.training import cluster
from iqa_jax.training.batches import (
    Loader,
    RandomViews,
    split_seed,
    steps_per_epoch,
    training_batches,
)
from iqa_jax.training.evaluator import Evaluator
from iqa_jax.training.features import HeldFeatures, check_cacheable
from iqa_jax.training.loop import Loop, Progress
from iqa_jax.training.multi_step import MultiSteps, SingleSteps
from iqa_jax.training.optimizers import check_optimizer
from iqa_jax.training.parents import Leaks, Parent, parents_of
from iqa_jax.training.step import Arrays, OptimizerSpec, initial_state, make_step, make_steps
from iqa_jax.training.warm_start import SCALES, WarmStart, warm_start
from iqa_jax.weights.backbones import Origin, load_backbone, random_backbone


class Trainer:
    def __init__(
        self,
        config: ConfigDict,
        database: Mixture,
        begun: epath.Path | None = None,
        parents: Mapping[str, Parent] | None = None,
    ):
        """`begun` is the workdir, if it has checkpoints already. `parents` are by their role."""
        if config.batch_size % jax.device_count():
            raise UsageError(
                f"batch_size must be a multiple of the {jax.device_count()} devices, and is "
                f"{config.batch_size}. To keep it, give each GPU or host its own splits: start N "
                "jobs with `--shard I/N --num-processes 1` and one workdir, as docs/gpus.sh does."
            )
        warn_of_unused_gpu()
        self.config, self.database = config, database
        self.method = find_method(config.method)
        check_optimizer(config.optimizer)
        self.labels = database.labels(config.labels.kind, config.labels.a)
        first, *others = database.parts
        self.task = Task(
            first.scale,
            database.distortions,
            int(self.labels.level.max()),
            other_scales=tuple(part.scale for part in others),
            proxies=tuple(index for index, part in enumerate(others, 1) if part.proxy),
            without_sos=tuple(i for i, p in enumerate(database.parts) if p.label_kind == "mos"),
        )
        self.model_spec, self.optimizer_spec = (
            model_spec(config, self.task),
            OptimizerSpec.of(config),
        )
        self.preprocessing, self.cached = self.model_spec.views, self.model_spec.cached
        self.loss = build_loss(config, self.task)
        self.features = HeldFeatures(database, self.preprocessing, self.method.condense)
        self.evaluator = Evaluator(
            database, self.labels, self.preprocessing, self.features if self.cached else None
        )
        self.views = RandomViews(database, self.preprocessing, config.input.memory_gb)
        self.backbone, self.origin = None, None
        if name := config.backbone.name:
            pretrained = config.backbone.pretrained
            self.backbone, self.origin = (
                _backbone_of_run(name, begun) if pretrained else random_backbone(name, config.seed)
            )
        self.parents = parents_of(config) if parents is None else parents
        self._train_step: Any = None

    def train(
        self, index: int, split: Split, folder: epath.Path, **for_card: Any
    ) -> tuple[Model, Progress]:
        """Trains a split's model to its end, or only restores it if that has been done."""
        config, found = self.config, checkpoints.finished(folder / "checkpoints")
        if all(cluster.gather(bool(found))) and found:
            return self._restored(found[1]), Progress(**found[0]["progress"])
        seed = split_seed(config.seed, index)
        self.method.sampler(self.labels, split.train)  # refuses unfit data before any long work
        labels, taught = self._distilled(index, split)
        model, warm = self._start(index, split, seed, labels)
        refetched = self.cached and self.origin and self.origin.hub and not warm.has_encoder
        trainee = without_encoder(model) if self.cached else nnx.clone(model)
        stepper, load = self._stepper(model, trainee)
        batches = functools.partial(
            training_batches,
            load,
            labels,
            split.train,
            self.method.sampler,
            batch_size=config.batch_size,
            seed=seed,
            workers=config.input.workers,
            shard=(jax.process_index(), jax.process_count()),
        )
        named = named_variables(model)

        def validate(variables: Arrays) -> float | None:
            assign(named, variables)
            return self.evaluator.mean_srcc(model, split.validation)

        epoch = steps_per_epoch(len(split.train), config.batch_size)
        loop = Loop(
            stepper,
            batches=lambda steps: batches(steps=steps),
            validate=validate if len(split.validation) > 1 else None,
            steps=config.max_steps or config.epochs * epoch,
            validate_steps=config.validate_epochs * epoch,
            select=config.select,
            checkpoint_seconds=config.checkpoint_seconds,
            seed=seed,
            home=folder,
            card=self._card(
                warm.seen
                | taught
                | self.database.digests_behind(np.append(split.train, split.validation))
            )
            | {"faults": list(getattr(model.head, "fault_names", ()))}
            | for_card,
            constants={
                name: variable.get_value()
                for name, variable in named.items()
                if self.cached and not refetched and name.startswith(BACKBONE)
            },
        )
        selected, history = loop.run(initial_state(trainee, self.optimizer_spec), f"Split {index}")
        assign(named, selected)
        return model, history

    def _stepper(
        self, model: Model, trainee: Model
    ) -> tuple[SingleSteps | MultiSteps, Loader | None]:
        """How to take the steps, and what loads the inputs for that."""
        make = make_steps if self.cached else make_step
        self._train_step = self._train_step or make(trainee, self.loss, self.optimizer_spec)
        if not self.cached:
            return SingleSteps(self._train_step), self.views
        features = self.features.for_steps(model)
        return MultiSteps(self._train_step, features, self.config.batch_size), None

    def baseline(self, index: int, split: Split) -> np.ndarray | None:
        """The MOS that the model `init` gives the test images, if it is at hand and can score."""
        init = self.parents.get("init")
        if not (init and len(split.test) and all(cluster.gather(init.at_hand()))):
            return None
        opened = init.open(index, self._leaks(split))
        try:
            return init.scores(opened, self.database, split.test, self.config.precision)
        except UserError as error:
            log.warning("%s gives no baseline: %s", init.location, error)
            return None

    def _new_model(self, seed: int) -> Model:
        constant = self.cached and not (self.config.init or self.config.backbone.rank)
        backbone = self.backbone if constant else nnx.clone(self.backbone)
        return build_model(self.config, backbone, self.task, seed)

    def _restored(self, arrays: checkpoints.Arrays) -> Model:
        """It needs neither parent, nor any file that `prepare` reads."""
        assign(named_variables(model := self._new_model(seed=0)), arrays)
        if self.config.init and any(name.startswith("encoder.") for name in arrays):
            self.features.forget()
        return model

    def _distilled(self, index: int, split: Split) -> tuple[Labels, set[str]]:
        """The labels, with the teacher's MOS for the training images; and what that has seen."""
        if not (teacher := self.parents.get("teacher")):
            return self.labels, set()
        opened, mos = teacher.open(index, self._leaks(split)), self.labels.mos.copy()
        mos[split.train] = teacher.scores(opened, self.database, split.train, self.config.precision)
        return self.labels._replace(mos=mos), set(opened[0]["seen"])

    def _leaks(self, split: Split) -> Leaks:
        return functools.partial(self._familiar, split.test)

    def _start(
        self, index: int, split: Split, seed: int, labels: Labels
    ) -> tuple[Model, WarmStart]:
        """A model ready to train, and what it took from `init`."""
        model = self._new_model(seed)
        if self.cached:
            check_cacheable(model, self.preprocessing)
        own = named_arrays(model)
        warm = warm_start(
            self.parents.get("init"), index, own, self._leaks(split), self.method.per_database
        )
        if self.config.restandardize:
            warm = warm.without_standardization()
        if warm.has_encoder:
            self.features.forget()
        if warm.arrays:
            fill(model, own | warm.arrays)
        new = own.keys() - warm.arrays.keys()
        if not all(name.startswith((BACKBONE, SCALES)) for name in new):
            labels, rows = labels.take(split.train), split.train
            self.method.prepare(model, self.model_spec, labels, lambda: self.features(model)[rows])
            if warm.arrays:  # these keep their statistics
                fill(model, named_arrays(model) | warm.arrays)
        if self.cached:
            self.features(model)
        return model, warm

    def _familiar(self, rows: np.ndarray, seen: set[str]) -> int:
        protocol = self.config.protocol
        if protocol.name == "leave_one_distortion_out" and protocol.share_content:
            return len(seen.intersection(self.database.digests[rows].tolist()))
        return int(self.database.related_to(seen)[rows].sum())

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
            "parents": {role: parent.identity for role, parent in self.parents.items()},
        }


def _backbone_of_run(name: str, workdir: epath.Path | None) -> tuple[Backbone, Origin]:
    """The first release refused fewer weights and read no normalisation. Its runs stay that way."""
    if workdir is None:
        return load_backbone(name)
    with contextlib.suppress(UserError):
        backbone, origin = load_backbone(name)
        if "normalization" not in origin.architecture:
            return backbone, origin
    stored = checkpoints.open_model(str(workdir))[0]["backbone"] or {"architecture": {}}
    return load_backbone(name, unchecked="normalization" not in stored["architecture"])
