"""Pretrains DBCNN's second stream to tell each distortion type and level from the others."""

import optax
from flax import nnx

from iqa_jax.errors import UserError
from iqa_jax.labels import Labels, severities
from iqa_jax.methods.base import LossSpec, Method, ModelSpec, Terms
from iqa_jax.models.base import Model
from iqa_jax.models.dbcnn import DistortionClassifierHead, SecondStreamEncoder
from iqa_jax.models.prediction import Prediction


def build(spec: ModelSpec, backbone: None, rngs: nnx.Rngs) -> Model:
    """Its score is the mildness of the expected level."""
    task, width = spec.task, spec.model.width
    if task.levels < 2:
        raise UserError(
            "This needs distortions with levels. Set data.name to distorted or kadid10k."
        )
    levels = (level for name in task.distortions for level in severities(name, task.levels))
    scores = (1.0, *((task.levels - level) / (task.levels - 1) for level in levels))
    encoder = SecondStreamEncoder(width, rngs=rngs)
    return Model(encoder, DistortionClassifierHead(width, scores, rngs=rngs))


def loss(spec: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    assert prediction.extras
    logits, classes = prediction.extras["logits"], spec.task.class_of(labels)
    return {"class": optax.softmax_cross_entropy_with_integer_labels(logits, classes).mean()}


METHOD = Method(build, loss)
