"""The heads of the shipped models. Each predicts the opinions as a Gaussian."""

from flax import nnx

from iqa_jax.models.base import Mask
from iqa_jax.models.faults import FAULTS, GUARDED_FAULTS, weighed
from iqa_jax.models.gaussian import Regression, RidgeGaussian, of_gaussians
from iqa_jax.models.guard import Guard
from iqa_jax.models.pooling import FeatureSelector, Pooled
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense
from iqa_jax.nn.modes import Noise


class RidgeHead(nnx.Module):
    """Regressions that are solved in closed form, of the opinions and optionally of the faults."""

    def __init__(
        self,
        selector: FeatureSelector,
        levels: tuple[float, ...],
        faults: bool,
        guard: Guard | None = None,
    ):
        self.selection, self.levels, self.guard = selector, levels, guard
        self.fault_names = (FAULTS + GUARDED_FAULTS * bool(guard)) * faults
        self.solved = RidgeGaussian(selector.size)
        self.faults = Regression(selector.size, len(FAULTS)) if faults else None

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        x = self.selection(features, mask).reshape(len(features), -1)
        prediction = of_gaussians(self.solved(x), self.levels)
        faults = weighed(self.faults(x), prediction.mos) if self.faults else None
        if self.guard:
            verdict = self.guard(features, mask)
            prediction = of_gaussians(self.solved(x, verdict.score), self.levels)
            faults = None if faults is None else verdict.faults(faults)
        return prediction._replace(faults=faults)


class BlendHead(nnx.Module):
    """Predicts the centre and width of a Gaussian. With `solved`, what to add to `ridge`'s."""

    def __init__(
        self,
        selection: FeatureSelector,
        levels: tuple[float, ...],
        *,
        hidden: int,
        dropout: float,
        solved: bool,
        guard: Guard | None = None,
        rngs: nnx.Rngs,
    ):
        zeros = nnx.initializers.zeros
        self.selection, self.levels, self.dropout = selection, levels, dropout
        self.noise = Noise(rngs)
        self.linear = Dense(selection.size, 2, init=zeros, rngs=rngs)
        self.expand = Dense(selection.size, hidden, rngs=rngs)
        start = zeros if solved else nnx.initializers.normal(hidden**-0.5)
        self.contract = Dense(hidden, 2, bias=False, init=start, rngs=rngs)
        self.solved = RidgeGaussian(selection.size) if solved else None
        self.guard = guard

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        x = self.selection(features, mask).reshape(len(features), -1)
        thinned = self.noise.drop(x, self.dropout)
        gaussians = self.linear(thinned) + self.contract(nnx.gelu(self.expand(thinned)))
        if self.solved:
            correct = self.guard(features, mask).score if self.guard else nnx.identity
            gaussians += self.solved(x, correct)
        return of_gaussians(gaussians, self.levels)
