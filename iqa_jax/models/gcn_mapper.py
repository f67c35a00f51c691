"""The GCN label mapper (Gao, Min, Cao, Liu and Zhai, IEEE TCSVT 2025)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.pooling import FeatureSelector, Pooled, Pooling, pooled
from iqa_jax.models.prediction import Prediction, level_scores
from iqa_jax.nn.layers import Dense
from iqa_jax.nn.numerics import unit_length

_PAPERS_POOLING = Pooling(("average", "maximum", "second_order"))


def label_graph(
    distributions: ArrayLike, *, tau: float = 0.05, p: float = 0.25, presence: float = 0.005
) -> Float[np.ndarray, "levels levels"]:
    """Links the quality levels that describe the same images (Gao et al. 2025, Eqs. 7-10).

    Args:
        distributions: The training images' votes, as shares or counts. Shape (images, levels).
        tau: Level i is linked to level j if j describes at least this share of the images that i
            describes.
        p: The weight that a level shares among its links. It keeps the rest for itself.
        presence: A level describes an image if it has at least this share of the votes.

    Returns:
        The weighted adjacency matrix. Shape (levels, levels).

    Example:
        >>> from iqa_jax import models
        >>> models.label_graph([[0.5, 0.5, 0.0], [0.0, 0.5, 0.5]])[1].tolist()
        [0.125, 0.75, 0.125]
    """
    votes = np.asarray(distributions, float)
    if votes.ndim != 2 or not votes.size or not (votes >= 0).all() or not votes.sum(1).all():
        raise ValueError(
            "Expected votes of the shape (images, levels), some for every image, and none "
            f"negative or NaN. These have the shape {votes.shape}."
        )
    present = (votes >= presence * votes.sum(1, keepdims=True).round(6)).astype(float)
    together, identity = present.T @ present, np.eye(votes.shape[1])
    conditional = together / np.maximum(np.diag(together), 1)[:, None]
    neighbours = (conditional >= tau) & (identity == 0)
    shares = neighbours / np.maximum(neighbours.sum(1, keepdims=True), 1)
    return p * shares + (1 - p) * identity


class GCNLabelMapper(nnx.Module):
    """Maps image features to logits over quality levels, through a graph of those levels.

    Two graph convolutions turn each level's word vector into a row of a linear classifier
    (Gao et al. 2025, Eqs. 11-14). A call maps features of shape (batch, in_features) to logits of
    shape (batch, levels).

    Args:
        in_features: The length of an image's feature vector.
        graph: How the levels occur together, from `label_graph`. Shape (levels, levels).
        words: Each level's word vector. Shape (levels, size). The paper has GloVe's, which
            `iqa_jax.load_word_vectors` reads. By default, they are independent unit vectors.
        hidden_features: The width between the two convolutions.
        zero_start: Whether the second convolution starts at zero, and so all logits.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> graph = models.label_graph(jnp.ones((1, 5)))
        >>> mapper = models.GCNLabelMapper(2048, graph, rngs=nnx.Rngs(0))
        >>> mapper(jnp.ones((8, 2048))).shape
        (8, 5)
    """

    def __init__(
        self,
        in_features: int,
        graph: ArrayLike,
        *,
        words: ArrayLike | None = None,
        hidden_features: int = 512,
        zero_start: bool = False,
        rngs: nnx.Rngs,
    ):
        def uniform(inputs: int, outputs: int) -> Array:
            return jax.random.uniform(rngs(), (inputs, outputs), minval=-1) / outputs**0.5

        graph = jnp.asarray(graph, jnp.float32)
        if graph.ndim != 2 or graph.shape[0] != graph.shape[1]:
            raise ValueError(f"graph must be square, as label_graph's is, and not {graph.shape}.")
        words = jnp.eye(len(graph)) if words is None else jnp.asarray(words, jnp.float32)
        if words.ndim != 2 or len(words) != len(graph):
            raise ValueError(f"words needs a row for each of {len(graph)} levels: {words.shape}.")
        self.words, self.graph = nnx.Variable(words), nnx.Variable(graph)
        self.first = nnx.Param(uniform(words.shape[1], hidden_features))
        self.second = nnx.Param(uniform(hidden_features, in_features) * (not zero_start))

    def __call__(self, features: Float[Array, "batch features"]) -> Float[Array, "batch levels"]:
        hidden = nnx.leaky_relu(self.graph[...] @ self.words[...] @ self.first[...], 0.2)
        return features @ (self.graph[...] @ hidden @ self.second[...]).T


class ChannelAttention(nnx.Module):
    """A factor in 0..1 for each channel, from the channels' averages (Eq. 2)."""

    def __init__(self, width: int, *, rngs: nnx.Rngs):
        self.squeeze = Dense(width, max(1, width // 4), rngs=rngs)
        self.excite = Dense(max(1, width // 4), width, rngs=rngs)

    def __call__(self, averages: Float[Array, "*batch width"]) -> Float[Array, "*batch width"]:
        return nnx.sigmoid(self.excite(nnx.relu(self.squeeze(averages))))


def _at_unit_length(features: Pooled) -> Pooled:
    return unit_length(features.reshape(len(features), -1)).reshape(features.shape)


class LabelMapperHead(nnx.Module):
    def __init__(
        self,
        selector: FeatureSelector,
        mapper: GCNLabelMapper | Dense,
        attention: bool,
        levels: tuple[float, ...],
        feature_length: float,
        *,
        rngs: nnx.Rngs,
    ):
        self.selection, self.mapper, self.levels = selector, mapper, levels
        self.feature_length = feature_length
        self.bias = nnx.Param(jnp.zeros((1, len(levels)))) if selector.standardize else None
        widths = selector.widths if attention else ()
        self.attention = nnx.List([ChannelAttention(width, rngs=rngs) for width in widths])

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        selected = self.selection(features, mask)
        if self.feature_length:
            selected = self.feature_length * _at_unit_length(selected)
        if self.attention:  # a positive factor commutes with each pooling, so it can come after
            averages = self.selection.averages(features, mask)
            if self.feature_length:  # to a root mean square of one, which dense layers expect
                averages = _at_unit_length(averages) * averages[0].size ** 0.5
            stages = jnp.split(averages, np.cumsum(self.selection.widths)[:-1], axis=-1)
            factors = [attend(x) for attend, x in zip(self.attention, stages, strict=True)]
            selected *= jnp.concatenate(factors, axis=-1)
        logits = self.mapper(selected.reshape(len(selected), -1))
        if self.bias is not None:  # centred features cannot say which levels are common
            logits += self.bias[...]
        return Prediction.of_distribution(nnx.softmax(logits), self.levels)


class LabelMapperNetwork(Model):
    """The whole network of Gao et al. 2025: a backbone, channel attention, and the label mapper.

    A call maps images of shape (batch, height, width, 3) to a `Prediction` with a distribution of
    shape (batch, levels). See `Model` for several views of an image.

    Args:
        backbone: The paper has ResNet-50.
        graph: How the levels occur together, from `label_graph`. Shape (levels, levels). None puts
            a dense layer in the mapper's place, as in the paper's Table X.
        levels: Each level's score on 0..1, or their number, if they are evenly spread. By default,
            there are as many as the graph has, or five.
        pooling: The paper pools the last stage by average, maximum and second order.
        attention: Whether the channels are weighed first (Eq. 2).
        words: Each level's word vector, as for `GCNLabelMapper`. Shape (levels, size).
        hidden_features: The width between the mapper's two convolutions.
        zero_start: Whether the logits start at zero.
        feature_length: The length that each image's features are brought to. The paper leaves them
            as they are, as 0 does, and large ones then saturate the softmax within a few steps.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> graph = models.label_graph([[0.6, 0.4, 0, 0, 0], [0, 0.1, 0.3, 0.4, 0.2]])
        >>> backbone = models.ResNet(depths=(1, 1, 1, 1), rngs=rngs)
        >>> model = models.LabelMapperNetwork(backbone, graph, rngs=rngs)
        >>> model(jnp.ones((2, 448, 448, 3))).distribution.shape
        (2, 5)
    """

    def __init__(
        self,
        backbone: Backbone,
        graph: ArrayLike | None,
        *,
        levels: int | Sequence[float] | None = None,
        pooling: Pooling = _PAPERS_POOLING,
        attention: bool = True,
        words: ArrayLike | None = None,
        hidden_features: int = 512,
        zero_start: bool = False,
        feature_length: float = 32.0,
        rngs: nnx.Rngs,
    ):
        nodes = None if graph is None else jnp.asarray(graph).shape[0]
        scores = level_scores((nodes or 5) if levels is None else levels)
        if nodes not in (None, len(scores)):
            raise ValueError(f"The graph has {nodes} levels, and `levels` has {len(scores)}.")
        encoder, selector = pooled(backbone, pooling)
        mapper: GCNLabelMapper | Dense
        if graph is None:
            init = nnx.initializers.zeros if zero_start else None
            mapper = Dense(selector.size, len(scores), init=init, rngs=rngs)
        else:
            mapper = GCNLabelMapper(
                selector.size,
                graph,
                words=words,
                hidden_features=hidden_features,
                zero_start=zero_start,
                rngs=rngs,
            )
        head = LabelMapperHead(selector, mapper, attention, scores, feature_length, rngs=rngs)
        super().__init__(encoder, head)
