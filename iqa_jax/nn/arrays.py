"""A module's variables as a flat dictionary of named arrays: the form weights are stored in."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax.nn.modes import restart, streams


def named_variables(module: nnx.Module) -> dict[str, nnx.Variable]:
    """Random keys are left out: a training step makes its own, and scoring draws nothing."""
    return {
        ".".join(map(str, path)): node
        for path, node in nnx.iter_graph(module)
        if isinstance(node, nnx.Variable) and not isinstance(node, nnx.RngState)
    }


def named_arrays(module: nnx.Module, kind: type = nnx.Variable) -> dict[str, jax.Array]:
    return {
        name: v.get_value() for name, v in named_variables(module).items() if isinstance(v, kind)
    }


def fill(module: nnx.Module, arrays: Mapping[str, Any]) -> None:
    """Give every variable of `module`, which may be abstract, the array of its name."""
    variables = named_variables(module)
    if missing := [name for name in variables if name not in arrays]:
        raise ValueError(f"{missing[0]} is missing")
    assign(variables, arrays)
    for index, stream in enumerate(streams(module)):
        if isinstance(stream.key.get_value(), jax.ShapeDtypeStruct):
            restart(stream, jax.random.key(index))


def assign(variables: Mapping[str, nnx.Variable], arrays: Mapping[str, Any]) -> None:
    """Give those of `variables` that have a namesake in `arrays` that array."""
    for name in filter(arrays.__contains__, variables):
        array, expected = arrays[name], variables[name].get_value()
        if array.shape != expected.shape:
            raise ValueError(f"{name} has shape {array.shape}, not {expected.shape}")
        if isinstance(array, np.ndarray):  # `jnp.asarray` would compile a program for each shape
            array = jax.device_put(array.astype(expected.dtype, copy=False))
        variables[name].set_value(jnp.asarray(array, expected.dtype))
