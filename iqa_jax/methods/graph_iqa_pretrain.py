"""GraphIQA's first phase: learn distortion types and levels, without any human score."""

import jax
from flax import nnx

from iqa_jax import losses
from iqa_jax.errors import UserError
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, LossSpec, Method, ModelSpec, Terms
from iqa_jax.methods.pooling import fit_selector, pooling_of
from iqa_jax.methods.sampling import type_triplets
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Model
from iqa_jax.models.graph_iqa import GraphIQAPretraining
from iqa_jax.models.prediction import Prediction


def build(spec: ModelSpec, backbone: Backbone, rngs: nnx.Rngs) -> Model:
    return GraphIQAPretraining(
        backbone,
        pooling=pooling_of(spec, backbone),
        **spec.arguments("node_width", "edge_width", "node_layers", "edge_layers", "edges_from"),
        **spec.arguments("graph", "code_width", "type_layers", "signed_degrees"),
        levels=max(spec.task.levels, 2),
        rngs=rngs,
    )


def loss(spec: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """Eq. 10."""
    assert prediction.extras
    settings, (anchor, *others) = spec.weights, prediction.extras["codes"]
    target = spec.task.severity(labels) if settings.by_severity else labels.level
    errors = (prediction.extras["levels"] - target.reshape(3, 1, -1)) ** 2
    if settings.anchor_only:
        others, errors = jax.lax.stop_gradient(others), errors[0]
    margin = 0.0 if settings.soft_margin else settings.margin
    return {
        "triplet": losses.triplet(anchor, *others, margin=margin, soft=settings.soft_margin).mean(),
        "level": settings.level_weight * errors.mean(),
    }


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    photos = set(labels.reference.tolist())
    if -1 not in photos and len(photos) < spec.model.min_photos:
        raise UserError(
            f"Only {len(photos)} photos are left to pretrain on, too few for this preset. Set "
            "data.name=kadid10k, as in the paper, or data.path to a folder of clean photos. To go "
            "on with these, set model.min_photos=0."
        )
    model.head.level_predictor.layers.layers[-1].kernel[...] *= spec.model.output_gain
    fit_selector(model, spec, labels, features)


METHOD = Method(build, loss, prepare, type_triplets)
