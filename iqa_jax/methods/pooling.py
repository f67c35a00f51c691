"""The encoder that most methods share: each channel's statistics over the image."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from iqa_jax.backbones.base import Backbone, Images
from iqa_jax.data.labels import Labels
from iqa_jax.data.preprocessing import Preprocessing
from iqa_jax.errors import UsageError
from iqa_jax.methods.base import Features, Mask, Model
from iqa_jax.numerics import largest, safe_sqrt

POOLS = ("average", "maximum", "second_order", "class_token")
Pooled = Float[Array, "*batch pools channels"]


class PooledStages(nnx.Module):
    """The mean, maximum and standard deviation of every channel of every stage; and for a
    transformer, its class token.

    Heads pick from these, so that one cache of features serves them all.
    """

    def __init__(self, backbone: Backbone, normalize: bool, stages: int = 0):
        self.backbone = backbone
        self.normalize, self.stages = normalize, stages

    @classmethod
    def configured(cls, backbone: Backbone, config: ConfigDict) -> "PooledStages":
        cached = config.backbone.mode == "cached"
        return cls(backbone, config.backbone.normalize, 0 if cached else config.model.stages)

    def __call__(self, images: Images) -> Pooled:
        pooled = []
        for stage, token in self.backbone.with_tokens(images)[-self.stages :]:
            x = self._normalized(stage).reshape(len(stage), -1, stage.shape[-1])
            statistics = [x.mean(1), largest(x, 1), safe_sqrt(x.var(1))]
            statistics += [] if token is None else [self._normalized(token)]
            pooled.append(jnp.stack(statistics, axis=1))
        return jnp.concatenate(pooled, axis=-1)

    def _normalized(self, x: Array) -> Array:
        """A transformer's few outsized tokens would swamp the others."""
        return jax.nn.standardize(x, epsilon=1e-6) if self.normalize else x


class Selection(nnx.Module):
    """The pooled values that a head reads, as (batch, kinds of view, pools, channels).

    The kinds of view are the whole image and the mean of the crops, where there are any.
    With `standardize`, each value has zero mean and all have about unit length together, over
    the training images; a class token's values are `token_weight` times as large as the others.
    """

    def __init__(
        self,
        widths: Sequence[int],
        views: Preprocessing,
        *,
        stages: int,
        pools: Sequence[str],
        standardize: bool,
        token_weight: float = 1.0,
    ):
        if not 0 <= stages <= len(widths):
            raise UsageError(
                f"model.stages must be 0 (all) or 1 to {len(widths)} for this backbone."
            )
        if not pools or not token_weight:
            raise UsageError(
                f"Switch on one of model.pooling.{', .'.join(POOLS)}, and keep "
                "model.token_weight above zero."
            )
        self.widths = tuple(widths[-stages:])
        self.pools = tuple(POOLS.index(pool) for pool in pools)
        self.weights = tuple(token_weight if pool == "class_token" else 1.0 for pool in pools)
        self.whole, self.standardize = views.whole, standardize
        self.shape = (views.whole + bool(views.crops), len(pools), sum(self.widths))
        self.size, self.view_size = math.prod(self.shape), math.prod(self.shape[1:])
        self.mean = nnx.Variable(jnp.zeros(self.shape))
        self.scale = nnx.Variable(jnp.ones(self.shape))

    @classmethod
    def configured(cls, backbone: Backbone, config: ConfigDict) -> "Selection":
        model, views = config.model, Preprocessing(**config.views)
        pools = [pool for pool in POOLS[: 3 + backbone.has_class_token] if model.pooling[pool]]
        return cls(
            backbone.widths,
            views,
            stages=model.stages,
            pools=pools,
            standardize=model.standardize,
            token_weight=model.token_weight,
        )

    def fit(self, features: Features) -> None:
        if self.standardize:
            values = self._merge(self._pick(features()), None)
            deviation = values.std(0)
            # A channel that is nearly dead in training must not explode on some other image.
            deviation += 0.01 * deviation.mean() + 1e-6
            self.mean[...] = jnp.asarray(values.mean(0))
            weights = np.array(self.weights, np.float32)[:, None]
            length = np.sqrt(self.size * np.mean(weights**2))
            self.scale[...] = jnp.asarray(weights / (length * deviation))

    def __call__(self, features: Pooled, mask: Mask) -> Pooled:
        return (self._merge(self._pick(features), mask) - self.mean[None]) * self.scale[None]

    def averages(self, features: Pooled, mask: Mask) -> Pooled:
        """The channels' averages as they are, whichever pools are selected."""
        return self._merge(features[:, :, :1, -self.shape[-1] :], mask)

    def each_view(self, features: Pooled) -> Float[Array, "batch views view_size"]:
        """Without merging the crops."""
        kinds = np.minimum(np.arange(features.shape[1]), self.shape[0] - 1)
        views = (self._pick(features) - self.mean[kinds][None]) * self.scale[kinds][None]
        return views.reshape(*views.shape[:2], -1)

    def _pick(self, features: Any) -> Any:
        return features[:, :, np.array(self.pools), -self.shape[-1] :]

    def _merge(self, features: Any, mask: Mask | None) -> Any:
        if features.shape[1] == self.shape[0]:
            return features
        first = int(self.whole)
        where = True if mask is None else mask[:, first:, None, None]
        crops = features[:, first:].mean(1, keepdims=True, where=where)
        return jnp.concatenate([features[:, :first], crops], axis=1)


def fit_selection(model: Model, config: ConfigDict, labels: Labels, features: Features) -> None:
    """A method's `prepare`, where its head has nothing else to fit."""
    model.head.selection.fit(features)
