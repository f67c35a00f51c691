"""The config keys of a head on pooled stages, and the steps that such methods share."""

import numpy as np

from iqa_jax.errors import UsageError
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, ModelSpec
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model
from iqa_jax.models.guard import Guard, GuardedStages
from iqa_jax.models.pooling import FeatureSelector, PooledStages, Pooling, offered_pools, pooled


def pooling_of(spec: ModelSpec, backbone: Backbone | None) -> Pooling:
    """Pools that the backbone lacks are passed over, so that one preset serves any backbone."""
    if backbone is None:
        raise UsageError("This model needs a backbone. Set backbone.name.")
    model = spec.model
    return Pooling(
        tuple(pool for pool in offered_pools(backbone) if model.pooling.get(pool)),
        stages=model.stages,
        normalize=spec.normalize,
        standardize=model.standardize,
        token_weight=model.token_weight,
        overviews=spec.views.overviews,
        crops=bool(spec.views.crops),
        cacheable=spec.cached,
    )


def guarded(
    spec: ModelSpec, backbone: Backbone, only_selected: bool
) -> tuple[PooledStages, FeatureSelector, Guard | None]:
    """An encoder and its selector; and for a solved head with `model.guard`, a guard."""
    pooling = pooling_of(spec, backbone)
    if not (spec.model.guard and only_selected):
        return *pooled(backbone, pooling, only_selected), None
    if pooling.stages:
        raise UsageError("model.guard needs model.stages=0.")
    first = getattr(backbone, "members", [backbone])[0]
    guard = Guard(pooled(first, pooling, only_selected)[1])
    return *pooled(backbone, pooling, only_selected, GuardedStages), guard


def fit_selector(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    """A method's `prepare`. It asks for the features only if they are to be standardised."""
    if model.head.selection.standardize:
        model.head.selection.fit(features())


def merge_views(model: Model, features: np.ndarray) -> np.ndarray:
    """A method's `condense`, where its head reads only the mean of each kind of view."""
    return model.head.selection.merge(features, None)
