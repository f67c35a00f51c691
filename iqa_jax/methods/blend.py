"""A small head for several databases: that of `default-1` and `fast-1`, and of `adapt`."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax import losses
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, LossSpec, Method, ModelSpec, Terms
from iqa_jax.methods.pooling import fit_selector, guarded, merge_views
from iqa_jax.methods.sampling import with_partners
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model
from iqa_jax.models.gaussian_heads import BlendHead
from iqa_jax.models.prediction import Prediction

_BEST_DEPTH = 0.58  # from 0 at the pixels to 1 at the last stage
_CLEAR_GAP = 0.02  # the ranking loss fades for pairs that are in order by more than this


def build(spec: ModelSpec, backbone: Backbone, rngs: nnx.Rngs) -> Model:
    encoder, selector, guard = guarded(spec, backbone, spec.model.solved)
    settings = spec.arguments("hidden", "dropout", "solved")
    head = BlendHead(selector, spec.task.scale.levels, **settings, guard=guard, rngs=rngs)
    return Model(encoder, head)


def loss(spec: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """People's ratings are learned as they are. Of proxy labels, only the gaps within pairs."""
    weights, count = spec.weights, spec.batch_size
    proxies = spec.task.proxies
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


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    """Quality lives in the middle stages, so these get the largest values."""
    selection = model.head.selection
    fit_selector(model, spec, labels, features)
    depth = (np.arange(len(selection.widths)) + 0.5) / len(selection.widths)
    weights = np.exp(-spec.model.focus * (depth - _BEST_DEPTH) ** 2).repeat(selection.widths)
    selection.scale[...] *= (weights / np.sqrt(np.mean(weights**2)))[None, None]


METHOD = Method(build, loss, prepare, with_partners, merge_views)
