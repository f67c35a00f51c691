"""From a config to its model and its loss. The methods themselves never see a config."""

import functools

import jax.numpy as jnp
from flax import nnx
from ml_collections import ConfigDict

from iqa_jax.errors import UsageError
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.methods.base import Loss, LossSpec, ModelSpec, Task, find_method
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model
from iqa_jax.models.prediction import LearnedScales
from iqa_jax.nn.layers import Dense, set_precision
from iqa_jax.nn.modes import initial_rngs


def model_spec(config: ConfigDict, task: Task) -> ModelSpec:
    return ModelSpec(
        config.get("model", ConfigDict()),
        task,
        Preprocessing(**config.views),
        normalize=config.backbone.normalize,
        cached=config.backbone.mode == "cached",
        pretrained=config.backbone.pretrained and not config.init,
    )


def build_loss(config: ConfigDict, task: Task) -> Loss:
    spec = LossSpec(config.loss, task, config.batch_size, config.labels.a)
    return functools.partial(find_method(config.method).loss, spec)


def build_model(config: ConfigDict, backbone: Backbone | None, task: Task, seed: int) -> Model:
    model = find_method(config.method).build(model_spec(config, task), backbone, initial_rngs(seed))
    if not isinstance(model, Model):
        raise UsageError(
            f"The method '{config.method}' must build an iqa_jax.models.Model(encoder, head), and "
            f"not a {type(model).__name__}."
        )
    if config.loss.score == "linearity":
        model.logistic = nnx.Param(jnp.array([jnp.log(4.0), 0.5]))  # starts near the identity
    if task.other_scales:
        model.scales = LearnedScales((task.scale, *task.other_scales))
    if config.backbone.frozen_stages:
        if backbone is None:
            raise UsageError("This method has no backbone. Set backbone.frozen_stages to 0.")
        backbone.above(config.backbone.frozen_stages)  # refuses too many, before any long work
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
