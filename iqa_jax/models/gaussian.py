"""A distribution of opinions from two numbers, so that one of them orders the images."""

from collections.abc import Callable

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.numerics import ramp

# In tenths: the centre less a half, and the logarithm of the width.
Gaussians = Float[Array, "batch 2"]

_USUAL_WIDTH = 0.2
_WIDTH_PER_SPREAD = (
    1.3  # the scale's ends cut a Gaussian off, so it must widen more than the SOS does
)
_UNLIKE, _ALIKE = 0.5, 0.8  # between these, an expert's gate opens


def of_gaussians(gaussians: Gaussians, levels: tuple[float, ...]) -> Prediction:
    """Reads the five levels' shares off each Gaussian."""
    centre, width = 0.5 + 0.1 * gaussians[:, :1], _USUAL_WIDTH * jnp.exp(0.1 * gaussians[:, 1:])
    logits = -0.5 * ((jnp.array([levels]) - centre) / width) ** 2
    return Prediction.of_distribution(nnx.softmax(logits), levels)


class Regression(nnx.Module):
    """A linear map that is solved for, and that no training step changes."""

    def __init__(self, inputs: int, outputs: int):
        self.kernel = nnx.Variable(jnp.zeros((inputs, outputs)))
        self.bias = nnx.Variable(jnp.zeros(outputs))

    def __call__(self, x: Float[Array, "batch inputs"]) -> Float[Array, "batch outputs"]:
        return x @ self.kernel[...] + self.bias[None]


class Expert(nnx.Module):
    """A correction for one database, which counts as far as an image looks like one of its own."""

    def __init__(self, inputs: int):
        self.likeness, self.correction = Regression(inputs, 1), Regression(inputs, 1)

    def __call__(self, x: Float[Array, "batch inputs"]) -> Float[Array, "batch 1"]:
        return ramp(self.likeness(x), _UNLIKE, _ALIKE) * self.correction(x)


class RidgeGaussian(nnx.Module):
    """Regressions of the MOS and of how unusual its SOS is, to which training fits Gaussians."""

    def __init__(self, inputs: int):
        self.mos, self.spread = Regression(inputs, 1), Regression(inputs, 1)
        self.expert = Expert(inputs)
        self.centre = nnx.Param(jnp.zeros(2))  # a line in the MOS
        self.width = nnx.Param(jnp.zeros(3))  # a parabola

    def score(self, x: Float[Array, "batch inputs"]) -> Float[Array, " batch"]:
        """The regressions' own MOS, which may be off the scale."""
        return (self.mos(x) + self.expert(x))[:, 0]

    def __call__(
        self, x: Float[Array, "batch inputs"], correct: Callable[[Array], Array] = nnx.identity
    ) -> Gaussians:
        mos = correct(self.score(x)) - 0.5
        centre = 0.2 * self.centre[0] + jnp.exp(self.centre[1]) * mos
        # A width that grew without end would pull the most extreme images back to the middle.
        place = 3 * mos.clip(-0.35, 0.35)
        usual = (self.width[0] * place + self.width[1]) * place + self.width[2]
        return 10 * jnp.stack([centre, usual + _WIDTH_PER_SPREAD * self.spread(x)[:, 0]], axis=1)
