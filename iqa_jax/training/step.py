"""One step of Adam on the global batch, compiled once for all splits."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from ml_collections import ConfigDict

from iqa_jax.errors import check_choice
from iqa_jax.methods.base import Loss, Terms
from iqa_jax.models.base import BACKBONE, Model
from iqa_jax.nn.arrays import fill, named_arrays, named_variables
from iqa_jax.nn.compiler import training_options
from iqa_jax.nn.layers import set_for_training
from iqa_jax.nn.precision import full_precision
from iqa_jax.training.batches import Batch

Arrays = dict[str, Any]


class State(NamedTuple):
    """By name. Only the variables that have moments are trained."""

    variables: Arrays
    first_moments: Arrays
    second_moments: Arrays


@dataclasses.dataclass(frozen=True)
class OptimizerSpec:
    """Which variables learn, and how. The first two are the config's sections."""

    backbone: ConfigDict
    optimizer: ConfigDict
    remat: bool

    @classmethod
    def of(cls, config: ConfigDict) -> "OptimizerSpec":
        return cls(config.backbone, config.optimizer, config.remat)

    def frozen(self, model: Model) -> set[str]:
        """The names of the backbone's weights and statistics that stay as they are."""
        backbone, keys = getattr(model.encoder, "backbone", None), self.backbone
        if backbone is None:
            return set()
        tuned = backbone.above(keys.frozen_stages) if keys.frozen_stages else [backbone]
        learned = {
            id(variable)
            for part in (tuned if keys.mode == "tuned" else [])
            for name, variable in named_variables(part).items()
            if (
                keys.statistics == "batch"
                if isinstance(variable, nnx.BatchStat)
                else not keys.rank or ".low_rank." in f".{name}"
            )
        }
        return {BACKBONE + n for n, v in named_variables(backbone).items() if id(v) not in learned}


def initial_state(model: Model, learning: OptimizerSpec) -> State:
    """What is not trained gets no gradient, so frozen stages have no backward pass."""
    frozen = learning.frozen(model)
    trained = {n: x for n, x in named_arrays(model, nnx.Param).items() if n not in frozen}
    zeros = jax.tree.map(jnp.zeros_like, trained)
    return State(named_arrays(model), zeros, zeros)


def learning_rate(optimizer: ConfigDict, step: jax.Array, steps: jax.Array) -> jax.Array:
    """`steps` is traced, so that splits of different sizes share one compilation."""
    check_choice("optimizer.schedule", optimizer.schedule, ("constant", "cosine"))
    warmth = jnp.minimum(1, (step + 1) / jnp.maximum(optimizer.warmup * steps, 1))
    decay = (1 + jnp.cos(jnp.pi * step / steps)) / 2 if optimizer.schedule == "cosine" else 1
    return optimizer.learning_rate * warmth * decay


def make_gradients(model: Model, loss: Loss, learning: OptimizerSpec) -> Callable[..., Any]:
    """(trained, all variables, batch, key) to the gradients, the terms and the new variables."""
    graph, abstract = nnx.split(nnx.eval_shape(lambda: nnx.clone(model)))
    frozen = learning.frozen(model)

    @full_precision
    def objective(trained: Arrays, variables: Arrays, batch: Batch, key: jax.Array) -> Any:
        model = nnx.merge(graph, abstract, copy=True)
        fill(model, variables | trained)
        set_for_training(model, key, learning.remat, frozen)
        forward = model.predict if model.encoder is None else model  # on features, or on views
        prediction = forward(batch.inputs, database=batch.labels.database)
        terms = loss(prediction, batch.labels)
        updated = named_arrays(model)
        return sum(terms.values()), (terms, {name: updated[name] for name in variables})

    return jax.grad(objective, has_aux=True)


def make_step(model: Model, loss: Loss, learning: OptimizerSpec) -> jax.stages.Wrapped:
    step = _plain_step(model, loss, learning)
    return jax.jit(step, donate_argnums=0, compiler_options=training_options())


def make_steps(
    model: Model, loss: Loss, learning: OptimizerSpec
) -> Callable[..., tuple[State, Terms]]:
    """The first `count` of a stack of batches of rows of `features`; and a stack of their terms.

    `count` is traced, so a step's result does not depend on which steps it is taken with.
    """
    train_step = jax.jit(_plain_step(model, loss, learning))  # so that it is traced once

    def train_steps(
        features: jax.Array, state: State, batches: Batch, count: Any, first: Any, *rest: Any
    ) -> Any:
        def take(index: Any, state: State) -> tuple[State, Terms]:
            rows, labels = jax.tree.map(lambda stack: stack[index], batches)
            inputs = features.at[rows].get(mode="promise_in_bounds")
            return train_step(state, Batch(inputs, labels), first + index, *rest)

        def take_and_note(index: Any, so_far: tuple[State, Terms]) -> tuple[State, Terms]:
            state, terms = take(index, so_far[0])
            return state, {name: so_far[1][name].at[index].set(terms[name]) for name in terms}

        blank = {name: jnp.zeros(len(batches.inputs)) for name in jax.eval_shape(take, 0, state)[1]}
        return jax.lax.fori_loop(0, count, take_and_note, (state, blank))

    return jax.jit(train_steps, donate_argnums=1, compiler_options=training_options())


def _plain_step(
    model: Model, loss: Loss, learning: OptimizerSpec
) -> Callable[..., tuple[State, Terms]]:
    gradients_of, optimizer = make_gradients(model, loss, learning), learning.optimizer
    adam = optax.scale_by_adam()

    def train_step(state: State, batch: Batch, step: Any, steps: Any, seed: Any) -> Any:
        trained = {name: state.variables[name] for name in state.first_moments}
        key = jax.random.fold_in(jax.random.key(seed), step)
        gradients, (terms, variables) = gradients_of(trained, state.variables, batch, key)
        norm = optax.tree.norm(gradients)
        if optimizer.clip:
            gradients = optax.tree.scale(
                optimizer.clip / jnp.maximum(norm, optimizer.clip), gradients
            )
        if optimizer.weight_decay:  # added to the gradient, as the papers' code does
            gradients = optax.tree.add_scale(gradients, optimizer.weight_decay, trained)
        moments = optax.ScaleByAdamState(step, state.first_moments, state.second_moments)
        updates, moments = adam.update(gradients, moments)
        for name in updates:
            updates[name] *= optimizer.backbone_factor if name.startswith(BACKBONE) else 1
        trained = optax.tree.add_scale(trained, -learning_rate(optimizer, step, steps), updates)
        return State(variables | trained, moments.mu, moments.nu), {**terms, "gradient": norm}

    return train_step
