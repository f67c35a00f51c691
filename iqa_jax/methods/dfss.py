"""DFSS-IQA (Chen, Zhu, Zhu, Wang and Kwong 2024): quality as a departure from N(0, 1).

An image's views are its patches. A training batch is the distorted images, then their
references, then the auxiliary references.
"""

import jax.numpy as jnp
import optax
from flax import nnx

from iqa_jax import losses
from iqa_jax.errors import UsageError
from iqa_jax.labels import Labels
from iqa_jax.methods.base import LossSpec, Method, ModelSpec, Terms
from iqa_jax.methods.sampling import with_references
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.base import Model
from iqa_jax.models.dfss import DFSSIQA
from iqa_jax.models.prediction import Prediction


def build(spec: ModelSpec, backbone: None, rngs: nnx.Rngs) -> Model:
    if backbone is not None or spec.views.size < 32 or spec.views.train_crops < 2:
        raise UsageError(
            "DFSS-IQA has its own network: leave backbone.name empty, and keep views.size at 32 "
            "or more and views.train_crops at 2 or more."
        )
    return DFSSIQA(
        **spec.arguments("width", "feature_width", "local_contrast", "statistics", "attention"),
        **spec.arguments("disentangle", "pooling_floor", "variance_floor", "output_scale"),
        deviation_floor=spec.model.deviation_floor or spec.model.variance_floor**0.5,
        classes=spec.task.classes,
        rngs=rngs,
    )


def loss(spec: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """Eq. 13. References have no scores, so they join every term but the score's."""
    assert prediction.extras
    weights, extras, count = spec.weights, prediction.extras, len(labels.mos) // 3
    distorted, reference, auxiliary = jnp.split(extras["semantic"], 3)
    triplet = losses.triplet(
        reference, distorted, auxiliary, margin=weights.margin, squared=weights.squared_distances
    )
    # Pristine is one class among the others: one reference stands beside every five images.
    classified = slice(count + max(1, count // 5))
    entropy = optax.softmax_cross_entropy_with_integer_labels(
        extras["logits"], spec.task.class_of(labels)
    )
    terms = {
        **score_terms(weights, prediction, labels.mos[:count]),
        "triplet": weights.triplet_weight * triplet.mean(),
        "class": weights.class_weight * entropy[classified].mean(),
    }
    if "standard" in extras:
        standard, normal = (extras[k][:count].reshape(count, -1) for k in ("standard", "normal"))
        mmd = losses.gaussian_mmd(standard, normal)
        _, first, second = jnp.split(extras["divergence"], 3)
        pristine = jnp.mean(first**2 + second**2 + (first - second) ** 2)
        terms |= {"mmd": weights.mmd_weight * mmd, "pristine": weights.pristine_weight * pristine}
    return terms


METHOD = Method(build, loss, sampler=with_references, per_database=("head.classifier.layers.2.",))
