"""GraphIQA's networks for its two phases (Sun et al. 2022)."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from iqa_jax.errors import check_choice
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.distortion_graph import (
    EdgeEmbeddingGraph,
    Edges,
    FuzzyPredictor,
    GraphLayers,
    NodeMask,
    Nodes,
    normalize_adjacency,
    row_means,
)
from iqa_jax.models.pooling import LAST_AVERAGE, FeatureSelector, Pooled, Pooling, pooled
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.modes import Modal
from iqa_jax.nn.numerics import masked_mean

_GRAPHS = ("per_view", "per_image", "per_batch")


def _image_graphs(views: Array, mask: Mask, graph: str) -> tuple[Nodes, NodeMask]:
    """An image's own views as graphs, shaped (batch, graphs, nodes, ...)."""
    axis = 1 if graph == "per_image" else 2
    return jnp.expand_dims(views, axis), jnp.expand_dims(mask, axis)


class GraphIQAHead(Modal):
    def __init__(
        self,
        selector: FeatureSelector,
        builder: EdgeEmbeddingGraph | None,
        *,
        graph: str,
        edge_summary: str,
        use_nodes: bool,
        use_edges: bool,
        gaussian: bool,
        rngs: nnx.Rngs,
    ):
        check_choice("graph", graph, _GRAPHS)
        check_choice("edge_summary", edge_summary, ("self", "row_mean"))
        self.selection, self.builder = selector, builder
        self.graph, self.edge_summary = graph, edge_summary
        self.use_nodes, self.use_edges = use_nodes, use_edges
        width = selector.view_size
        if builder is not None:
            width = use_nodes * builder.node_width + use_edges * builder.edge_width
        self.regressor = FuzzyPredictor(width, gaussian, rngs=rngs)

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        x, real = _image_graphs(self.selection.each_view(features), mask, self.graph)
        if self.builder is not None and self.graph == "per_batch" and not self.deterministic:
            # The batch's images are the nodes. A score must not depend on others, so only here.
            x = self._embedded(self.builder, x.swapaxes(0, 2), real.swapaxes(0, 2)).swapaxes(0, 2)
        elif self.builder is not None:
            x = self._embedded(self.builder, x, real)
        return Prediction(0.5 + masked_mean(self.regressor(x), real, (1, 2)) / 4)  # levels 1 to 5

    def _embedded(self, builder: EdgeEmbeddingGraph, x: Nodes, real: NodeMask) -> Nodes:
        nodes, edges = builder(x, real)
        own = self.edge_summary == "self"
        edges = jnp.einsum("...iic->...ic", edges) if own else row_means(edges, real)
        return jnp.concatenate([nodes] * self.use_nodes + [edges] * self.use_edges, axis=-1)


class GraphIQA(Model):
    """GraphIQA's second phase, which regresses a score from a distortion graph (Sun et al. 2022).

    A call maps images of shape (batch, height, width, 3) to a `Prediction` of scores of shape
    (batch,). See `Model` for several views of an image. The backbone and `head.builder` have the
    names that they have in `GraphIQAPretraining`, so they can start from it.

    Args:
        backbone: The paper has ResNet-50.
        pooling: The paper averages the last stage.
        node_width: As for `EdgeEmbeddingGraph`.
        edge_width: As for `EdgeEmbeddingGraph`.
        node_layers: As for `EdgeEmbeddingGraph`.
        edge_layers: As for `EdgeEmbeddingGraph`.
        edges_from: As for `EdgeEmbeddingGraph`.
        graph: What a graph's nodes are: one view ("per_view"), an image's views ("per_image"), or
            the batch's images ("per_batch"). In evaluation mode the last is "per_view", so that a
            score does not depend on other images.
        edge_summary: Whether a node is joined by its "self" edge or by the "row_mean" of its edges.
        use_nodes: Whether the regressor reads the nodes.
        use_edges: Whether it reads the edges. With neither, it reads the backbone's features.
        gaussian: Whether training draws the score from a predicted Gaussian (Eq. 8).
        rngs: For the initial weights, and for that noise.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> backbone = models.ResNet(depths=(1, 1, 1, 1), rngs=rngs)
        >>> model = models.GraphIQA(backbone, rngs=rngs)
        >>> model(jnp.ones((2, 224, 224, 3))).mos.shape
        (2,)
    """

    def __init__(
        self,
        backbone: Backbone,
        *,
        pooling: Pooling = LAST_AVERAGE,
        node_width: int = 2048,
        edge_width: int = 64,
        node_layers: int = 3,
        edge_layers: int = 3,
        edges_from: str = "features",
        graph: str = "per_batch",
        edge_summary: str = "self",
        use_nodes: bool = True,
        use_edges: bool = True,
        gaussian: bool = True,
        rngs: nnx.Rngs,
    ):
        (encoder, selector), builder = pooled(backbone, pooling), None
        if use_nodes or use_edges:
            builder = EdgeEmbeddingGraph(
                selector.view_size,
                node_width=node_width,
                edge_width=edge_width,
                node_layers=node_layers,
                edge_layers=edge_layers,
                edges_from=edges_from,
                rngs=rngs,
            )
        head = GraphIQAHead(
            selector,
            builder,
            graph=graph,
            edge_summary=edge_summary,
            use_nodes=use_nodes,
            use_edges=use_edges,
            gaussian=gaussian,
            rngs=rngs,
        )
        super().__init__(encoder, head)


class PretrainingHead(Modal):
    def __init__(
        self,
        selector: FeatureSelector,
        builder: EdgeEmbeddingGraph,
        *,
        graph: str,
        code_width: int,
        type_layers: int,
        levels: int,
        signed_degrees: bool,
        rngs: nnx.Rngs,
    ):
        check_choice("graph", graph, _GRAPHS)
        self.selection, self.builder, self.graph, self.levels = selector, builder, graph, levels
        width, self.signed_degrees = builder.node_width, signed_degrees
        self.type_network = GraphLayers.halving(width, width // 2, code_width, type_layers, rngs)
        self.level_predictor = FuzzyPredictor(width + builder.edge_width, gaussian=True, rngs=rngs)

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        views = self.selection.each_view(features)
        if not self.deterministic:
            return self._of_triplets(views, mask)
        x, real = _image_graphs(views, mask, self.graph)
        nodes, edges = self.builder(x, real)
        probes = {
            "node": masked_mean(nodes, real[..., None], (1, 2)),
            "type_code": masked_mean(self._code(nodes, edges, real), real[..., :1], 1),
        }
        level = masked_mean(self._levels(nodes, edges, real), real, (1, 2))
        return Prediction(self._score(level), probes=probes)

    def _of_triplets(self, views: Array, mask: Mask) -> Prediction:
        """Three graphs for each view: of the anchor's images, the positive's and the negative's."""
        if len(views) % 3:
            raise ValueError(
                f"In training mode, a batch is three graphs of equal size, and not {len(views)} "
                "images. To score images, call eval() first."
            )
        x, real = (a.reshape(3, -1, *a.shape[1:]).swapaxes(1, 2) for a in (views, mask))
        nodes, edges = self.builder(x, real)
        levels = self._levels(nodes, edges, real)
        extras = {"levels": levels, "codes": self._code(nodes, edges, real)}
        return Prediction(self._score(masked_mean(levels, real, 1).ravel()), extras=extras)

    def _code(self, nodes: Nodes, edges: Edges, real: NodeMask) -> Array:
        """The type discrimination network (Eq. 6)."""
        codes = self.type_network(nodes, normalize_adjacency(edges.mean(-1), self.signed_degrees))
        return masked_mean(codes, real[..., None], -2)

    def _levels(self, nodes: Nodes, edges: Edges, real: NodeMask) -> Array:
        x = jnp.concatenate([nodes, row_means(edges, real)], axis=-1)
        return (1 + self.levels) / 2 + self.level_predictor(x)

    def _score(self, level: Array) -> Array:
        return (self.levels - level) / (self.levels - 1)


class GraphIQAPretraining(Model):
    """GraphIQA's first phase, which learns distortion types and levels (Sun et al. 2022).

    In evaluation mode, a call maps images of shape (batch, height, width, 3) to a `Prediction`
    whose score is the mildness of the predicted level. In training mode, the batch is three graphs
    of equally many images: two of one distortion type, and then one of another. The prediction's
    `extras` then hold each graph's type code as "codes", of shape (3, views, code_width), and each
    image's level as "levels", of shape (3, views, batch / 3).

    Args:
        backbone: The paper has ResNet-50.
        pooling: The paper averages the last stage.
        node_width: As for `EdgeEmbeddingGraph`.
        edge_width: As for `EdgeEmbeddingGraph`.
        node_layers: As for `EdgeEmbeddingGraph`.
        edge_layers: As for `EdgeEmbeddingGraph`.
        edges_from: As for `EdgeEmbeddingGraph`.
        graph: In evaluation mode, whether a graph is one view ("per_view") or an image's views
            ("per_image").
        code_width: The length of a type code.
        type_layers: The number of graph convolutions that make it.
        levels: The number of distortion levels, which run from 1, the mildest.
        signed_degrees: Whether the type network's degrees are plain sums of the edges, as in the
            authors' code, where they can give NaN. Otherwise they sum magnitudes.
        rngs: For the initial weights, and for the noise of the level predictor.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> backbone = models.ResNet(depths=(1, 1, 1, 1), rngs=rngs)
        >>> model = models.GraphIQAPretraining(backbone, rngs=rngs)
        >>> model(jnp.ones((12, 224, 224, 3))).extras["levels"].shape
        (3, 1, 4)
    """

    def __init__(
        self,
        backbone: Backbone,
        *,
        pooling: Pooling = LAST_AVERAGE,
        node_width: int = 2048,
        edge_width: int = 64,
        node_layers: int = 3,
        edge_layers: int = 3,
        edges_from: str = "features",
        graph: str = "per_view",
        code_width: int = 256,
        type_layers: int = 3,
        levels: int = 5,
        signed_degrees: bool = False,
        rngs: nnx.Rngs,
    ):
        if levels < 2:
            raise ValueError(f"Pretraining needs two distortion levels or more, not {levels}.")
        encoder, selector = pooled(backbone, pooling)
        builder = EdgeEmbeddingGraph(
            selector.view_size,
            node_width=node_width,
            edge_width=edge_width,
            node_layers=node_layers,
            edge_layers=edge_layers,
            edges_from=edges_from,
            rngs=rngs,
        )
        head = PretrainingHead(
            selector,
            builder,
            graph=graph,
            code_width=code_width,
            type_layers=type_layers,
            levels=levels,
            signed_degrees=signed_degrees,
            rngs=rngs,
        )
        super().__init__(encoder, head)
