"""GraphIQA's second phase: regress scores from the nodes and edges of distortion graphs."""

import jax.numpy as jnp
from flax import nnx
from ml_collections import ConfigDict

from iqa_jax.errors import check_choice
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, Method, ModelSpec, Task
from iqa_jax.methods.score_loss import score_loss
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.distortion_graph import FuzzyPredictor, GraphBuilder, image_graphs
from iqa_jax.models.pooling import FeatureSelector, Pooled, PooledStages
from iqa_jax.models.prediction import Prediction
from iqa_jax.runtime import log


class Head(nnx.Module):
    def __init__(
        self, selection: FeatureSelector, model: ConfigDict, gaussian: bool, *, rngs: nnx.Rngs
    ):
        check_choice("model.edge_summary", model.edge_summary, ("self", "row_mean"))
        self.selection, self.graph, self.edge_summary = selection, model.graph, model.edge_summary
        self.use_nodes, self.use_edges = model.use_nodes, model.use_edges
        width = model.use_nodes * model.node_width + model.use_edges * model.edge_width
        self.builder = GraphBuilder.configured(selection.view_size, model, rngs) if width else None
        self.regressor = FuzzyPredictor(width or selection.view_size, gaussian, rngs=rngs)
        self.training = False

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        x = image_graphs(self.selection.each_view(features), self.graph)
        across = self.training and self.graph == "per_batch"
        x = x.swapaxes(0, 2) if across else x  # then the batch's images are the nodes
        if self.builder is not None:
            nodes, edges = self.builder(x)
            own = self.edge_summary == "self"
            edges = jnp.einsum("...iic->...ic", edges) if own else edges.mean(-2)
            x = jnp.concatenate([nodes] * self.use_nodes + [edges] * self.use_edges, axis=-1)
        x = x.swapaxes(0, 2) if across else x
        return Prediction(0.5 + self.regressor(x).mean((1, 2)) / 4)  # as wide as levels 1 to 5


def build(design: ModelSpec, backbone: Backbone, task: Task, rngs: nnx.Rngs) -> Model:
    model = design.model
    check_choice("model.gaussian_for", model.gaussian_for, ("all", "authentic"))
    gaussian = model.gaussian and (model.gaussian_for == "all" or not task.distortions)
    head = Head(FeatureSelector.configured(backbone, design), model, gaussian, rngs=rngs)
    return Model(PooledStages.configured(backbone, design), head)


def prepare(model: Model, design: ModelSpec, labels: Labels, features: Features) -> None:
    if design.pretrained and not design.cached and model.head.builder is not None:
        log.warning(
            "GraphIQA is training without its pretraining. To start from it, as the paper does, "
            "train the config graph_iqa_pretrain with the same preset, and set init to its workdir."
        )
    model.head.selection.fit(features)


METHOD = Method(build, score_loss, prepare)
