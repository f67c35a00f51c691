"""RichIQA (Min et al. 2024), after the authors' released description of the network."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax import losses
from iqa_jax.labels import LEVELS, Labels
from iqa_jax.methods.base import LossSpec, Method, ModelSpec, Task, Terms
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.pooling import FeatureSelector, Pooled, PooledStages, fit_selection
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense, batch_norm
from iqa_jax.nn.numerics import safe_sqrt, unit_length

_NODES = len(LEVELS)
ByChannel = Float[Array, "batch channels 5"]  # one node for each quality level
ByNode = Float[Array, "batch 5 channels"]


def _leaky(x: Array) -> Array:
    return nnx.leaky_relu(x, 0.2)


class ShortTermMemory(nnx.Module):
    """Each node, seen beside the mean of all nodes."""

    def __init__(self, width: int, *, rngs: nnx.Rngs):
        self.summary = Dense(width, width, rngs=rngs)
        self.norm = batch_norm(width, rngs)
        self.mix = Dense(2 * width, width, rngs=rngs)

    def __call__(self, nodes: ByChannel) -> ByChannel:
        summary = _leaky(self.norm(self.summary(nodes.mean(-1))))
        pairs = jnp.concatenate([jnp.repeat(summary[:, None], _NODES, 1), nodes.mT], axis=-1)
        return nnx.sigmoid(self.mix(pairs)).mT


class LongTermMemory(nnx.Module):
    """Two passes through one graph convolution, the first gating the second."""

    def __init__(self, width: int, transpose: bool, *, rngs: nnx.Rngs):
        self.transpose = transpose
        self.adjacency = Dense(_NODES, _NODES, bias=False, rngs=rngs)
        self.weight = Dense(width, width, rngs=rngs)
        self.adjacency_gate = nnx.List([Dense(_NODES, _NODES, rngs=rngs) for _ in range(2)])
        self.weight_gate = nnx.List([Dense(width, width, rngs=rngs) for _ in range(2)])

    def __call__(self, nodes: ByChannel, recent: ByChannel) -> ByChannel:
        adjacency = self._gated(self.adjacency_gate, nodes, self._mix_nodes(nodes.mT))
        weight = self._gated(self.weight_gate, self._turn(recent), self._mix_channels(recent))
        return nnx.sigmoid(
            self._mix_nodes(adjacency).mT * (nodes + recent) * self._mix_channels(weight)
        )

    def _gated(self, gate: nnx.List, present: Array, past: Array) -> Array:
        past = jax.lax.stop_gradient(self._turn(past))
        return self._turn(present + jnp.tanh(gate[0](present) + gate[1](past)) * past)

    def _mix_nodes(self, x: ByNode) -> ByNode:
        return _leaky(self.adjacency(x.mT)).mT

    def _mix_channels(self, x: ByChannel) -> ByChannel:
        return _leaky(self.weight(x.mT)).mT

    def _turn(self, x: Array) -> Array:
        """The released network reshapes here, which scrambles nodes and channels."""
        return x.mT if self.transpose else x.reshape(x.mT.shape)


class Memory(nnx.Module):
    def __init__(self, features: int, width: int, transpose: bool, *, rngs: nnx.Rngs):
        self.attention = Dense(features, _NODES, bias=False, rngs=rngs)
        self.content = Dense(features, width, rngs=rngs)
        self.short_term = ShortTermMemory(width, rngs=rngs)
        self.long_term = LongTermMemory(width, transpose, rngs=rngs)

    def __call__(self, features: Float[Array, "batch features"]) -> Float[Array, "batch 5"]:
        nodes = self.content(features)[:, :, None] * nnx.sigmoid(self.attention(features))[:, None]
        return unit_length(jnp.mean(self.long_term(nodes, self.short_term(nodes)) + nodes, axis=1))


class Head(nnx.Module):
    def __init__(
        self,
        selection: FeatureSelector,
        levels: tuple[float, ...],
        *,
        hidden: int,
        memory_width: int,
        memory_weight: float,
        transpose: bool,
        rngs: nnx.Rngs,
    ):
        self.selection, self.levels, self.memory_weight = selection, levels, memory_weight
        self.memory = (
            Memory(selection.size, memory_width, transpose, rngs=rngs) if memory_weight else None
        )
        self.first = Dense(selection.size, hidden, rngs=rngs)
        self.second = Dense(hidden, _NODES, rngs=rngs)

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        features = self.selection(features, mask).reshape(len(features), -1)
        logits = self.second(self.first(unit_length(features)))
        if self.memory is not None:
            logits += self.memory_weight * (self.memory(features) - logits)
        return Prediction.of_distribution(nnx.softmax(logits), self.levels)


def build(design: ModelSpec, backbone: Backbone, task: Task, rngs: nnx.Rngs) -> Model:
    keys = ("hidden", "memory_width", "memory_weight", "transpose")
    selection = FeatureSelector.configured(backbone, design)
    head = Head(selection, task.scale.levels, **{key: design.model[key] for key in keys}, rngs=rngs)
    return Model(PooledStages.configured(backbone, design), head)


def loss(objective: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """The SOS is drawn toward what the SOS hypothesis expects of the *predicted* MOS."""
    weights, mos = objective.weights, prediction.mos
    expected = safe_sqrt(objective.sos_constant * mos * (1 - mos))
    return {
        "emd": weights.emd_weight
        * losses.earth_movers(prediction.distribution, labels.distribution).mean(),
        "sos": weights.sos_weight
        * weights.scale**2
        * losses.mean_squared(prediction.sos, expected),
        **score_terms(weights, prediction, labels.mos),
    }


METHOD = Method(build, loss, fit_selection)
