"""Our side, through the code that training and scoring use."""

import time

import jax
import numpy as np

import iqa_jax
from benchmarks.inputs import FORWARD, TRAINING, Work, pixels
from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.heap import keep_freed_memory
from iqa_jax.labels import Labels, Scale
from iqa_jax.methods.base import Task
from iqa_jax.methods.building import build_loss, build_model
from iqa_jax.models.pooling import PooledStages
from iqa_jax.nn.layers import set_precision
from iqa_jax.nn.precision import resolve_precision
from iqa_jax.scoring.inference import Encoder
from iqa_jax.training import cluster
from iqa_jax.training.batches import Batch, training_batches
from iqa_jax.training.multi_step import SingleSteps
from iqa_jax.training.step import OptimizerSpec, State, initial_state, make_step
from iqa_jax.training.trainer import Trainer
from iqa_jax.weights.backbones import load_backbone

_MOST_STEPS = 1000


def forward(precision: str, name: str) -> Work:
    network = PooledStages(load_backbone(name)[0], normalize=False)
    set_precision(network, precision)
    encoder, images = Encoder(network), pixels(FORWARD)
    return lambda: next(encoder([images]))[:, 0]


def _step(precision: str, statistics: str) -> tuple[jax.stages.Wrapped, State, Batch]:
    keys = {"precision": precision, "loss.score": "mse", "backbone.statistics": statistics}
    config = iqa_jax.load_config("dcq:resnet50", keys)
    task, spec = Task(Scale(0, 1)), OptimizerSpec.of(config)
    model = build_model(config, load_backbone("resnet50")[0], task, seed=0)
    batch = Batch(pixels(TRAINING)[:, None], Labels(np.linspace(0, 1, TRAINING[0]), *[None] * 5))
    return make_step(model, build_loss(config, task), spec), initial_state(model, spec), batch


def working_memory(precision: str, statistics: str) -> int:
    """The bytes that a step needs beside the weights, the optimizer's state and the batch."""
    step, state, batch = _step(precision, statistics)
    program = step.lower(state, batch, 0, _MOST_STEPS, 0).compile()
    return program.memory_analysis().temp_size_in_bytes  # type: ignore[union-attr]


def fine_tuning(precision: str, statistics: str, keep_memory: bool) -> Work:
    if keep_memory:
        keep_freed_memory()
    step, state, batch = _step(precision, statistics)
    steps, state = SingleSteps(step), cluster.place(state, cluster.shardings()[0])
    spans = [range(step, step + 1) for step in range(_MOST_STEPS)]
    strides = steps(state, [batch] * _MOST_STEPS, spans, _MOST_STEPS, 0)
    return lambda: jax.block_until_ready(next(strides))[1]


def device() -> tuple[str, str]:
    """Its kind, and what `auto` precision is on it."""
    return jax.devices()[0].device_kind, resolve_precision("auto")


def share_of_waiting(steps: int = 8) -> float:
    """The share of time that fine-tuning ResNet-50 on the demo's images waits for a batch."""
    config = iqa_jax.load_config("dcq:resnet50", {"batch_size": TRAINING[0]})
    trainer = Trainer(config, Mixture([open_database("demo")]))
    model = build_model(config, trainer.backbone, trainer.task, seed=0)
    step = make_step(model, trainer.loss, trainer.optimizer_spec)
    state, rows = (
        jax.tree.map(np.array, initial_state(model, OptimizerSpec.of(config))),
        np.arange(len(trainer.database)),
    )
    batches = training_batches(
        trainer.views,
        trainer.labels,
        rows,
        trainer.method.sampler,
        batch_size=config.batch_size,
        seed=0,
        steps=range(2 + steps),
    )
    clock = []
    for batch in batches:
        clock.append(time.perf_counter())
        state, _ = jax.block_until_ready(step(state, batch, 0, 1, 0))
        clock.append(time.perf_counter())
    spans = np.diff(clock)[3:]  # from after the steps that compile: a wait, a step, a wait, ...
    return float(spans[::2].sum() / spans.sum())
