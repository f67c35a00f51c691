"""Make a model from a config, for training or to fill from a checkpoint."""

import jax.numpy as jnp
from flax import nnx
from ml_collections import ConfigDict

from iqa_jax.backbones.base import Backbone
from iqa_jax.layers import set_precision
from iqa_jax.methods.base import Model, Task, find_method


def build_model(config: ConfigDict, backbone: Backbone | None, task: Task, seed: int) -> Model:
    model = find_method(config.method).build(config, backbone, task, nnx.Rngs(seed))
    if config.loss.score == "linearity":
        model.logistic = nnx.Param(jnp.array([jnp.log(4.0), 0.5]))  # starts near the identity
    set_precision(model.encoder, config.precision)  # heads and losses stay in float32
    return model
