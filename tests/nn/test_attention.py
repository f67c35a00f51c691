import jax
import numpy as np
import pytest
import scipy.special

from iqa_jax.nn.attention import attention
from iqa_jax.nn.fused import fused_gelu
from iqa_jax.nn.layers import Attend


@pytest.mark.parametrize("tokens", [5, 600])
def test_attention_equals_a_loop_over_heads(tokens):
    q, k, v = np.random.RandomState(0).normal(size=(3, 2, tokens, 6)).astype("f")
    q[0, 0] *= 300  # logits whose exponentials overflow
    expected = [
        scipy.special.softmax(0.5 * q[..., head] @ k[..., head].mT, axis=-1) @ v[..., head]
        for head in (slice(0, 3), slice(3, 6))
    ]
    attend = Attend(2, 0.5)
    found = jax.jit(lambda *x: attend(*x))(q, k, v)
    np.testing.assert_allclose(found, np.concatenate(expected, -1), atol=1e-4)


def test_attention_on_a_cpu_has_the_plain_gradients():
    x = np.random.RandomState(0).normal(size=(3, 1, 2, 600, 3)).astype("f")
    found, expected = (
        jax.jit(jax.grad(lambda x, f=f: (f(*x) ** 2).sum()))(x)
        for f in (
            lambda *x: attention(*x, False),
            lambda q, k, v: jax.nn.softmax(q @ k.mT) @ v,
        )
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_gelu_is_exact_far_from_zero_too():
    x = np.concatenate([np.linspace(-8, 8, 161), [-500, 500]])
    np.testing.assert_allclose(fused_gelu(x), x * scipy.special.ndtr(x), rtol=1e-6, atol=2e-6)
