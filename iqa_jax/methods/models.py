"""Make a model from a config, for training or to fill from a checkpoint."""

import jax.numpy as jnp
from flax import nnx
from ml_collections import ConfigDict

from iqa_jax.backbones.base import Backbone
from iqa_jax.errors import UsageError
from iqa_jax.methods.base import Model, Task, find_method
from iqa_jax.methods.parts.prediction import LearnedScales
from iqa_jax.nn.layers import Dense, set_precision


def build_model(config: ConfigDict, backbone: Backbone | None, task: Task, seed: int) -> Model:
    model = find_method(config.method).build(config, backbone, task, nnx.Rngs(seed))
    if config.loss.score == "linearity":
        model.logistic = nnx.Param(jnp.array([jnp.log(4.0), 0.5]))  # starts near the identity
    if task.other_scales:
        model.scales = LearnedScales((task.scale, *task.other_scales))
    if config.backbone.rank:
        _add_low_rank(backbone, config.backbone.rank, nnx.Rngs(seed + 1))
    set_precision(model.encoder, config.precision)  # heads and losses stay in float32
    return model


def _add_low_rank(backbone: Backbone | None, rank: int, rngs: nnx.Rngs) -> None:
    parts = nnx.iter_modules(backbone) if backbone else ()
    layers = [part for _, part in parts if isinstance(part, Dense)]
    if not layers:
        raise UsageError("backbone.rank needs a transformer. For this backbone, set it to 0.")
    for layer in layers:
        layer.add_low_rank(rank, rngs)
