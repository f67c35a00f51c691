"""The small layers and numerics, each against Flax's or a value worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from iqa_jax.nn.arrays import fill
from iqa_jax.nn.layers import BatchNorm
from iqa_jax.nn.numerics import largest, safe_sqrt, unit_length


def test_batch_normalisation_equals_flaxs_in_training_and_afterwards():
    x = np.random.RandomState(0).normal(0.02, 0.01, (4, 5, 3)).astype("f")  # so epsilon matters
    ours, theirs = BatchNorm(3), nnx.BatchNorm(3, momentum=0.9, epsilon=1e-5, rngs=nnx.Rngs(0))
    for mode in ("train", "eval"):
        for layer in (ours, theirs):
            getattr(layer, mode)()
        np.testing.assert_allclose(ours(x), theirs(x), rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(ours.var[...], theirs.var[...], rtol=1e-6)


def test_safe_functions_are_finite_at_zero_and_hide_no_nan():
    assert jax.grad(safe_sqrt)(0.0) == 0
    assert np.isnan(safe_sqrt(jnp.array(jnp.nan)))
    np.testing.assert_allclose(unit_length(jnp.array([[0.0, 0], [3, 4]])), [[0, 0], [0.6, 0.8]])


def test_equal_maxima_share_the_gradient():
    assert jax.grad(largest)(jnp.array([3.0, 1, 3])).tolist() == [0.5, 0, 0.5]


def test_a_module_is_never_filled_in_part():
    arrays = {name: np.ones(3, "f") for name in ("mean", "var", "scale")}
    with pytest.raises(ValueError, match="bias is missing"):
        fill(BatchNorm(3), arrays)
    with pytest.raises(ValueError, match=r"bias has shape \(1,\), not \(3,\)"):
        fill(BatchNorm(3), arrays | {"bias": np.ones(1, "f")})
