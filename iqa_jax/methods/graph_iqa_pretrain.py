"""GraphIQA's first phase: learn distortion types and levels, without any human score."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array
from ml_collections import ConfigDict

from iqa_jax import losses
from iqa_jax.errors import UserError
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, LossSpec, Method, ModelSpec, Task, Terms
from iqa_jax.methods.sampling import type_triplets
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.distortion_graph import (
    Edges,
    FuzzyPredictor,
    GraphBuilder,
    Nodes,
    Stack,
    image_graphs,
    normalize_adjacency,
)
from iqa_jax.models.pooling import FeatureSelector, Pooled, PooledStages
from iqa_jax.models.prediction import Prediction


class Head(nnx.Module):
    def __init__(
        self, selection: FeatureSelector, model: ConfigDict, levels: int, *, rngs: nnx.Rngs
    ):
        self.selection, self.graph, self.levels = selection, model.graph, max(levels, 2)
        self.builder = GraphBuilder.configured(selection.view_size, model, rngs)
        width = model.node_width
        self.type_network = Stack.graph(
            width, width // 2, model.code_width, model.type_layers, rngs
        )
        self.level_predictor = FuzzyPredictor(width + model.edge_width, gaussian=True, rngs=rngs)
        self.training = False

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        views = self.selection.each_view(features)
        if self.training:
            # Three graphs for each view, of the anchor's images, the positive's and the negative's.
            nodes, edges = self.builder(views.reshape(3, -1, *views.shape[1:]).swapaxes(1, 2))
            levels, codes = self._levels(nodes, edges), self._code(nodes, edges)
            extras = {"levels": levels, "codes": codes}
            return Prediction(self._score(levels.mean(1).ravel()), extras=extras)
        nodes, edges = self.builder(image_graphs(views, self.graph))
        probes = {"node": nodes.mean((1, 2)), "type_code": self._code(nodes, edges).mean(1)}
        return Prediction(self._score(self._levels(nodes, edges).mean((1, 2))), probes=probes)

    def _code(self, nodes: Nodes, edges: Edges) -> Array:
        """The type discrimination network (Eq. 6)."""
        return self.type_network(nodes, normalize_adjacency(edges.mean(-1))).mean(-2)

    def _levels(self, nodes: Nodes, edges: Edges) -> Array:
        middle = (1 + self.levels) / 2
        return middle + self.level_predictor(jnp.concatenate([nodes, edges.mean(-2)], axis=-1))

    def _score(self, level: Array) -> Array:
        return (self.levels - level) / (self.levels - 1)


def build(design: ModelSpec, backbone: Backbone, task: Task, rngs: nnx.Rngs) -> Model:
    head = Head(FeatureSelector.configured(backbone, design), design.model, task.levels, rngs=rngs)
    return Model(PooledStages.configured(backbone, design), head)


def loss(objective: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """Eq. 10."""
    assert prediction.extras
    settings, (anchor, *others) = objective.weights, prediction.extras["codes"]
    target = objective.task.severity(labels) if settings.by_severity else labels.level
    errors = (prediction.extras["levels"] - target.reshape(3, 1, -1)) ** 2
    if settings.anchor_only:
        others, errors = jax.lax.stop_gradient(others), errors[0]
    margin = 0.0 if settings.soft_margin else settings.margin
    return {
        "triplet": losses.triplet(anchor, *others, margin=margin, soft=settings.soft_margin).mean(),
        "level": settings.level_weight * errors.mean(),
    }


def prepare(model: Model, design: ModelSpec, labels: Labels, features: Features) -> None:
    photos = set(labels.reference.tolist())
    if -1 not in photos and len(photos) < design.model.min_photos:
        raise UserError(
            f"Only {len(photos)} photos are left to pretrain on, too few for this preset. Set "
            "data.name=kadid10k, as in the paper, or data.path to a folder of clean photos. To go "
            "on with these, set model.min_photos=0."
        )
    model.head.selection.fit(features)


METHOD = Method(build, loss, prepare, type_triplets)
