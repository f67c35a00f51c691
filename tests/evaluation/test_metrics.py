import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial import distance

from iqa_jax import UserError, metrics
from iqa_jax.evaluation.compare import paired_test
from iqa_jax.evaluation.probes import clustering


def test_correlations_with_ties_by_hand():
    found = metrics.score_metrics([1, 2, 2, 4], [1, 3, 2, 4])
    assert found["srcc"] == pytest.approx(4.5 / np.sqrt(4.5 * 5))
    assert found["krcc"] == pytest.approx(5 / np.sqrt(5 * 6))  # tau-b
    assert found["plcc"] == pytest.approx(4.5 / np.sqrt(4.75 * 5))
    assert found["rmse"] == 0.5


@pytest.mark.parametrize("pair", [([3] * 6, range(6)), (range(6), [3] * 6), ([1], [2]), ([], [])])
def test_undefined_correlations_are_none(pair):
    found = metrics.score_metrics(*map(list, pair))
    assert [found[name] for name in ("srcc", "krcc", "plcc", "plcc_fitted")] == [None] * 4


def test_correlations_keep_their_sign():
    assert metrics.score_metrics(range(9), range(9, 0, -1))["srcc"] == pytest.approx(-1)


def test_fitting_undoes_a_logistic():
    x = np.linspace(0, 1, 40)
    found = metrics.score_metrics(x, 20 + 60 / (1 + np.exp(-(x - 0.6) / 0.08)))
    assert found["plcc"] < 0.96
    assert found["plcc_fitted"] == pytest.approx(1)
    assert found["rmse_fitted"] < 1e-4


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_fitting_is_never_worse_than_a_line(seed):
    x, noise = np.random.RandomState(seed).normal(size=(2, 12))
    found = metrics.score_metrics(x, x + noise)
    assert found["plcc_fitted"] >= abs(found["plcc"]) - 1e-4


def test_distribution_metrics():
    p, q = np.array([0.5, 0.5, 0, 0, 0]), np.array([0, 0.25, 0.75, 0, 0])
    found = metrics.distribution_metrics([p, q], [q, q])
    assert found == pytest.approx(
        {
            "jsd": distance.jensenshannon(p, q) ** 2 / 2,
            "emd": np.sqrt((0.5**2 + 0.75**2) / 5) / 2,
            "distribution_rmse": np.sqrt((0.5**2 + 0.25**2 + 0.75**2) / 5) / 2,
            "intersection": (0.25 + 1) / 2,
            "cosine": (2 - distance.cosine(p, q)) / 2,
        }
    )


def test_paired_test():
    a, b = np.random.RandomState(0).normal(size=(2, 10))
    assert paired_test(a - b) == pytest.approx(stats.ttest_rel(a, b).pvalue)
    assert paired_test(a - b, test_to_train=0.25) > paired_test(a - b)
    assert paired_test([0.0, 0.0]) is None


def test_clustering_finds_groups_only_where_they_are():
    rng, classes = np.random.RandomState(0), np.arange(90) % 3
    assert clustering(rng.normal(classes, 0.01)[:, None], classes)["v_measure"] == 1
    assert clustering(rng.normal(size=(90, 2)), classes)["v_measure"] < 0.1


def test_five_parameters_undo_a_logistic_on_a_slope_and_four_do_not():
    x = np.linspace(0, 1, 40)
    target = 40 * (0.5 - 1 / (1 + np.exp(25 * (x - 0.6)))) + 30 * x + 20
    assert metrics.score_metrics(x, target, logistic=5)["rmse_fitted"] < 1e-4
    assert metrics.score_metrics(x, target)["rmse_fitted"] > 1
    assert metrics.score_metrics(x[:5], target[:5], logistic=5)["rmse_fitted"] is None


def test_each_public_metric_is_scipys():
    x, y = np.random.RandomState(0).normal(size=(2, 30)).round(1)
    assert metrics.srcc(x, y) == pytest.approx(stats.spearmanr(x, y).statistic)
    assert metrics.krcc(x, y) == pytest.approx(stats.kendalltau(x, y).statistic)
    assert metrics.plcc(x, y) == pytest.approx(stats.pearsonr(x, y).statistic)
    assert metrics.rmse(x, y) == pytest.approx(distance.euclidean(x, y) / np.sqrt(30))
    assert metrics.srcc([1, 2, np.inf], [1, 2, 3]) is None


@pytest.mark.parametrize("name", metrics.__all__)
@pytest.mark.parametrize("shapes", [((6, 1), (6,)), ((6,), (5,)), ((6, 5), (1, 5)), ((), ())])
def test_shapes_that_differ_are_refused(name, shapes):
    with pytest.raises(UserError, match="must both have the shape") as error:
        getattr(metrics, name)(*map(np.ones, shapes))
    assert f"{shapes[0]} and {shapes[1]}" in str(error.value)


def test_what_is_no_score_or_distribution_is_refused():
    with pytest.raises(UserError, match="must be numbers"):
        metrics.srcc(["good", "bad"], [1, 2])
    with pytest.raises(UserError, match="softmax"):
        metrics.distribution_metrics([[-1.0, 2.0]], [[0.5, 0.5]])
    with pytest.raises(UserError, match="4 or 5"):
        metrics.fit_logistic(range(9), range(9), parameters=3)
