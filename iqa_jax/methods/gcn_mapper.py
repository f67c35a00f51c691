"""The GCN label mapper (Gao, Min, Cao, Liu and Zhai, IEEE TCSVT 2025)."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax import losses
from iqa_jax.errors import check_choice
from iqa_jax.labels import LEVELS, Labels
from iqa_jax.methods.base import Features, LossSpec, Method, ModelSpec, Task, Terms
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.pooling import FeatureSelector, Pooled, PooledStages
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense
from iqa_jax.weights.glove import word_vectors

_NODES = len(LEVELS)


def label_graph(
    distributions: Float[np.ndarray, "images 5"], *, tau: float, p: float, presence: float
) -> Float[np.ndarray, "5 5"]:
    """Eqs. 7-10. A label describes an image if it has at least `presence` of the votes."""
    present = (distributions >= presence).astype(float)
    together = present.T @ present
    conditional = together / np.maximum(np.diag(together), 1)[:, None]
    neighbours = (conditional >= tau) & ~np.eye(_NODES, dtype=bool)
    shares = neighbours / np.maximum(neighbours.sum(1, keepdims=True), 1)
    return p * shares + (1 - p) * np.eye(_NODES)


class ChannelAttention(nnx.Module):
    """A factor in 0..1 for each channel, from the channels' averages (Eq. 2)."""

    def __init__(self, width: int, *, rngs: nnx.Rngs):
        self.squeeze = Dense(width, max(1, width // 4), rngs=rngs)
        self.excite = Dense(max(1, width // 4), width, rngs=rngs)

    def __call__(self, averages: Float[Array, "*batch width"]) -> Float[Array, "*batch width"]:
        return nnx.sigmoid(self.excite(nnx.relu(self.squeeze(averages))))


class GraphMapper(nnx.Module):
    """Two graph convolutions turn the labels' vectors into a map from features to logits."""

    def __init__(self, words: int, hidden: int, features: int, zero_start: bool, *, rngs: nnx.Rngs):
        def uniform(inputs: int, outputs: int) -> Array:
            return jax.random.uniform(rngs(), (inputs, outputs), minval=-1) / outputs**0.5

        self.words = nnx.Variable(jnp.eye(_NODES, words))
        self.graph = nnx.Variable(jnp.eye(_NODES))
        self.first = nnx.Param(uniform(words, hidden))
        self.second = nnx.Param(uniform(hidden, features) * (not zero_start))

    def __call__(self, features: Float[Array, "batch features"]) -> Float[Array, "batch 5"]:
        hidden = nnx.leaky_relu(self.graph[...] @ self.words[...] @ self.first[...], 0.2)
        return features @ (self.graph[...] @ hidden @ self.second[...]).T  # Eqs. 11-14


class Head(nnx.Module):
    def __init__(
        self,
        selection: FeatureSelector,
        mapper: GraphMapper | Dense,
        attention: bool,
        levels: tuple[float, ...],
        *,
        rngs: nnx.Rngs,
    ):
        self.selection, self.mapper, self.levels = selection, mapper, levels
        self.bias = nnx.Param(jnp.zeros((1, _NODES))) if selection.standardize else None
        widths = selection.widths if attention else ()
        self.attention = nnx.List([ChannelAttention(width, rngs=rngs) for width in widths])

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        selected = self.selection(features, mask)
        if self.attention:  # a positive factor commutes with each pooling, so it can come after
            averages = self.selection.averages(features, mask)
            stages = jnp.split(averages, np.cumsum(self.selection.widths)[:-1], axis=-1)
            factors = [attend(x) for attend, x in zip(self.attention, stages, strict=True)]
            selected *= jnp.concatenate(factors, axis=-1)
        logits = self.mapper(selected.reshape(len(selected), -1))
        if self.bias is not None:  # centred features cannot say which levels are common
            logits += self.bias[...]
        return Prediction.of_distribution(nnx.softmax(logits), self.levels)


def build(design: ModelSpec, backbone: Backbone, task: Task, rngs: nnx.Rngs) -> Model:
    model, selection = design.model, FeatureSelector.configured(backbone, design)
    check_choice("model.mapper", model.mapper, ("gcn", "dense"))
    mapper: GraphMapper | Dense
    if model.mapper == "gcn":
        words = model.glove_size if model.glove else _NODES
        mapper = GraphMapper(words, model.hidden, selection.size, model.zero_start, rngs=rngs)
    else:
        init = nnx.initializers.zeros if model.zero_start else None
        mapper = Dense(selection.size, _NODES, init=init, rngs=rngs)
    head = Head(selection, mapper, model.attention, task.scale.levels, rngs=rngs)
    return Model(PooledStages.configured(backbone, design), head)


def prepare(model: Model, design: ModelSpec, labels: Labels, features: Features) -> None:
    settings, head = design.model, model.head
    if isinstance(head.mapper, GraphMapper):
        graph = label_graph(
            labels.distribution, tau=settings.tau, p=settings.p, presence=settings.presence
        )
        head.mapper.graph[...] = jnp.asarray(graph, jnp.float32)
        if settings.glove:
            head.mapper.words[...] = jnp.asarray(word_vectors(settings.glove, settings.glove_size))
    if head.bias is not None:
        head.bias[...] = jnp.log(jnp.asarray(labels.distribution.mean(0, keepdims=True)) + 1e-3)
    head.selection.fit(features)


def loss(objective: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """Eq. 22."""
    emd = losses.earth_movers(prediction.distribution, labels.distribution).mean()
    return {
        "emd": objective.weights.emd_weight * emd,
        **score_terms(objective.weights, prediction, labels.mos),
    }


METHOD = Method(build, loss, prepare)
