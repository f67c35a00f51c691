import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from iqa_jax.nn.attention import attention, has_fused_attention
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


@pytest.mark.slow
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


@pytest.fixture
def as_if_on_cuda(monkeypatch):
    monkeypatch.setattr("iqa_jax.nn.attention._cuda_devices", jax.local_devices)
    has_fused_attention.cache_clear()
    yield
    has_fused_attention.cache_clear()
    attention.clear_cache()


@pytest.fixture
def stand_in(as_if_on_cuda, monkeypatch):
    """JAX's plain attention in the place of cuDNN's, which leaves a mark in the program."""
    real = jax.nn.dot_product_attention

    def fused(*inputs, implementation, scale, **options):
        assert implementation == "cudnn" and {x.dtype for x in inputs} == {np.dtype(jnp.bfloat16)}
        mixed = real(*inputs, scale=scale * fused.error, **options)
        return jax.lax.reduce_precision(mixed, 8, 7)

    fused.error = 1
    monkeypatch.setattr(jax.nn, "dot_product_attention", fused)
    return fused


def is_fused(platform="cuda", width=64, half=True):
    x = np.zeros((1, 2, 9, width), "f")
    traced = jax.jit(lambda x: attention(x, x, x, half)).trace(x)
    return "reduce_precision" in traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.slow
def test_fused_attention_is_used_where_it_applies(stand_in, caplog):
    assert is_fused() and not caplog.text
    assert not any([is_fused("tpu"), is_fused("cpu"), is_fused(width=12), is_fused(half=False)])


@pytest.mark.slow
def test_fused_attention_that_is_wrong_is_not_used(stand_in, caplog):
    stand_in.error = 0.5
    assert not is_fused() and "its results are wrong" in caplog.text


def test_without_cudnn_attention_warns_once_and_works(as_if_on_cuda, caplog):
    for tokens in (5, 6):
        q, k, v = np.random.RandomState(0).normal(size=(3, 1, 2, tokens, 8)).astype("f")
        expected = scipy.special.softmax(q @ k.mT, axis=-1) @ v
        np.testing.assert_allclose(attention(q, k, v, True).astype("f"), expected, atol=0.05)
    assert len(caplog.records) == 1 and "cuDNN is not detected" in caplog.text


def test_jaxs_own_checks_accept_what_we_pass_to_cudnn(as_if_on_cuda, monkeypatch):
    monkeypatch.setattr("iqa_jax.nn.attention.has_fused_attention", lambda: True)
    version = "jax._src.cudnn.fused_attention_stablehlo.check_cudnn_version"
    monkeypatch.setattr(version, lambda: 91100)
    query, others = np.zeros((2, 6, 197, 64), "f"), np.zeros((2, 6, 49, 64), "f")
    gradient = jax.grad(jax.checkpoint(lambda q, x: attention(q, x, x, True).sum()), (0, 1))
    traced = jax.jit(gradient).trace(query, others)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "__cudnn$fmhaSoftmaxBackward" in text and "dot_general" not in text
    assert "cudnn$" not in traced.lower().as_text()


def test_without_a_gpu_fused_attention_is_not_tried(caplog):
    has_fused_attention.cache_clear()
    assert not has_fused_attention() and not caplog.text


def test_gelu_is_exact_far_from_zero_too():
    x = np.concatenate([np.linspace(-8, 8, 161), [-500, 500]])
    np.testing.assert_allclose(fused_gelu(x), x * scipy.special.ndtr(x), rtol=1e-6, atol=2e-6)
