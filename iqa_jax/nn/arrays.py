"""A module's variables as a flat dictionary of named arrays: the form weights are stored in."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx


def named_variables(module: nnx.Module) -> dict[str, nnx.Variable]:
    nodes = nnx.iter_graph(module)
    return {".".join(map(str, path)): v for path, v in nodes if isinstance(v, nnx.Variable)}


def named_arrays(module: nnx.Module, kind: type = nnx.Variable) -> dict[str, jax.Array]:
    return {
        name: v.get_value() for name, v in named_variables(module).items() if isinstance(v, kind)
    }


def fill(module: nnx.Module, arrays: Mapping[str, Any]) -> None:
    """Give every variable of `module`, which may be abstract, the array of its name."""
    for name, variable in named_variables(module).items():
        expected = variable.get_value()
        if name not in arrays:
            raise ValueError(f"{name} is missing")
        if arrays[name].shape != expected.shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {expected.shape}")
        variable.set_value(jnp.asarray(arrays[name], expected.dtype))
