"""NIQE (Mittal, Soundararajan and Bovik, IEEE SPL 2013)."""

from flax import nnx

from iqa_jax.errors import UsageError
from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, Method, ModelSpec
from iqa_jax.methods.score_loss import score_loss
from iqa_jax.models.base import Model
from iqa_jax.models.niqe import GaussianDistance, NIQEEncoder


def build(spec: ModelSpec, backbone: None, rngs: nnx.Rngs) -> Model:
    return Model(
        NIQEEncoder(spec.views.halo, **spec.arguments("luma", "flat_tiles")), GaussianDistance()
    )


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    raise UsageError(
        "NIQE learns nothing from ratings. Set init to niqe, or to what `iqa-jax refit` or "
        "`iqa-jax convert` wrote."
    )


METHOD = Method(build, score_loss, prepare)
