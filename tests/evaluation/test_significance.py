"""Intervals cover the truth as often as they say, and overlapping splits add no evidence."""

import numpy as np
import pytest
from scipy import stats

from iqa_jax.evaluation import significance
from iqa_jax.evaluation.significance import Paired, srcc_difference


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
