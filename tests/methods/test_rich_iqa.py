import jax
import numpy as np
import pytest
from flax import nnx
from scipy.special import expit

from iqa_jax import load_config
from iqa_jax.labels import Labels, Scale
from iqa_jax.methods.building import build_loss
from iqa_jax.models import GatedMemoryGCN
from iqa_jax.models.prediction import Prediction
from tests.helpers import abstract_model, parameters


@pytest.mark.slow
def test_published_size():
    assert parameters(abstract_model("rich_iqa:paper")) == 32_212_762


@pytest.mark.slow
@pytest.mark.parametrize("transpose", [False, True])
def test_memory_against_numpy(transpose):
    memory = GatedMemoryGCN(7, width=6, transpose=transpose, rngs=nnx.Rngs(0))
    memory.eval()
    f = np.random.RandomState(0).normal(size=7).astype("f")
    short, long = memory.short_term, memory.long_term

    def dense(layer, x):
        return x @ np.array(layer.kernel)  # biases start at zero

    def leaky(x):
        return np.maximum(x, 0.2 * x)

    def turn(x):
        return x.T if transpose else x.reshape(x.shape[::-1])

    def adj(x):
        return leaky(np.array(long.adjacency.kernel).T @ x)

    def wt(x):
        return leaky(np.array(long.weight.kernel).T @ x)

    v = np.outer(dense(memory.content, f), expit(dense(memory.attention, f)))
    g = leaky(dense(short.summary, v.mean(1)) / np.sqrt(1 + 1e-5))
    s = expit(dense(short.mix, np.vstack([np.tile(g[:, None], 5), v]).T)).T
    a0, w0 = turn(adj(v.T)), turn(wt(s))
    gate_a = np.tanh(dense(long.adjacency_gate[0], v) + dense(long.adjacency_gate[1], a0))
    gate_w = np.tanh(dense(long.weight_gate[0], turn(s)) + dense(long.weight_gate[1], w0))
    a1, w1 = adj(turn(v + gate_a * a0)), wt(turn(turn(s) + gate_w * w0))
    expected = (expit(a1.T * (v + s) * w1) + v).mean(0)
    np.testing.assert_allclose(memory(f[None])[0], expected / np.linalg.norm(expected), atol=1e-5)


def test_loss_by_hand_on_koniq_scale():
    """A prediction of 3 with an SOS of 1, for an image that everyone graded 4."""
    prediction = Prediction.of_distribution(
        np.array([[0, 0.5, 0, 0.5, 0]]), Scale.of_grades(1, 5).levels
    )
    labels = Labels(np.array([0.75]), None, np.array([[0, 0, 0, 1.0, 0]]), None, None, None)
    terms = build_loss(load_config("rich_iqa:paper", {"labels.a": 0.09}), None)(prediction, labels)
    expected = {"emd": 100 * np.sqrt(0.1), "l1": 5, "sos": 0.5 * (1 - np.sqrt(0.09 * 2 * 2)) ** 2}
    assert jax.tree.map(float, terms) == pytest.approx(expected, rel=1e-5)
