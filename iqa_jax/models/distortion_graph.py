"""GraphIQA's distortion graph (Sun et al. 2022): the parts its two phases share."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from iqa_jax.errors import check_choice
from iqa_jax.nn.layers import Dense, Noise
from iqa_jax.nn.numerics import unit_length

Nodes = Float[Array, "*graphs nodes width"]
Edges = Float[Array, "*graphs nodes nodes edge_width"]
Adjacency = Float[Array, "*graphs nodes nodes"]


def normalize_adjacency(weights: Adjacency) -> Adjacency:
    """D^-1/2 (A + I) D^-1/2.

    Learned weights can be negative, so plain row sums can reach zero and give NaN. The degrees
    here sum magnitudes: the same for weights that are not negative, and never below one.
    """
    identity = jnp.broadcast_to(jnp.eye(weights.shape[-1]), weights.shape)
    scale = jnp.sum(jnp.abs(weights) + identity, axis=-1) ** -0.5
    return scale[..., :, None] * (weights + identity) * scale[..., None, :]


class Stack(nnx.Module):
    """Dense layers with ReLU between; given an adjacency, graph convolutions."""

    def __init__(self, widths: Sequence[int], *, bias: bool, rngs: nnx.Rngs):
        init = nnx.initializers.xavier_uniform()
        self.layers = nnx.List(
            [Dense(i, o, bias=bias, init=init, rngs=rngs) for i, o in itertools.pairwise(widths)]
        )

    @classmethod
    def graph(cls, inputs: int, first: int, outputs: int, depth: int, rngs: nnx.Rngs) -> "Stack":
        """Its hidden layers halve in width from `first`."""
        hidden = [max(1, first >> layer) for layer in range(depth - 1)]
        return cls([inputs, *hidden, outputs], bias=False, rngs=rngs)

    def __call__(self, x: Nodes, adjacency: Adjacency | None = None) -> Nodes:
        for index, layer in enumerate(self.layers):
            x = layer(nnx.relu(x) if index else x)
            x = x if adjacency is None else adjacency @ x
        return x


class GraphBuilder(nnx.Module):
    """The node builder (Eq. 1) and the edge builder (Eqs. 2-5)."""

    def __init__(
        self,
        features: int,
        *,
        node_width: int,
        edge_width: int,
        node_layers: int,
        edge_layers: int,
        edges_from: str,
        rngs: nnx.Rngs,
    ):
        check_choice("model.edges_from", edges_from, ("features", "nodes"))
        self.from_nodes = edges_from == "nodes"
        self.nodes = Stack([features] + [node_width] * node_layers, bias=True, rngs=rngs)
        inputs = node_width if self.from_nodes else features
        self.edges = Stack.graph(inputs, node_width // 2, edge_width, edge_layers, rngs)

    @classmethod
    def configured(cls, features: int, model: ConfigDict, rngs: nnx.Rngs) -> "GraphBuilder":
        keys = ("node_width", "edge_width", "node_layers", "edge_layers", "edges_from")
        return cls(features, **{key: model[key] for key in keys}, rngs=rngs)

    def __call__(self, features: Nodes) -> tuple[Nodes, Edges]:
        nodes = self.nodes(features)
        ends = unit_length(nodes if self.from_nodes else features)
        products = ends[..., :, None, :] * ends[..., None, :, :]
        edges = products.reshape(*products.shape[:-3], -1, products.shape[-1])
        similarity = unit_length(edges) @ unit_length(edges).mT
        edges = self.edges(edges, normalize_adjacency(similarity))
        return nodes, edges.reshape(*products.shape[:-1], -1)


def image_graphs(views: Float[Array, "batch views width"], graph: str) -> Nodes:
    """An image's own views as graphs, shaped (batch, graphs, nodes, width).

    Outside training `per_batch` is `per_view`, so that a score does not depend on other images.
    """
    check_choice("model.graph", graph, ("per_view", "per_image", "per_batch"))
    return views[:, None] if graph == "per_image" else views[:, :, None]


class FuzzyPredictor(nnx.Module):
    """A mean and a scale (Eq. 8). Training draws from them; scoring takes the mean."""

    def __init__(self, inputs: int, gaussian: bool, *, rngs: nnx.Rngs):
        self.layers = Stack([inputs, max(1, inputs // 2), 2], bias=True, rngs=rngs)
        self.noise = Noise() if gaussian else None

    def __call__(self, x: Nodes) -> Float[Array, "*graphs nodes"]:
        mean, scale = jnp.moveaxis(self.layers(x), -1, 0)
        return mean if self.noise is None else mean + scale * self.noise.normal(mean.shape)
