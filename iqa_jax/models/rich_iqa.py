"""RichIQA (Min et al. 2024), after the authors' released description of the network."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.pooling import FeatureSelector, Pooled, Pooling, pooled
from iqa_jax.models.prediction import Prediction, level_scores
from iqa_jax.nn.layers import Dense, batch_norm
from iqa_jax.nn.numerics import unit_length

_PAPERS_POOLING = Pooling(stages=3)
ByChannel = Float[Array, "batch channels levels"]  # one node for each quality level
ByNode = Float[Array, "batch levels channels"]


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
        pairs = jnp.concatenate(
            [jnp.repeat(summary[:, None], nodes.shape[-1], 1), nodes.mT], axis=-1
        )
        return nnx.sigmoid(self.mix(pairs)).mT


class LongTermMemory(nnx.Module):
    """Two passes through one graph convolution, the first gating the second."""

    def __init__(self, width: int, levels: int, transpose: bool, *, rngs: nnx.Rngs):
        self.transpose = transpose
        self.adjacency = Dense(levels, levels, bias=False, rngs=rngs)
        self.weight = Dense(width, width, rngs=rngs)
        self.adjacency_gate = nnx.List([Dense(levels, levels, rngs=rngs) for _ in range(2)])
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


class GatedMemoryGCN(nnx.Module):
    """Maps image features to a value for each quality level, through two gated memories.

    Each level is a node of a graph. A short-term memory sees each node beside the mean of all, and
    a long-term memory passes the nodes twice through one graph convolution (Min et al. 2024).
    Nothing persists from one call to the next but the statistics of a batch normalisation. A call
    maps features of shape (batch, in_features) to vectors of unit length, of shape (batch, levels).

    Args:
        in_features: The length of an image's feature vector.
        width: The channels of each node.
        levels: The number of quality levels.
        transpose: Whether to transpose where the authors' code reshapes, which scrambles nodes and
            channels.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> memory = models.GatedMemoryGCN(640, rngs=nnx.Rngs(0))
        >>> memory(jnp.ones((8, 640))).shape
        (8, 5)
    """

    def __init__(
        self,
        in_features: int,
        *,
        width: int = 256,
        levels: int = 5,
        transpose: bool = False,
        rngs: nnx.Rngs,
    ):
        self.attention = Dense(in_features, levels, bias=False, rngs=rngs)
        self.content = Dense(in_features, width, rngs=rngs)
        self.short_term = ShortTermMemory(width, rngs=rngs)
        self.long_term = LongTermMemory(width, levels, transpose, rngs=rngs)

    def __call__(self, features: Float[Array, "batch features"]) -> Float[Array, "batch levels"]:
        nodes = self.content(features)[:, :, None] * nnx.sigmoid(self.attention(features))[:, None]
        return unit_length(jnp.mean(self.long_term(nodes, self.short_term(nodes)) + nodes, axis=1))


class RichIQAHead(nnx.Module):
    def __init__(
        self,
        selector: FeatureSelector,
        memory: GatedMemoryGCN | None,
        memory_weight: float,
        hidden: int,
        levels: tuple[float, ...],
        *,
        rngs: nnx.Rngs,
    ):
        self.selection, self.levels = selector, levels
        self.memory, self.memory_weight = memory, memory_weight
        self.first = Dense(selector.size, hidden, rngs=rngs)
        self.second = Dense(hidden, len(levels), rngs=rngs)

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        features = self.selection(features, mask).reshape(len(features), -1)
        logits = self.second(self.first(unit_length(features)))
        if self.memory is not None:
            logits += self.memory_weight * (self.memory(features) - logits)
        return Prediction.of_distribution(nnx.softmax(logits), self.levels)


class RichIQA(Model):
    """The whole network of Min et al. 2024: two dense layers beside a `GatedMemoryGCN`.

    A call maps images of shape (batch, height, width, 3) to a `Prediction` with a distribution of
    shape (batch, levels). See `Model` for several views of an image.

    Args:
        backbone: The paper has CvT-21.
        levels: Each level's score on 0..1, or their number, if they are evenly spread.
        pooling: The paper averages each of the last three stages.
        hidden_features: The width between the two dense layers.
        memory_width: The channels of each node of the memory.
        memory_weight: The memory's share of the logits. 0 leaves the memory out.
        transpose: As for `GatedMemoryGCN`.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> model = models.RichIQA(models.CvT(depths=(1, 1, 1), rngs=rngs), rngs=rngs)
        >>> model(jnp.ones((2, 384, 384, 3))).distribution.shape
        (2, 5)
    """

    def __init__(
        self,
        backbone: Backbone,
        *,
        levels: int | Sequence[float] = 5,
        pooling: Pooling = _PAPERS_POOLING,
        hidden_features: int = 640,
        memory_width: int = 256,
        memory_weight: float = 0.001,
        transpose: bool = False,
        rngs: nnx.Rngs,
    ):
        (encoder, selector), scores, memory = pooled(backbone, pooling), level_scores(levels), None
        if memory_weight:
            memory = GatedMemoryGCN(
                selector.size,
                width=memory_width,
                levels=len(scores),
                transpose=transpose,
                rngs=rngs,
            )
        head = RichIQAHead(selector, memory, memory_weight, hidden_features, scores, rngs=rngs)
        super().__init__(encoder, head)
