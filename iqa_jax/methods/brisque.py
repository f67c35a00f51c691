"""BRISQUE (Mittal, Moorthy and Bovik, IEEE TIP 2012)."""

import numpy as np
from flax import nnx

from iqa_jax.labels import Labels
from iqa_jax.methods.base import Features, Method, ModelSpec
from iqa_jax.methods.score_loss import score_loss
from iqa_jax.models.base import Model
from iqa_jax.models.brisque import BRISQUEEncoder, KernelRegressor, features_of


def build(spec: ModelSpec, backbone: None, rngs: nnx.Rngs) -> Model:
    return Model(BRISQUEEncoder(), KernelRegressor(spec.model.centres, spec.model.gamma))


def prepare(model: Model, spec: ModelSpec, labels: Labels, features: Features) -> None:
    model.head.fit(np.asarray(nnx.jit(features_of)(features().mean(1))))


def condense(model: Model, moments: np.ndarray) -> np.ndarray:
    return moments.mean(1, keepdims=True)


METHOD = Method(build, score_loss, prepare, condense=condense)
