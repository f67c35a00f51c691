"""Pretrains DBCNN's second stream to tell each distortion type and level from the others."""

import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UserError
from iqa_jax.labels import Labels, severities
from iqa_jax.methods.base import LossSpec, Method, ModelSpec, Task, Terms
from iqa_jax.models.backbones.base import Images
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.dbcnn import second_stream
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense


class Encoder(nnx.Module):
    def __init__(self, width: int, *, rngs: nnx.Rngs):
        self.second_stream = second_stream(width, rngs)  # under DBCNN's name for it

    def __call__(self, images: Images) -> Float[Array, "batch width"]:
        return self.second_stream(images)[-1].mean((1, 2))


class Head(nnx.Module):
    """Its score is the mildness of the expected level."""

    def __init__(self, width: int, task: Task, *, rngs: nnx.Rngs):
        levels = (level for name in task.distortions for level in severities(name, task.levels))
        self.scores = (1.0, *((task.levels - level) / (task.levels - 1) for level in levels))
        self.hidden = Dense(width, 2 * width, rngs=rngs)
        self.output = Dense(2 * width, task.classes, rngs=rngs)

    def __call__(self, features: Float[Array, "batch views width"], mask: Mask) -> Prediction:
        logits = self.output(nnx.relu(self.hidden(features.mean(1, where=mask[..., None]))))
        return Prediction(nnx.softmax(logits) @ jnp.array(self.scores), extras={"logits": logits})


def build(design: ModelSpec, backbone: None, task: Task, rngs: nnx.Rngs) -> Model:
    if task.levels < 2:
        raise UserError(
            "This needs distortions with levels. Set data.name to distorted or kadid10k."
        )
    return Model(Encoder(design.model.width, rngs=rngs), Head(design.model.width, task, rngs=rngs))


def loss(objective: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    assert prediction.extras
    logits, classes = prediction.extras["logits"], objective.task.class_of(labels)
    return {"class": optax.softmax_cross_entropy_with_integer_labels(logits, classes).mean()}


METHOD = Method(build, loss)
