"""Intervals cover the truth as often as they say, and overlapping splits add no evidence."""

import numpy as np
import pytest
from scipy import stats

from iqa_jax.evaluation import significance
from iqa_jax.evaluation.significance import Paired, mean_difference, srcc_difference


def two_models(seed, count, noise=(0.6, 0.9)):
    truth, *errors = np.random.RandomState(seed).normal(size=(3, count))
    ours, theirs = (truth + size * error for size, error in zip(noise, errors, strict=True))
    return Paired(ours, theirs, truth, np.arange(count))


def width(difference):
    return difference.high - difference.low


def test_a_weighted_resample_is_spearmans_on_repeated_images():
    part = Paired(*(column.round(0) for column in two_models(0, 30)))  # with many ties
    weights = np.random.RandomState(0).multinomial(30, [1 / 30] * 30, size=5)
    for row, found in zip(weights, significance._gain(part, weights), strict=True):
        ours, theirs, truth = (np.repeat(column, row) for column in part[:3])
        expected = stats.spearmanr(ours, truth).statistic - stats.spearmanr(theirs, truth).statistic
        assert found == pytest.approx(expected)


@pytest.mark.slow
def test_the_interval_of_an_srcc_difference_covers_the_truth():
    # For normal variables, Spearman's correlation is 6/pi arcsin(r/2).
    ours, theirs = (6 / np.pi * np.arcsin(0.5 / np.hypot(1, noise)) for noise in (0.6, 0.9))
    found = [srcc_difference([two_models(seed, 60)]) for seed in range(200)]
    assert 0.92 <= np.mean([d.low < ours - theirs < d.high for d in found]) <= 0.99
    assert all((d.p < 0.05) == (d.low > 0 or d.high < 0) for d in found)


def test_repeated_splits_add_nothing_and_folds_do():
    whole = two_models(1, 400)
    folds = [Paired(*(column[start::4] for column in whole)) for start in range(4)]
    one = srcc_difference(folds[:1])
    assert srcc_difference(folds[:1] * 4) == pytest.approx(one)
    assert width(srcc_difference(folds)) == pytest.approx(width(one) / 2, rel=0.25)


def test_images_of_one_content_count_once():
    part = two_models(2, 40)
    copies = Paired(*(np.repeat(column, 9) for column in part))
    assert srcc_difference([copies]) == pytest.approx(srcc_difference([part]))
    assert srcc_difference([part._replace(contents=np.arange(40) % 4)]).p is None


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(5,), (14,), (40,), (10, 30)])
def test_the_interval_of_a_mean_difference_covers_the_truth(counts, monkeypatch):
    """On skewed differences, for as few images as Set5 and Set14 have, and without pairs."""
    bootstrap, rng = significance._bootstrap, np.random.RandomState(0)
    monkeypatch.setattr(significance, "_bootstrap", lambda *given: bootstrap(*given[:2], 499))
    found = [mean_difference(*(rng.gamma(4, size=n) - 4 for n in counts)) for _ in range(600)]
    assert 0.925 <= np.mean([d.low < 0 < d.high for d in found]) <= 0.975


def test_mean_differences_are_repeatable_and_have_scipys_p():
    a, b = np.random.RandomState(0).normal(size=(2, 20))
    assert mean_difference(a - b) == mean_difference(a - b)
    assert mean_difference(a - b).p == pytest.approx(stats.ttest_rel(a, b).pvalue)
    assert mean_difference(a, b[:9]).p == pytest.approx(
        stats.ttest_ind(a, b[:9], equal_var=False)[1]
    )
    assert mean_difference(np.zeros(9)) == (0, 0, 0, 1)
    assert mean_difference(np.arange(4.0)) == (1.5, None, None, None)


def test_holms_correction_by_hand():
    found = significance.holm([0.04, None, 0.01, 0.035, 0.6])
    assert found == pytest.approx([0.105, None, 0.04, 0.105, 0.6])
