"""GraphIQA's distortion graph (Sun et al. 2022): the parts its two phases share."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from iqa_jax.errors import check_choice
from iqa_jax.nn.layers import Dense
from iqa_jax.nn.modes import Noise
from iqa_jax.nn.numerics import masked_mean, unit_length

Nodes = Float[Array, "*graphs nodes width"]
NodeMask = Bool[Array, "*graphs nodes"]
Edges = Float[Array, "*graphs nodes nodes edge_width"]
Adjacency = Float[Array, "*graphs nodes nodes"]


def normalize_adjacency(weights: Adjacency, signed: bool = False) -> Adjacency:
    """D^-1/2 (A + I) D^-1/2.

    Learned weights can be negative, so plain row sums can reach zero and give NaN. The degrees
    here sum magnitudes: the same for weights that are not negative, and never below one.
    `signed` gives the plain sums, as in the authors' code.
    """
    identity = jnp.broadcast_to(jnp.eye(weights.shape[-1]), weights.shape)
    scale = jnp.sum((weights if signed else jnp.abs(weights)) + identity, axis=-1) ** -0.5
    return scale[..., :, None] * (weights + identity) * scale[..., None, :]


class GraphLayers(nnx.Module):
    """Dense layers with ReLU between; given an adjacency, graph convolutions."""

    def __init__(self, widths: Sequence[int], *, bias: bool, rngs: nnx.Rngs):
        init = nnx.initializers.xavier_uniform()
        self.layers = nnx.List(
            [Dense(i, o, bias=bias, init=init, rngs=rngs) for i, o in itertools.pairwise(widths)]
        )

    @classmethod
    def halving(
        cls, inputs: int, first: int, outputs: int, depth: int, rngs: nnx.Rngs
    ) -> "GraphLayers":
        """Its hidden layers halve in width from `first`."""
        hidden = [max(1, first >> layer) for layer in range(depth - 1)]
        return cls([inputs, *hidden, outputs], bias=False, rngs=rngs)

    def __call__(self, x: Nodes, adjacency: Adjacency | None = None) -> Nodes:
        for index, layer in enumerate(self.layers):
            x = layer(nnx.relu(x) if index else x)
            x = x if adjacency is None else adjacency @ x
        return x


class EdgeEmbeddingGraph(nnx.Module):
    """Builds GraphIQA's distortion graph, in which nodes and edges are both vectors.

    Dense layers embed each sample's features as a node (Sun et al. 2022, Eq. 1). Each pair's
    product starts an edge, and graph convolutions among the edges embed them (Eqs. 2-5). Their
    memory grows with the fourth power of the number of nodes.

    Args:
        in_features: The length of a sample's feature vector.
        node_width: The length of a node's embedding.
        edge_width: The length of an edge's embedding.
        node_layers: The number of dense layers.
        edge_layers: The number of graph convolutions.
        edges_from: Whether edges start from the "features", as in the authors' code, or from the
            "nodes", as in their paper.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> graph = models.EdgeEmbeddingGraph(512, node_width=128, rngs=nnx.Rngs(0))
        >>> nodes, edges = graph(jnp.ones((6, 512)))
        >>> nodes.shape, edges.shape
        ((6, 128), (6, 6, 64))
    """

    def __init__(
        self,
        in_features: int,
        *,
        node_width: int = 2048,
        edge_width: int = 64,
        node_layers: int = 3,
        edge_layers: int = 3,
        edges_from: str = "features",
        rngs: nnx.Rngs,
    ):
        check_choice("edges_from", edges_from, ("features", "nodes"))
        self.from_nodes = edges_from == "nodes"
        self.node_width, self.edge_width = node_width, edge_width
        self.nodes = GraphLayers([in_features] + [node_width] * node_layers, bias=True, rngs=rngs)
        inputs = node_width if self.from_nodes else in_features
        self.edges = GraphLayers.halving(inputs, node_width // 2, edge_width, edge_layers, rngs)

    def __call__(self, features: Nodes, mask: NodeMask | None = None) -> tuple[Nodes, Edges]:
        """Embeds the nodes and edges of one graph, or of a batch of graphs.

        Args:
            features: One vector for each node. Shape (..., nodes, in_features).
            mask: False for nodes that only pad, which then reach no other. Shape (..., nodes).

        Returns:
            The nodes, of shape (..., nodes, node_width), and the edges, of shape
            (..., nodes, nodes, edge_width).
        """
        nodes = self.nodes(features)
        ends = unit_length(nodes if self.from_nodes else features)
        ends = ends if mask is None else jnp.where(mask[..., None], ends, 0)  # so similar to none
        products = ends[..., :, None, :] * ends[..., None, :, :]
        edges = products.reshape(*products.shape[:-3], -1, products.shape[-1])
        similarity = unit_length(edges) @ unit_length(edges).mT
        edges = self.edges(edges, normalize_adjacency(similarity))
        return nodes, edges.reshape(*products.shape[:-1], -1)


def row_means(edges: Edges, mask: NodeMask) -> Nodes:
    """For each node, the mean of its edges."""
    return masked_mean(edges, mask[..., None, :, None], -2)


class FuzzyPredictor(nnx.Module):
    """A mean and a scale (Eq. 8). Training draws from them; scoring takes the mean."""

    def __init__(self, inputs: int, gaussian: bool, *, rngs: nnx.Rngs):
        self.layers = GraphLayers([inputs, max(1, inputs // 2), 2], bias=True, rngs=rngs)
        self.noise = Noise(rngs) if gaussian else None

    def __call__(self, x: Nodes) -> Float[Array, "*graphs nodes"]:
        mean, scale = jnp.moveaxis(self.layers(x), -1, 0)
        return mean if self.noise is None else mean + scale * self.noise.normal(mean.shape)
