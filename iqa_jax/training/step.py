"""One step of the optimizer on the global batch, compiled once for all splits."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from ml_collections import ConfigDict

from iqa_jax.errors import UsageError
from iqa_jax.methods.base import Loss, Terms
from iqa_jax.models.base import BACKBONE, Model
from iqa_jax.nn.arrays import fill, named_arrays, named_variables
from iqa_jax.nn.compiler import training_options
from iqa_jax.nn.layers import set_for_training
from iqa_jax.nn.precision import full_precision
from iqa_jax.training.batches import Batch
from iqa_jax.training.optimizers import (
    OWN_SCHEDULES,
    learning_rate,
    make_optimizer,
    named_state,
    state_like,
)

Arrays = dict[str, Any]


class State(NamedTuple):
    """The model's variables and the optimizer's state, each by name."""

    variables: Arrays
    optimizer: Arrays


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

    def trained(self, model: Model) -> list[str]:
        """The names of the weights that learn. Frozen stages then have no backward pass."""
        frozen = self.frozen(model)
        return [name for name in named_arrays(model, nnx.Param) if name not in frozen]

    @property
    def static(self) -> tuple[str, ...]:
        """The arguments that a step is compiled for: Optax's schedules need a known length."""
        return () if self.optimizer.schedule in OWN_SCHEDULES else ("steps",)


def initial_state(model: Model, spec: OptimizerSpec) -> State:
    variables = named_arrays(model)
    optimizer = make_optimizer(spec.optimizer, spec.optimizer.learning_rate)
    state = optimizer.init({name: variables[name] for name in spec.trained(model)})
    return State(variables, named_state(state))


def make_objective(model: Model, loss: Loss, spec: OptimizerSpec) -> Callable[..., Any]:
    """(trained, all variables, batch, key) to the loss, and its terms and the new variables."""
    graph, abstract = nnx.split(nnx.eval_shape(lambda: nnx.clone(model)))
    frozen = spec.frozen(model)

    @full_precision
    def objective(trained: Arrays, variables: Arrays, batch: Batch, key: jax.Array) -> Any:
        model = nnx.merge(graph, abstract, copy=True)
        fill(model, variables | trained)
        set_for_training(model, key, spec.remat, frozen)
        forward = model.predict if model.encoder is None else model  # on features, or on views
        terms = _checked(loss(forward(batch.inputs, database=batch.labels.database), batch.labels))
        updated = named_arrays(model)
        return sum(terms.values()), (terms, {name: updated[name] for name in variables})

    return objective


def make_step(model: Model, loss: Loss, spec: OptimizerSpec) -> jax.stages.Wrapped:
    step = _plain_step(model, loss, spec)
    return jax.jit(
        step, donate_argnums=0, static_argnames=spec.static, compiler_options=training_options()
    )


def make_steps(model: Model, loss: Loss, spec: OptimizerSpec) -> Callable[..., tuple[State, Terms]]:
    """The first `count` of a stack of batches of rows of `features`; and a stack of their terms.

    Without `features`, the batches hold the features themselves. `count` is traced, so a step's
    result does not depend on which steps it is taken with.
    """
    # Jitted, so that it is traced once.
    train_step = jax.jit(_plain_step(model, loss, spec), static_argnames=spec.static)

    def train_steps(
        features: jax.Array | None,
        state: State,
        batches: Batch,
        count: Any,
        first: Any,
        steps: Any,
        seed: Any,
    ) -> Any:
        def take(index: Any, state: State) -> tuple[State, Terms]:
            inputs, labels = jax.tree.map(lambda stack: stack[index], batches)
            if features is not None:
                inputs = features.at[inputs].get(mode="promise_in_bounds")
            return train_step(state, Batch(inputs, labels), first + index, steps, seed)

        def take_and_note(index: Any, so_far: tuple[State, Terms]) -> tuple[State, Terms]:
            state, terms = take(index, so_far[0])
            return state, {name: so_far[1][name].at[index].set(terms[name]) for name in terms}

        blank = {name: jnp.zeros(len(batches.inputs)) for name in jax.eval_shape(take, 0, state)[1]}
        return jax.lax.fori_loop(0, count, take_and_note, (state, blank))

    return jax.jit(
        train_steps,
        donate_argnums=1,
        static_argnames=spec.static,
        compiler_options=training_options(),
    )


def _plain_step(
    model: Model, loss: Loss, spec: OptimizerSpec
) -> Callable[..., tuple[State, Terms]]:
    objective, names, settings = (
        make_objective(model, loss, spec),
        spec.trained(model),
        spec.optimizer,
    )

    def train_step(state: State, batch: Batch, step: Any, steps: Any, seed: Any) -> Any:
        trained = {name: state.variables[name] for name in names}
        key = jax.random.fold_in(jax.random.key(seed), step)

        def loss_at(weights: Arrays) -> Any:
            return objective(weights, state.variables, batch, key)

        (total, (terms, variables)), gradients = jax.value_and_grad(loss_at, has_aux=True)(trained)
        norm = optax.tree.norm(gradients)
        if settings.clip:
            gradients = optax.tree.scale(
                settings.clip / jnp.maximum(norm, settings.clip), gradients
            )
        optimizer = make_optimizer(settings, learning_rate(settings, step, steps))
        before = state_like(jax.eval_shape(optimizer.init, trained), state.optimizer)
        # Only an optimizer that searches along a line reads these.
        extras = {"value": total, "grad": gradients, "value_fn": lambda x: loss_at(x)[0]}
        updates, after = optimizer.update(gradients, before, trained, **extras)
        for name in updates:
            updates[name] *= settings.backbone_factor if name.startswith(BACKBONE) else 1
        trained = optax.apply_updates(trained, updates)
        return State(variables | trained, named_state(after)), {**terms, "gradient": norm}

    return train_step


def _checked(terms: Any) -> Terms:
    scalars = isinstance(terms, dict) and terms and not any(map(jnp.ndim, terms.values()))
    if not scalars or terms.keys() & {"gradient", "step"}:
        raise UsageError(
            "A method's loss must return scalars by name, such as {'mse': errors.mean()}, and "
            f"none named 'gradient' or 'step'. This one gave {jax.tree.map(jnp.shape, terms)}."
        )
    return terms
