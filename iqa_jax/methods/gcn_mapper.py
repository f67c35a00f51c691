"""The GCN label mapper (Gao, Min, Cao, Liu and Zhai, IEEE TCSVT 2025)."""

import jax.numpy as jnp
import numpy as np
from flax import nnx

from iqa_jax import losses
from iqa_jax.errors import check_choice
from iqa_jax.labels import LEVELS, Labels
from iqa_jax.methods.base import Features, LossSpec, Method, ModelSpec, Terms
from iqa_jax.methods.pooling import fit_selector, pooling_of
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model
from iqa_jax.models.gcn_mapper import LabelMapperNetwork, label_graph
from iqa_jax.models.prediction import Prediction
from iqa_jax.weights.glove import word_vectors


def build(spec: ModelSpec, backbone: Backbone, rngs: nnx.Rngs) -> Model:
    """The graph and the words are placeholders, until `prepare` or a checkpoint fills them."""
    model, levels = spec.model, len(LEVELS)
    check_choice("model.mapper", model.mapper, ("gcn", "dense"))
    return LabelMapperNetwork(
        backbone,
        np.eye(levels) if model.mapper == "gcn" else None,
        levels=spec.task.scale.levels,
        pooling=pooling_of(spec, backbone),
        attention=model.attention,
        words=np.eye(levels, model.glove_size) if model.glove else None,
        hidden_features=model.hidden,
        zero_start=model.zero_start,
        feature_length=model.feature_length,
        rngs=rngs,
    )


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    settings, head = spec.model, model.head
    if settings.mapper == "gcn":
        graph = label_graph(
            labels.distribution, tau=settings.tau, p=settings.p, presence=settings.presence
        )
        head.mapper.graph[...] = jnp.asarray(graph, jnp.float32)
        if settings.glove:
            head.mapper.words[...] = jnp.asarray(word_vectors(settings.glove, settings.glove_size))
    if head.bias is not None:
        head.bias[...] = jnp.log(jnp.asarray(labels.distribution.mean(0, keepdims=True)) + 1e-3)
    fit_selector(model, spec, labels, features)


def loss(spec: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """Eq. 22."""
    emd = losses.earth_movers(prediction.distribution, labels.distribution).mean()
    return {
        "emd": spec.weights.emd_weight * emd,
        **score_terms(spec.weights, prediction, labels.mos),
    }


METHOD = Method(build, loss, prepare)
