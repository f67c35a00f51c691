"""Training and evaluation mode, and the noise of training, by Flax's conventions."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array


class Modal(nnx.Module):
    """A module that computes something else in training. Like Flax's own, it starts in training."""

    deterministic = False  # Flax's name, which `train` and `eval` set

    def set_view(self, deterministic: bool | None = None) -> None:
        """For `nnx.view`."""
        if deterministic is not None:
            self.deterministic = deterministic


class Noise(Modal):
    """Dropout and Gaussian noise, from the stream `dropout`. Evaluation mode draws none."""

    def __init__(self, rngs: nnx.Rngs):
        self.rngs = rngs["dropout"].fork()
        self.key: Array | None = nnx.data(None)  # see `reseed`

    def normal(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros(shape) if self.deterministic else jax.random.normal(self._key(), shape)

    def drop(self, x: Array, rate: float, whole_examples: bool = False) -> Array:
        if self.deterministic or not rate:
            return x
        shape = (len(x),) + (1,) * (x.ndim - 1) if whole_examples else x.shape
        return x * jax.random.bernoulli(self._key(), 1 - rate, shape) / (1 - rate)

    def _key(self) -> Array:
        return self.rngs() if self.key is None else self.key


def initial_rngs(seed: int) -> nnx.Rngs:
    """Noise has a stream of its own, so that it has no part in which weights a seed gives."""
    return nnx.Rngs(seed, dropout=seed ^ 1)


def reseed(module: nnx.Module, key: Array) -> None:
    """Makes all that `module` draws in its next call follow from `key`.

    A `Noise` gets its key by its place among the modules. Stopped runs rely on that to resume.
    """
    for index, (_, part) in enumerate(nnx.iter_modules(module)):
        if isinstance(part, Noise):
            part.key = nnx.data(jax.random.fold_in(key, index))
    for index, stream in enumerate(streams(module)):
        restart(stream, jax.random.fold_in(key, 2**32 - 1 - index))


def streams(module: nnx.Module) -> list[nnx.RngStream]:
    return [node for _, node in nnx.iter_graph(module) if isinstance(node, nnx.RngStream)]


def restart(stream: nnx.RngStream, key: Array) -> None:
    shape = stream.key.get_value().shape  # layers that were built under `vmap` have several keys
    stream.key.set_value(jax.random.split(key, shape) if shape else key)
    stream.count.set_value(jnp.zeros(shape, jnp.uint32))
