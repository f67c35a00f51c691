"""The host networks of the DCQ loss (Yuan and Wang 2024). The loss is in `iqa_jax.losses`."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, Method, ModelSpec, Task
from iqa_jax.methods.score_loss import score_loss
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.cnniqa import CNNIQA
from iqa_jax.models.dbcnn import DBCNN
from iqa_jax.models.hyper_iqa import HyperIQA
from iqa_jax.models.maniqa import MANIQA
from iqa_jax.models.pooling import FeatureSelector, Pooled, PooledStages
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.arrays import fill, named_arrays
from iqa_jax.nn.layers import Dense
from iqa_jax.weights.backbones import load_backbone


class LinearHead(nnx.Module):
    """One dense layer on pooled features: the paper's ResNet-50 and VGG-16 hosts."""

    def __init__(self, selection: FeatureSelector, *, rngs: nnx.Rngs):
        self.selection = selection
        # Not zero: the monotonicity loss is flat at a constant prediction.
        self.dense = Dense(selection.size, 1, init=nnx.initializers.normal(1e-3), rngs=rngs)

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        selected = self.selection(features, mask).reshape(len(features), -1)
        return Prediction(0.5 + self.dense(selected)[:, 0])


class MeanOfViews(nnx.Module):
    """For the hosts that give each view a score and a weight."""

    def __call__(self, views: Float[Array, "batch views 2"], mask: Mask) -> Prediction:
        return Prediction(jnp.average(views[..., 0], axis=1, weights=views[..., 1] * mask))


def build(design: ModelSpec, backbone: Backbone, task: Task, rngs: nnx.Rngs) -> Model:
    model, size = design.model, design.views.size
    hosts = {
        "cnniqa": lambda: CNNIQA(backbone, size, model.width, model.dropout, rngs=rngs),
        "dbcnn": lambda: DBCNN(backbone, model.width, rngs=rngs),
        "hyper_iqa": lambda: HyperIQA(backbone, size, model.width, rngs=rngs),
        "maniqa": lambda: MANIQA(
            backbone, size, model.width, model.swin_factor, model.dropout, rngs=rngs
        ),
    }
    check_choice("model.host", model.host, ("linear", *hosts))
    if backbone is None and model.host != "cnniqa":
        raise UsageError(f"The host '{model.host}' needs a backbone. Set backbone.name.")
    if model.host in hosts:
        return Model(hosts[model.host](), MeanOfViews())
    head = LinearHead(FeatureSelector.configured(backbone, design), rngs=rngs)
    return Model(PooledStages.configured(backbone, design), head)


def prepare(model: Model, design: ModelSpec, labels: Labels, features: Features) -> None:
    if design.model.host == "linear":
        model.head.selection.fit(features)
    if design.model.host != "dbcnn" or design.model.second_stream == "random":
        return
    if design.model.second_stream:
        try:
            fill(
                model.encoder.second_stream,
                named_arrays(load_backbone(design.model.second_stream)[0]),
            )
        except ValueError as error:
            raise UsageError(
                f"model.second_stream must be an S-CNN of model.width: {error}"
            ) from error
    elif design.pretrained:
        raise UsageError(
            "DBCNN's second stream needs weights. Pretrain it with the config dcq:second_stream "
            "and set init to that workdir; or set model.second_stream to a safetensors file, or "
            "to 'random'."
        )


METHOD = Method(build, score_loss, prepare)
