"""A small head for several databases: that of `default-1` and `fast-1`, and of `adapt`."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax import losses
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, LossSpec, Method, ModelSpec, Task, Terms
from iqa_jax.methods.sampling import with_partners
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.gaussian import RidgeGaussian, of_gaussians
from iqa_jax.models.pooling import (
    FeatureSelector,
    Pooled,
    PooledStages,
    merge_views,
    selected_pools,
)
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense, Noise

_BEST_DEPTH = 0.58  # from 0 at the pixels to 1 at the last stage
_CLEAR_GAP = 0.02  # the ranking loss fades for pairs that are in order by more than this


class Head(nnx.Module):
    """Predicts the centre and width of a bell. With `solved`, what to add to `ridge`'s."""

    def __init__(
        self,
        selection: FeatureSelector,
        levels: tuple[float, ...],
        *,
        hidden: int,
        dropout: float,
        solved: bool,
        rngs: nnx.Rngs,
    ):
        zeros = nnx.initializers.zeros
        self.selection, self.levels, self.dropout = selection, levels, dropout
        self.noise = Noise()
        self.linear = Dense(selection.size, 2, init=zeros, rngs=rngs)
        self.expand = Dense(selection.size, hidden, rngs=rngs)
        start = zeros if solved else nnx.initializers.normal(hidden**-0.5)
        self.contract = Dense(hidden, 2, bias=False, init=start, rngs=rngs)
        self.solved = RidgeGaussian(selection.size) if solved else None

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        x = self.selection(features, mask).reshape(len(features), -1)
        thinned = self.noise.drop(x, self.dropout)
        bells = self.linear(thinned) + self.contract(nnx.gelu(self.expand(thinned)))
        return of_gaussians(bells + self.solved(x) if self.solved else bells, self.levels)


def build(design: ModelSpec, backbone: Backbone, task: Task, rngs: nnx.Rngs) -> Model:
    encoder, selection = (
        selected_pools(backbone, design)
        if design.model.solved
        else (
            PooledStages.configured(backbone, design),
            FeatureSelector.configured(backbone, design),
        )
    )
    settings = {key: design.model[key] for key in ("hidden", "dropout", "solved")}
    return Model(encoder, Head(selection, task.scale.levels, **settings, rngs=rngs))


def loss(objective: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """People's ratings are learned as they are. Of proxy labels, only the gaps within pairs."""
    weights, count = objective.weights, objective.batch_size
    proxies = objective.task.proxies
    proxy = jnp.isin(labels.database, jnp.array(proxies))[:count] if proxies else False
    rated = jnp.logical_not(proxy)
    mos = jnp.where(proxy, jax.lax.stop_gradient(prediction.mos[:count]), labels.mos[:count])
    emd = losses.earth_movers(prediction.distribution, labels.distribution)[:count]
    sos = jnp.abs(prediction.sos - labels.sos)[:count]
    terms = {
        "emd": weights.emd_weight * jnp.mean(rated * emd),
        "sos": weights.sos_weight * jnp.mean(rated * sos),
        **score_terms(weights, prediction, mos),
    }
    if len(labels.mos) > count:  # the second half are the partners of the first
        gap, true_gap, steps = (
            x[:count] - x[count:] for x in (prediction.mos, labels.mos, labels.level)
        )
        known = (steps != 0) & (steps * true_gap <= 0)  # some types' levels are not in order
        disorder = _CLEAR_GAP * nnx.softplus(jnp.sign(steps) * gap / _CLEAR_GAP)
        terms["rank"] = weights.rank_weight * jnp.mean(known * disorder)
        terms["gap"] = weights.gap_weight * jnp.mean(known * (gap - true_gap) ** 2)
    return terms


def prepare(model: Model, design: ModelSpec, labels: Labels, features: Features) -> None:
    """Quality lives in the middle stages, so these get the largest values."""
    selection = model.head.selection
    selection.fit(features)
    depth = (np.arange(len(selection.widths)) + 0.5) / len(selection.widths)
    weights = np.exp(-design.model.focus * (depth - _BEST_DEPTH) ** 2).repeat(selection.widths)
    selection.scale[...] *= (weights / np.sqrt(np.mean(weights**2)))[None, None]


METHOD = Method(build, loss, prepare, with_partners, merge_views)
