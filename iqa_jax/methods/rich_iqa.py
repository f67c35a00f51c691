"""RichIQA (Min et al. 2024), after the authors' released code."""

from flax import nnx

from iqa_jax import losses
from iqa_jax.labels import Labels
from iqa_jax.methods.base import LossSpec, Method, ModelSpec, Terms
from iqa_jax.methods.pooling import fit_selector, pooling_of
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.backbones.cvt import CvT
from iqa_jax.models.base import Model
from iqa_jax.models.prediction import Prediction
from iqa_jax.models.rich_iqa import RichIQA
from iqa_jax.nn.numerics import safe_sqrt


def build(spec: ModelSpec, backbone: Backbone, rngs: nnx.Rngs) -> Model:
    if spec.model.quick_gelu and isinstance(backbone, CvT):
        backbone.set_attributes(quick_gelu=True)
    return RichIQA(
        backbone,
        levels=spec.task.scale.levels,
        pooling=pooling_of(spec, backbone),
        hidden_features=spec.model.hidden,
        memory_width=spec.model.memory_width,
        memory_weight=spec.model.memory_weight,
        transpose=spec.model.transpose,
        rngs=rngs,
    )


def loss(spec: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """The SOS is drawn toward what the SOS hypothesis expects of the *predicted* MOS."""
    weights, mos = spec.weights, prediction.mos
    expected = safe_sqrt(spec.sos_constant * mos * (1 - mos))
    return {
        "emd": weights.emd_weight
        * losses.earth_movers(prediction.distribution, labels.distribution).mean(),
        "sos": weights.sos_weight
        * weights.scale**2
        * losses.mean_squared(prediction.sos, expected),
        **score_terms(weights, prediction, labels.mos),
    }


METHOD = Method(build, loss, fit_selector)
