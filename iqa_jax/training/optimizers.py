"""Any of Optax's optimizers and schedules by name, with its state as named arrays."""

import ast
import collections
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from ml_collections import ConfigDict

from iqa_jax.errors import UsageError, check_choice

Arrays = dict[str, Any]

# Their number of steps may be traced, so that splits of different sizes share one compilation.
OWN_SCHEDULES = ("constant", "cosine")
_RATES = ("learning_rate", "max_learning_rate")


def check_optimizer(settings: ConfigDict) -> None:
    """Tries the config's section `optimizer` on shapes alone, before any long work."""

    def update(weights: Arrays) -> Any:
        optimizer = make_optimizer(settings, learning_rate(settings, jnp.zeros((), int), 1000))
        extras = {"value": 0.0, "grad": weights, "value_fn": optax.tree.sum}
        return optimizer.update(weights, optimizer.init(weights), weights, **extras)

    try:
        jax.eval_shape(update, {"weights": jnp.zeros((2, 2))})
    except UsageError:
        raise
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"Optax refuses {settings.name} with the schedule {settings.schedule}: {error}. Check "
            "optimizer.options and optimizer.schedule_options against its documentation."
        ) from error


def make_optimizer(settings: ConfigDict, rate: Any) -> optax.GradientTransformationExtraArgs:
    """For one step, at that step's learning rate."""
    choices = {
        prefix + name: value
        for prefix, module in (("", optax), ("contrib.", optax.contrib))
        for name, value in vars(module).items()
        if inspect.isfunction(value) and not name.startswith("scale_by") and _takes(value, *_RATES)
    }
    check_choice("optimizer.name", settings.name, choices)
    make = choices[settings.name]
    ours = dict.fromkeys(_RATES, rate) | {"weight_decay": settings.weight_decay}
    optimizer = _call(make, ours, settings, "options")
    if settings.weight_decay and not _takes(make, "weight_decay"):
        # Added to the gradient, as the papers' code does.
        optimizer = optax.chain(optax.add_decayed_weights(settings.weight_decay), optimizer)
    return optax.with_extra_args_support(optimizer)


def learning_rate(settings: ConfigDict, step: jax.Array, steps: Any) -> jax.Array:
    warmth = jnp.minimum(1, (step + 1) / jnp.maximum(settings.warmup * steps, 1))
    if settings.schedule in OWN_SCHEDULES:
        if settings.schedule_options:
            raise UsageError(f"The schedule {settings.schedule} takes no schedule_options.")
        decay = (1 + jnp.cos(jnp.pi * step / steps)) / 2 if settings.schedule == "cosine" else 1
        return settings.learning_rate * warmth * decay
    names = [name for name in vars(optax.schedules) if name.endswith(("_schedule", "_decay"))]
    check_choice("optimizer.schedule", settings.schedule, [*OWN_SCHEDULES, *names])
    make = getattr(optax.schedules, settings.schedule)
    ours = {
        **dict.fromkeys(("value", "peak_value"), settings.learning_rate),
        **dict.fromkeys(("decay_steps", "transition_steps"), steps),
        "init_value": 0.0 if _takes(make, "peak_value") else settings.learning_rate,
        "end_value": 0.0,
        "warmup_steps": max(1, round(settings.warmup * steps)),
    }
    rate = _call(make, ours, settings, "schedule_options")(step)
    return rate if _takes(make, "warmup_steps") else rate * warmth


def named_state(state: optax.OptState) -> Arrays:
    """Such as `count` and `mu.head.first`. Random keys are stored as their numbers."""
    leaves = (jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(state))
    return dict(zip(_names(state), map(jnp.asarray, leaves), strict=True))


def state_like(template: optax.OptState, named: Arrays) -> optax.OptState:
    """The inverse of `named_state`."""
    leaves = [
        jax.random.wrap_key_data(named[name]) if _is_key(like) else named[name]
        for name, like in zip(_names(template), jax.tree.leaves(template), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _names(state: optax.OptState) -> list[str]:
    """Without places in a chain, which one version of Optax may number unlike another."""
    names, seen = [], collections.Counter[str]()
    for path, _ in jax.tree.leaves_with_path(state):
        parts = tuple(part for part in path if not isinstance(part, jax.tree_util.SequenceKey))
        name = jax.tree_util.keystr(parts, simple=True, separator=".") or "state"
        names.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return names


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _takes(function: Callable[..., Any], *names: str) -> bool:
    return not inspect.signature(function).parameters.keys().isdisjoint(names)


def _call(function: Callable[..., Any], ours: Arrays, settings: ConfigDict, key: str) -> Any:
    """With those of `ours` that it takes, and the user's arguments under `key`."""
    try:
        call = ast.parse(f"call({settings[key]})", mode="eval").body
        if not isinstance(call, ast.Call) or call.args:
            raise ValueError("not keywords alone")
        given = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
    except (SyntaxError, ValueError) as error:
        raise UsageError(
            f"Write optimizer.{key} as Python's keyword arguments, such as "
            f"'momentum=0.9,nesterov=True', and not as {settings[key]!r}."
        ) from error
    for name in given:
        if name in _RATES:
            raise UsageError(f"Set optimizer.learning_rate, and leave {name} out of the options.")
        check_choice(
            f"argument of {function.__name__},", name, inspect.signature(function).parameters
        )
    return function(**{name: x for name, x in ours.items() if _takes(function, name)} | given)
