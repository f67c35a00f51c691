import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from iqa_jax import losses

SCORE_LOSSES = [
    losses.mean_squared,
    losses.mean_absolute,
    losses.range_norm_in_norm,
    losses.norm_in_norm,
    losses.plcc,
    losses.soft_srcc,
    losses.rank_net,
    losses.monotonicity,
    losses.dual_criterion,
]
seeds = st.integers(0, 10_000)


def scores(seed):
    """Predictions, and targets with ties."""
    rng = np.random.RandomState(seed)
    return rng.uniform(0, 10, 9), rng.permutation([0, 10, *rng.randint(0, 11, 7)]).astype(float)


def test_emd_by_hand():
    predicted = jnp.array([[1.0, 0, 0, 0, 0], [0.5, 0.5, 0, 0, 0]])
    target = jnp.array([[0, 0, 0, 0, 1.0], [0, 0.5, 0.5, 0, 0]])
    np.testing.assert_allclose(losses.earth_movers(predicted, target), np.sqrt([0.8, 0.1]), 1e-6)


def test_emd_is_flat_at_a_perfect_prediction():
    certain = jnp.eye(5)  # an SOS of zero
    assert not jax.grad(lambda p: losses.earth_movers(p, certain).sum())(certain).any()


def test_range_norm_in_norm_by_hand():
    # Centred and over their ranges: (-1/2, 0, 1/2) and (-1/3, -1/3, 2/3).
    found = losses.range_norm_in_norm(jnp.array([1.0, 2, 3]), jnp.array([10.0, 10, 40]))
    assert found == pytest.approx((1 / 36 + 1 / 9 + 1 / 36) / 3)


@pytest.mark.slow
@given(seeds)
def test_dcq_closed_forms(seed):
    predicted, target = scores(seed)
    wins = 2 * stats.rankdata(target) - 10  # the sum of the signs of t_i - t_j
    qdc, qac = 2 * np.var(predicted - target), -2 * predicted @ wins / 81
    assert losses.quantitative_discrepancy(predicted, target) == pytest.approx(qdc, abs=1e-4)
    assert losses.qualitative_alignment(predicted, target) == pytest.approx(qac, abs=1e-4)
    total = 2 * np.mean((predicted - target) ** 2) + 3 * qac
    found = losses.dual_criterion(predicted, target, mse=2, qdc=0, qac=3)
    assert found == pytest.approx(total, abs=1e-3)


@given(seeds)
def test_dcq_minimum_lies_outside_the_target(seed):
    target = scores(seed)[1]
    minimum = target + (2 * stats.rankdata(target) - 10) / 27
    np.testing.assert_allclose(jax.grad(losses.dual_criterion)(minimum, target), 0, atol=1e-5)


def test_ties_stay_ties_inside_a_compiled_step():
    tied = jnp.full(64, 0.7531)
    gradient = jax.jit(jax.grad(lambda p, t: losses.qualitative_alignment(10 * p, 10 * t)))
    assert gradient(jnp.linspace(0, 1, 64), tied.at[0].add(0.1))[1:].std() <= 1e-9


@given(seeds)
def test_comparison_losses_against_loops_and_scipy(seed):
    p, t = scores(seed)
    pairs = list(itertools.permutations(range(9), 2))
    chance = {(i, j): 1 / (1 + np.exp(p[j] - p[i])) for i, j in pairs}
    truth = {(i, j): (t[i] > t[j]) + (t[i] == t[j]) / 2 for i, j in pairs}
    units = [(x - x.mean()) / np.linalg.norm(x - x.mean()) for x in (p, t)]
    expected = {
        losses.rank_net: -np.mean(
            [truth[k] * np.log(chance[k]) + (1 - truth[k]) * np.log(1 - chance[k]) for k in pairs]
        ),
        losses.monotonicity: np.mean(
            [max(0, (p[i] - p[j]) * np.sign(t[j] - t[i])) for i, j in pairs]
        ),
        losses.plcc: (1 - stats.pearsonr(p, t).statistic) / 2,
        losses.norm_in_norm: np.abs(units[0] - units[1]).sum() / (2 * np.sqrt(9)),
    }
    for loss, value in expected.items():
        assert loss(p, t) == pytest.approx(value, abs=1e-4)
    cold = losses.soft_srcc(p, t, temperature=1e-6)
    assert cold == pytest.approx((1 - stats.spearmanr(p, t).statistic) / 2, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("loss", SCORE_LOSSES)
def test_gradients_are_bounded(loss):
    spread, constant = jnp.linspace(0, 1, 8), jnp.full(8, 0.5)
    for pair in itertools.product([spread, constant, constant + 1e-7 * spread], repeat=2):
        value, gradient = jax.value_and_grad(loss)(*pair)
        assert np.isfinite(value)
        assert np.abs(gradient).max() < 1e4
    assert np.isfinite(jax.grad(loss)(jnp.ones(1), jnp.zeros(1))).all()


@pytest.mark.parametrize("loss", SCORE_LOSSES)
def test_a_column_is_not_broadcast_against_a_row(loss):
    with pytest.raises(ValueError, match=r"shape|rank"):
        loss(jnp.ones((4, 1)), jnp.ones(4))


def test_triplet_by_hand():
    anchor, near, far = jnp.zeros((1, 2)), jnp.array([[3.0, 4]]), jnp.array([[0, 5.5]])
    assert losses.triplet(anchor, near, far, margin=1)[0] == pytest.approx(0.5)
    assert losses.triplet(anchor, near, far, margin=6, squared=True)[0] == pytest.approx(0.75)
    assert not jax.grad(lambda a: losses.triplet(a, anchor, anchor, margin=1).sum())(anchor).any()


def test_mmd_against_a_loop():
    x, y = np.random.RandomState(0).normal(size=(2, 4, 6)) + np.array([0, 1])[:, None, None]
    usual = np.mean([np.sum((a - b) ** 2) for a, b in itertools.combinations([*x, *y], 2)])

    def kernel(first, second):
        gaps = [np.sum((a - b) ** 2) for a in first for b in second]
        return sum(np.exp(-np.array(gaps) / (c * usual)).mean() for c in (0.25, 0.5, 1, 2, 4))

    expected = kernel(x, x) + kernel(y, y) - 2 * kernel(x, y)
    assert losses.gaussian_mmd(x, y) == pytest.approx(expected, rel=1e-4)


def test_kl_against_an_integral():
    ours, standard = stats.norm(0.7, 0.5), stats.norm()
    expected = integrate.quad(lambda x: ours.pdf(x) * (ours.logpdf(x) - standard.logpdf(x)), -9, 9)
    found = losses.kl_from_standard_normal(jnp.array(0.7), jnp.array(0.25))
    assert found == pytest.approx(expected[0], rel=1e-5)


def test_triplet_stops_at_the_margin_unless_it_is_soft():
    anchor, near, far = jnp.zeros((1, 2)), jnp.array([[3.0, 4]]), jnp.array([[0, 8.0]])
    assert losses.triplet(anchor, near, far, margin=1)[0] == 0
    soft = losses.triplet(anchor, near, far, margin=1, soft=True)[0]
    assert soft == pytest.approx(np.log(1 + np.exp(-2)))


def test_mmd_pulls_the_sets_together_and_not_the_bandwidth_apart():
    """The bandwidth follows the data, so a gradient through it would be blind to their scale."""
    x, y = np.random.RandomState(0).normal(size=(2, 4, 6)) + np.array([0, 3])[:, None, None]
    assert jax.grad(lambda scale: losses.gaussian_mmd(scale * x, scale * y))(1.0) > 0.1


def test_a_spread_under_the_floor_is_divided_by_the_floor():
    # Over a floor of 4, the predictions become -1/4 and 1/4. The targets' spread is above it.
    predicted, target = jnp.array([-1.0, 1]), jnp.array([0.0, 10])
    assert losses.norm_in_norm(predicted, target, floor=4) == pytest.approx(3 / 8)
    assert losses.plcc(predicted, target, floor=4) == pytest.approx(3 / 8)
    assert losses.range_norm_in_norm(predicted, target, floor=4) == pytest.approx(1 / 16)


def test_kl_is_finite_without_variance():
    found = losses.kl_from_standard_normal(jnp.zeros(1), jnp.zeros(1), floor=np.exp(-9))
    assert found[0] == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(
    "loss", [losses.earth_movers, losses.gaussian_mmd, losses.kl_from_standard_normal]
)
def test_one_row_is_not_broadcast_against_many(loss):
    with pytest.raises(ValueError, match="one shape"):
        loss(jnp.ones((4, 5)), jnp.ones((1, 5)))
