import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from iqa_jax import labels
from iqa_jax.databases.database import open_database
from iqa_jax.errors import UserError
from iqa_jax.labels import Scale


def test_ten_bins_join_in_adjacent_pairs():
    votes = np.array([[3, 7, 12, 15, 38, 42, 39, 24, 6, 1]])
    np.testing.assert_allclose(labels.rebin(votes) * 187, [[10, 27, 80, 63, 7]])


@given(st.lists(st.integers(0, 50), min_size=2, max_size=12).filter(any))
def test_rebinning_matches_counting_fifths_of_bins(votes):
    expected = np.repeat(votes, 5).reshape(5, -1).sum(1)
    np.testing.assert_allclose(
        labels.rebin(np.array([votes]))[0], expected / expected.sum(), 0, 1e-9
    )


def test_gaussian_labels_are_the_density_at_the_levels():
    density = stats.norm(32.5, 19).pdf([10, 30, 50, 70, 90])
    found = labels.gaussian_distribution(np.array([0.325, 0.66]), np.array([0.19, 0]), Scale.levels)
    np.testing.assert_allclose(found, [density / density.sum(), [0, 0, 0, 1, 0]])


def test_scales():
    assert Scale.of_grades(1, 5).levels == (0, 0.25, 0.5, 0.75, 1)
    assert Scale(0, 100, higher_is_better=False).to_unit(20) == pytest.approx(0.8)
    assert Scale(1, 5).from_unit(0.5) == 3


def test_label_kinds(rated):
    database = open_database("folder", path=rated)
    assert database.label_kind == "mos_sos"
    assert database.names[0] == "r0_blur_1.png"
    assert database.labels("mos_sos").sos[0] == pytest.approx(0.12)
    assert database.labels("mos", a=0.2).sos[0] == pytest.approx(np.sqrt(0.2 * 0.75 * 0.25))
    with pytest.raises(UserError, match="no 'histogram' labels"):
        database.labels("histogram")
