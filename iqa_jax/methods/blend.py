"""The method of the shipped models: what helped of the published ones, for several databases."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax import losses
from iqa_jax.backbones.base import Backbone
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Design, Features, Mask, Method, Model, Objective, Task, Terms
from iqa_jax.methods.parts.pooling import Pooled, PooledStages, Selection
from iqa_jax.methods.parts.prediction import Prediction
from iqa_jax.methods.parts.sampling import with_partners
from iqa_jax.methods.parts.score_loss import score_terms
from iqa_jax.nn.layers import Dense, Random

_BEST_DEPTH = 0.58  # from 0 at the pixels to 1 at the last stage
_USUAL_SPREAD = 0.2
_CLEAR_GAP = 0.02  # the ranking loss fades for pairs that are in order by more than this


class Head(nnx.Module):
    """Predicts the centre and width of a bell, and reads the five levels' shares off it.

    So one number orders the images on every database's scale.
    """

    def __init__(
        self,
        selection: Selection,
        levels: tuple[float, ...],
        *,
        hidden: int,
        dropout: float,
        rngs: nnx.Rngs,
    ):
        zeros = nnx.initializers.zeros
        self.selection, self.levels, self.dropout = selection, levels, dropout
        self.noise = Random()
        self.linear = Dense(selection.size, 2, init=zeros, rngs=rngs)
        self.expand = Dense(selection.size, hidden, rngs=rngs)
        self.contract = Dense(
            hidden, 2, bias=False, init=nnx.initializers.normal(hidden**-0.5), rngs=rngs
        )

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        x = self.selection(features, mask).reshape(len(features), -1)
        x = self.noise.drop(x, self.dropout)
        outputs = self.linear(x) + self.contract(nnx.gelu(self.expand(x)))
        centre, width = 0.5 + 0.1 * outputs[:, :1], _USUAL_SPREAD * jnp.exp(0.1 * outputs[:, 1:])
        logits = -0.5 * ((jnp.array([self.levels]) - centre) / width) ** 2
        return Prediction.of_distribution(nnx.softmax(logits), self.levels)


def build(design: Design, backbone: Backbone, task: Task, rngs: nnx.Rngs) -> Model:
    sizes = {"hidden": design.model.hidden, "dropout": design.model.dropout}
    head = Head(Selection.configured(backbone, design), task.scale.levels, **sizes, rngs=rngs)
    return Model(PooledStages.configured(backbone, design), head)


def loss(objective: Objective, prediction: Prediction, labels: Labels) -> Terms:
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


def prepare(model: Model, design: Design, labels: Labels, features: Features) -> None:
    """Quality lives in the middle stages, so these get the largest values."""
    selection = model.head.selection
    selection.fit(features)
    depth = (np.arange(len(selection.widths)) + 0.5) / len(selection.widths)
    weights = np.exp(-design.model.focus * (depth - _BEST_DEPTH) ** 2).repeat(selection.widths)
    selection.scale[...] *= (weights / np.sqrt(np.mean(weights**2)))[None, None]


def condense(model: Model, features: np.ndarray) -> np.ndarray:
    return model.head.selection.merge(features, None)


METHOD = Method(build, loss, prepare, with_partners, condense)
