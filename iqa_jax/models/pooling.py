"""The encoder that most methods share: each channel's statistics over the image."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.models.backbones.base import Backbone, Images
from iqa_jax.models.base import Mask
from iqa_jax.nn.fused import fused_standardize
from iqa_jax.nn.numerics import largest, safe_sqrt

POOLS = ("average", "maximum", "second_order", "class_token", "attended")
_TRANSFORMERS_ONLY = ("class_token", "attended")
Pooled = Float[Array, "*batch pools channels"]


@dataclasses.dataclass(frozen=True)
class Pooling:
    """Says how a backbone's feature maps become the vector that a head reads.

    The defaults give the global average of the last stage, averaged over an image's views.

    Attributes:
        statistics: What is taken of each channel over the positions: "average", "maximum" and
            "second_order" (the standard deviation). A transformer also has its "class_token", and
            "attended", a mean that is weighted by that token's attention.
        stages: How many of the last stages are read. 0 reads all.
        normalize: Whether each position's channels are standardised before pooling.
        standardize: Whether the pooled values are standardised over the training images, which
            `model.head.selection.fit` is given.
        token_weight: With `standardize`, how much larger a class token's values are than the rest.
        overviews: How many of an image's first views show it whole. Their mean is kept apart from
            that of the crops.
        crops: Whether any views follow the overviews.
        cacheable: Whether the encoder pools every stage, so that its features serve any head.
    """

    statistics: tuple[str, ...] = ("average",)
    stages: int = 1
    normalize: bool = False
    standardize: bool = False
    token_weight: float = 1.0
    overviews: int = 0
    crops: bool = True
    cacheable: bool = False


LAST_AVERAGE = Pooling()


def offered_pools(backbone: Backbone) -> list[str]:
    return [pool for pool in POOLS if backbone.has_class_token or pool not in _TRANSFORMERS_ONLY]


def pooled(
    backbone: Backbone,
    pooling: Pooling,
    only_selected: bool = False,
    kind: type["PooledStages"] | None = None,
) -> tuple["PooledStages", "FeatureSelector"]:
    """An encoder, and the selector for its head.

    With `only_selected`, the encoder computes nothing else: quicker, but of use to no other head.
    """
    for name in pooling.statistics:
        check_choice("statistic of this backbone", name, offered_pools(backbone))
    selector = FeatureSelector(backbone.widths, pooling)
    stages = 0 if pooling.cacheable and not only_selected else pooling.stages
    attended = "attended" in pooling.statistics
    encoder = (kind or PooledStages)(backbone, pooling.normalize, stages, attended)
    if only_selected:
        encoder.only, selector.pools = selector.pools, tuple(range(len(selector.pools)))
    return encoder, selector


class PooledStages(nnx.Module):
    """An encoder that pools every channel of a backbone's stages over the positions.

    It maps images of shape (n, height, width, 3) to an array of shape (n, statistics, channels).
    The statistics are the mean, the maximum and the standard deviation, and for a transformer then
    its class token. The channels are those of the stages, one after another. Heads pick from
    these, so one cache of features serves them all.

    Args:
        backbone: Gives the feature maps.
        normalize: Whether each position's channels are standardised first.
        stages: How many of the last stages are pooled. 0 pools all.
        attended: Whether a fifth statistic follows: a transformer's mean, weighted by the
            attention of its class token.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> encoder = models.PooledStages(models.ResNet(depths=(1, 1, 1, 1), rngs=nnx.Rngs(0)))
        >>> encoder(jnp.ones((2, 224, 224, 3))).shape
        (2, 3, 3840)
    """

    def __init__(
        self, backbone: Backbone, normalize: bool = False, stages: int = 0, attended: bool = False
    ):
        self.backbone = backbone
        self.normalize, self.stages, self.attended = normalize, stages, attended
        self.only: tuple[int, ...] = ()  # if set, the other pools are left out

    def __call__(self, images: Images) -> Pooled:
        """Pools each image's feature maps.

        Args:
            images: Floats on 0..1. Shape (n, height, width, 3).

        Returns:
            An array of shape (n, statistics, channels).
        """
        pools, stages = [], self.backbone.with_tokens(images)
        saliency = self.backbone.saliency(stages) if self.attended else [None] * len(stages)
        for (stage, token), weights in list(zip(stages, saliency, strict=True))[-self.stages :]:
            x = self._normalized(stage).reshape(len(stage), -1, stage.shape[-1])
            statistics = [x.mean(1), largest(x, 1), safe_sqrt(x.var(1))]
            statistics += [] if token is None else [self._normalized(token)]
            statistics += [] if weights is None else [(weights[:, None] @ x)[:, 0]]
            pools.append(jnp.stack([statistics[i] for i in self.only] or statistics, axis=1))
        return jnp.concatenate(pools, axis=-1)

    def _normalized(self, x: Array) -> Array:
        """A transformer's few outsized tokens would swamp the others."""
        return fused_standardize(x, 1e-6) if self.normalize else x


class FeatureSelector(nnx.Module):
    """The pooled values that a head reads, as (batch, kinds of view, pools, channels).

    The kinds of view are the mean of the overviews and the mean of the crops, where there are any.
    With `standardize`, each value has zero mean and all have about unit length together, over
    the training images; a class token's values are `token_weight` times as large as the others.
    """

    def __init__(self, widths: Sequence[int], pooling: Pooling):
        pools = pooling.statistics
        if not 0 <= pooling.stages <= len(widths):
            raise UsageError(f"stages must be 0 (all) or 1 to {len(widths)} for this backbone.")
        if not pools or not pooling.token_weight:
            raise UsageError(f"Pool by one of {', '.join(POOLS)}, with a token_weight above zero.")
        self.widths = tuple(widths[-pooling.stages :])
        self.pools = tuple(POOLS.index(pool) for pool in pools)
        self.weights = tuple(pooling.token_weight if p == "class_token" else 1.0 for p in pools)
        self.overviews, self.standardize = pooling.overviews, pooling.standardize
        self.shape = (bool(pooling.overviews) + pooling.crops, len(pools), sum(self.widths))
        self.size, self.view_size = math.prod(self.shape), math.prod(self.shape[1:])
        self.mean = nnx.Variable(jnp.zeros(self.shape))
        self.scale = nnx.Variable(jnp.ones(self.shape))

    def fit(self, features: np.ndarray) -> None:
        """`features` are the training images', of the shape (images, views, pools, channels)."""
        if self.standardize:
            values = self.merge(self._pick(features), None)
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
