"""The encoder that most methods share: each channel's statistics over the image."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, ModelSpec
from iqa_jax.models.backbones.base import Backbone, Images
from iqa_jax.models.base import Mask, Model
from iqa_jax.nn.fused import fused_standardize
from iqa_jax.nn.numerics import largest, safe_sqrt

POOLS = ("average", "maximum", "second_order", "class_token", "attended")
_TRANSFORMERS_ONLY = ("class_token", "attended")
Pooled = Float[Array, "*batch pools channels"]


class PooledStages(nnx.Module):
    """The mean, maximum and standard deviation of every channel of every stage; and for a
    transformer, its class token, and with `attended` a mean weighted by that token's attention.

    Heads pick from these, so that one cache of features serves them all.
    """

    def __init__(
        self, backbone: Backbone, normalize: bool, stages: int = 0, attended: bool = False
    ):
        self.backbone = backbone
        self.normalize, self.stages, self.attended = normalize, stages, attended
        self.only: tuple[int, ...] = ()  # if set, the other pools are left out

    @classmethod
    def configured(cls, backbone: Backbone, design: ModelSpec) -> "PooledStages":
        stages = 0 if design.cached else design.model.stages
        attended = "attended" in design.model.pooling and backbone.has_class_token
        return cls(backbone, design.normalize, stages, attended)

    def __call__(self, images: Images) -> Pooled:
        pooled, stages = [], self.backbone.with_tokens(images)
        saliency = self.backbone.saliency(stages) if self.attended else [None] * len(stages)
        for (stage, token), weights in list(zip(stages, saliency, strict=True))[-self.stages :]:
            x = self._normalized(stage).reshape(len(stage), -1, stage.shape[-1])
            statistics = [x.mean(1), largest(x, 1), safe_sqrt(x.var(1))]
            statistics += [] if token is None else [self._normalized(token)]
            statistics += [] if weights is None else [(weights[:, None] @ x)[:, 0]]
            pooled.append(jnp.stack([statistics[i] for i in self.only] or statistics, axis=1))
        return jnp.concatenate(pooled, axis=-1)

    def _normalized(self, x: Array) -> Array:
        """A transformer's few outsized tokens would swamp the others."""
        return fused_standardize(x, 1e-6) if self.normalize else x


class FeatureSelector(nnx.Module):
    """The pooled values that a head reads, as (batch, kinds of view, pools, channels).

    The kinds of view are the mean of the overviews and the mean of the crops, where there are any.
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
        self.overviews, self.standardize = views.overviews, standardize
        self.shape = (bool(views.overviews) + bool(views.crops), len(pools), sum(self.widths))
        self.size, self.view_size = math.prod(self.shape), math.prod(self.shape[1:])
        self.mean = nnx.Variable(jnp.zeros(self.shape))
        self.scale = nnx.Variable(jnp.ones(self.shape))

    @classmethod
    def configured(cls, backbone: Backbone, design: ModelSpec) -> "FeatureSelector":
        model, views = design.model, design.views
        offered = [p for p in POOLS if backbone.has_class_token or p not in _TRANSFORMERS_ONLY]
        pools = [pool for pool in offered if model.pooling.get(pool)]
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
            values = self.merge(self._pick(features()), None)
            deviation = values.std(0)
            # A channel that is nearly dead in training must not explode on some other image.
            deviation += 0.01 * deviation.mean() + 1e-6
            self.mean[...] = jnp.asarray(values.mean(0))
            weights = np.array(self.weights, np.float32)[:, None]
            length = np.sqrt(self.size * np.mean(weights**2))
            self.scale[...] = jnp.asarray(weights / (length * deviation))

    def __call__(self, features: Pooled, mask: Mask) -> Pooled:
        return (self.merge(self._pick(features), mask) - self.mean[None]) * self.scale[None]

    def averages(self, features: Pooled, mask: Mask) -> Pooled:
        """The channels' averages as they are, whichever pools are selected."""
        return self.merge(features[:, :, :1, -self.shape[-1] :], mask)

    def each_view(self, features: Pooled) -> Float[Array, "batch views view_size"]:
        """Without merging the crops."""
        kinds = (np.arange(features.shape[1]) >= self.overviews) * (self.shape[0] - 1)
        views = (self._pick(features) - self.mean[kinds][None]) * self.scale[kinds][None]
        return views.reshape(*views.shape[:2], -1)

    def _pick(self, features: Any) -> Any:
        return features[:, :, np.array(self.pools), -self.shape[-1] :]

    def merge(self, features: Any, mask: Mask | None) -> Any:
        """One row for each kind of view. What is merged already stays as it is."""
        if features.shape[1] == self.shape[0]:
            return features
        kinds = [
            features[:, kind].mean(1, where=True if mask is None else mask[:, kind, None, None])
            for kind in (slice(self.overviews), slice(self.overviews, None))
            if features[:, kind].shape[1]
        ]
        return features.__array_namespace__().stack(kinds, axis=1)


def selected_pools(backbone: Backbone, design: ModelSpec) -> tuple[PooledStages, FeatureSelector]:
    """An encoder that computes only what the selection reads: quicker, but of use to no other."""
    encoder, selection = (
        PooledStages.configured(backbone, design),
        FeatureSelector.configured(backbone, design),
    )
    encoder.only, selection.pools = selection.pools, tuple(range(len(selection.pools)))
    encoder.stages, encoder.attended = design.model.stages, POOLS.index("attended") in encoder.only
    return encoder, selection


def fit_selection(model: Model, design: ModelSpec, labels: Labels, features: Features) -> None:
    """A method's `prepare`, where its head has nothing else to fit."""
    model.head.selection.fit(features)


def merge_views(model: Model, features: np.ndarray) -> np.ndarray:
    """A method's `condense`, where its head reads only the mean of each kind of view."""
    return model.head.selection.merge(features, None)
