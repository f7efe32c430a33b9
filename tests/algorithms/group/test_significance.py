"""The arithmetic that the test's validity rests on."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fmrilica.algorithms.group import halves
from fmrilica.algorithms.group.consensus import Consensus
from fmrilica.algorithms.group.significance import EDGES, adjusted_p_values, log_evidence


@pytest.mark.parametrize("n_subjects", [1, 2, 3])
def test_the_evidence_of_uniform_p_values_averages_one(n_subjects):
    bins = list(zip(np.diff(EDGES), (EDGES[1:] + EDGES[:-1]) / 2, strict=True))
    outcomes = (np.array(own).T for own in product(bins, repeat=n_subjects))
    mean = sum(shares.prod() * np.exp(log_evidence(p)) for shares, p in outcomes)
    assert mean == pytest.approx(1)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=20), st.floats(0, 1))
def test_a_closer_match_is_never_less_evidence(p_values, factor):
    closer = np.array([p_values[0] * factor, *p_values[1:]])
    assert log_evidence(closer) >= log_evidence(np.array(p_values)) - 1e-9


def test_a_large_study_confirms_a_rare_network_but_not_a_favoured_place():
    chance = (np.arange(2000) + 0.5) / 2000
    assert log_evidence(stats.norm.cdf(stats.norm.ppf(chance) - 0.85)) < 0
    assert log_evidence(np.concatenate([chance, np.full(100, 0.001)])) > 100


@given(st.lists(st.floats(-5, 12), min_size=1, max_size=15), st.floats(0.001, 0.5))
def test_the_adjustment_is_benjamini_and_hochbergs_on_reciprocal_e_values(log_e, alpha):
    expected = stats.false_discovery_control(np.minimum(np.exp(-np.array(log_e)), 1))
    found = adjusted_p_values(log_e - np.log(len(log_e)))
    np.testing.assert_allclose(np.minimum(found, alpha), np.minimum(expected, alpha))


def test_a_halfs_evidence_is_shared_out_and_spent_once():
    a, b, c = np.random.default_rng(0).standard_normal((3, 2000))
    first = halves.Half(None, Consensus(np.array([a, b]), []), np.log([4000, 1e9]))
    second = halves.Half(None, Consensus(np.array([-a]), []), np.log([1000]))
    p_values = halves.p_values(np.array([a, a + 0.5 * c, c]), [first, second])
    np.testing.assert_allclose(p_values, [1 / np.mean([4000 / 2, 1000]), 1, 1])
