"""DFSS-IQA (Chen, Zhu, Zhu, Wang and Kwong 2024): quality as a departure from N(0, 1).

An image's views are its patches. A training batch is the distorted images, then their
references, then the auxiliary references.
"""

import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from iqa_jax import losses
from iqa_jax.errors import UsageError
from iqa_jax.labels import Labels
from iqa_jax.methods.base import LossSpec, Method, ModelSpec, Task, Terms
from iqa_jax.methods.sampling import with_references
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.patch_network import PatchNetwork
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense, Noise
from iqa_jax.nn.numerics import safe_sqrt

Patches = Float[Array, "batch patches width"]


def _dense(inputs: int, outputs: int, rngs: nnx.Rngs) -> Dense:
    return Dense(inputs, outputs, init=nnx.initializers.normal(0.01), rngs=rngs)


def _two_layers(widths: tuple[int, int, int], slope: float, rngs: nnx.Rngs) -> nnx.Sequential:
    inputs, hidden, outputs = widths
    return nnx.Sequential(
        _dense(inputs, hidden, rngs), _Leaky(slope), _dense(hidden, outputs, rngs)
    )


class _Leaky(nnx.Module):
    def __init__(self, slope: float):
        self.slope = slope

    def __call__(self, x: Array) -> Array:
        return nnx.leaky_relu(x, self.slope)


class Head(nnx.Module):
    def __init__(self, model: ConfigDict, classes: int, scale: float, *, rngs: nnx.Rngs):
        half = model.feature_width // 2
        self.statistics, self.scale, self.variance_floor = (
            model.statistics,
            scale,
            model.variance_floor,
        )
        width = half if model.statistics else 2 * half
        self.disentangle = nnx.List(
            [Dense(2 * half, half, rngs=rngs) for _ in range(2 * model.disentangle)]
        )
        self.attention = _two_layers((half, 16, width), 0.01, rngs) if model.attention else None
        self.regressor = _dense(width, 1, rngs)
        self.classifier = _two_layers((width, max(1, half // 2), classes), 0.2, rngs)
        self.noise = Noise()
        self.training = False

    def __call__(self, features: Patches, mask: Mask) -> Prediction:
        real = mask[..., None]
        semantic, distortion = [nnx.relu(f(features)) for f in self.disentangle] or jnp.split(
            features, 2, -1
        )
        semantic = semantic.mean(1, where=real)
        if self.statistics:
            mean, variance = distortion.mean(1, where=real), distortion.var(1, where=real)
            evidence = losses.kl_from_standard_normal(mean, variance, floor=self.variance_floor)
        else:
            evidence = mean = features.mean(1, where=real)
        weighted = (
            evidence if self.attention is None else evidence * nnx.sigmoid(self.attention(semantic))
        )
        mos = 1 - self.regressor(weighted)[:, 0] / self.scale  # no divergence, no loss of quality
        if not self.training:
            probes = {"semantic": semantic, "distortion": mean, "kl": evidence.mean(-1)}
            return Prediction(mos, probes=probes)
        extras = {"semantic": semantic, "divergence": evidence, "logits": self.classifier(mean)}
        if self.statistics:
            deviation = safe_sqrt(distortion.var(1, ddof=1)) + self.variance_floor**0.5
            extras["standard"] = (distortion - mean[:, None]) / deviation[:, None]
            extras["normal"] = self.noise.normal(distortion.shape)
        return Prediction(mos, extras=extras)


def build(design: ModelSpec, backbone: None, task: Task, rngs: nnx.Rngs) -> Model:
    model = design.model
    if backbone is not None or design.views.size < 32 or design.views.train_crops < 2:
        raise UsageError(
            "DFSS-IQA has its own network: leave backbone.name empty, and keep views.size at 32 "
            "or more and views.train_crops at 2 or more."
        )
    encoder = PatchNetwork(
        model.width, model.feature_width // 2 * 2, model.local_contrast, rngs=rngs
    )
    return Model(encoder, Head(model, task.classes, model.output_scale, rngs=rngs))


def loss(objective: LossSpec, prediction: Prediction, labels: Labels) -> Terms:
    """Eq. 13. References have no scores, so they join every term but the score's."""
    assert prediction.extras
    weights, extras, count = objective.weights, prediction.extras, len(labels.mos) // 3
    distorted, reference, auxiliary = jnp.split(extras["semantic"], 3)
    triplet = losses.triplet(
        reference, distorted, auxiliary, margin=weights.margin, squared=weights.squared_distances
    )
    # Pristine is one class among the others: one reference stands beside every five images.
    classified = slice(count + max(1, count // 5))
    entropy = optax.softmax_cross_entropy_with_integer_labels(
        extras["logits"], objective.task.class_of(labels)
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


METHOD = Method(build, loss, sampler=with_references)
