"""The permutation tests, against the long way round."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from fmrilica.algorithms.inference import permutation
from fmrilica.algorithms.inference.clusters import Clusters
from fmrilica.algorithms.inference.model import Model
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import brain_mask, smooth_noise

ONE, MASK = np.ones((1, 1)), brain_mask((9, 10, 8))
GROUP = (np.arange(14) % 2.0)[:, None]


def by_the_book(design, contrast, values):
    weights, residuals = np.linalg.lstsq(design, values)[:2]
    variance = residuals / (len(design) - design.shape[1])
    effect = contrast @ weights
    return effect, effect / np.sqrt(
        variance * (contrast @ np.linalg.inv(design.T @ design) @ contrast)
    )


@given(st.integers(0, 3), st.integers(0, 50))
def test_t_is_that_of_refitting_shuffled_residuals(n_covariates, seed):
    rng = np.random.default_rng(seed)
    tested, values = np.eye(3)[np.arange(14) % 3][:, 1:], rng.normal(9, 1, (14, 4))
    covariates = rng.standard_normal((14, n_covariates)) + tested[:, :1]
    model, order = Model(tested, covariates, np.array([[-1.0, 1]])), rng.permutation(14)
    nuisance = np.c_[covariates, np.ones(14)]
    design, contrast = np.c_[tested, nuisance], np.r_[-1, 1, np.zeros(n_covariates + 1)]
    fitted = nuisance @ np.linalg.lstsq(nuisance, values)[0]
    shuffled = fitted + (values - fitted)[order.argsort()]
    expected = [by_the_book(design, contrast, own)[1] for own in (values, shuffled)]
    found = model.t(model.standardised(values), np.array([np.arange(14), order]))
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-8)
    np.testing.assert_allclose(model.effects(values)[0], by_the_book(design, contrast, values)[0])


def test_p_is_scipys_for_the_largest_t():
    values = np.random.default_rng(0).standard_normal((14, 6)) + GROUP * [2.2, 1, 0, 0, 0, 0]
    found = permutation.of_values(
        Model(GROUP, GROUP[:, :0], ONE), values, Options(permutations=9999)
    )

    def largest(first, second, axis):
        pair = (values[own.astype(int)] for own in (first, second))
        return np.abs(stats.ttest_ind(*pair, axis=-2).statistic).max(axis=-1)

    rows = [np.arange(1, 14, 2), np.arange(0, 14, 2)]
    null = stats.permutation_test(rows, largest, n_resamples=np.inf).null_distribution
    t = stats.ttest_ind(values[1::2], values[::2]).statistic
    np.testing.assert_allclose(found.t[0], t)
    np.testing.assert_allclose(
        found.p[0], np.mean(null[:, None] >= np.abs(t) - 1e-9, axis=0), atol=0.015
    )
    assert found.p[0, 0] < 0.05 < found.p[0, 2]


@given(st.integers(0, 50), st.floats(0.3, 5))
def test_cluster_masses_are_those_of_ndimage(seed, cut):
    t, volume, expected = (
        smooth_noise(MASK, 3, 2, np.random.default_rng(seed)),
        np.zeros(MASK.shape),
        [],
    )
    for row in t:
        volume[MASK], masses = row, [0]
        for signed in (volume, -volume):
            labels, count = ndimage.label(signed.astype("f4") > cut)
            masses += list(ndimage.sum(signed, labels, np.arange(1, count + 1)))
        expected.append(max(masses))
    np.testing.assert_allclose(Clusters(MASK, cut).largest_masses(t), expected, rtol=1e-5)


@pytest.mark.parametrize("inference", ["cluster", "voxel"])
def test_skewed_maps_and_a_confounded_covariate_keep_the_error_rate(inference):
    rng, least = np.random.default_rng(1), []
    for trial in range(150):
        age = GROUP + rng.standard_normal(GROUP.shape)
        maps = [np.exp(smooth_noise(MASK, 14, 2.5, rng)) + 3 * age for _ in range(2)]
        options = Options(permutations=99, inference=inference, random_seed=trial)
        least.append(permutation.of_maps(Model(GROUP, age, ONE), maps, MASK, options).p.min())
    assert np.mean(np.less_equal(least, 0.05)) < 0.1
    assert 0.1 < np.mean(np.less_equal(least, 0.2)) < 0.3


def test_a_measure_that_never_varies_and_one_that_parts_the_groups():
    outcome = permutation.of_values(
        Model(GROUP, GROUP[:, :0], ONE), np.c_[np.ones(14), GROUP], Options()
    )
    assert (outcome.t[0, 0], outcome.p[0, 0], np.isfinite(outcome.t).all()) == (0, 1, True)
    assert outcome.p[0, 1] < 0.003


def test_independent_families_are_corrected_as_by_sidak():
    rng, model = np.random.default_rng(0), Model(np.arange(60.0)[:, None], np.empty((60, 0)), ONE)
    outcomes = [
        permutation.of_values(model, rng.standard_normal((60, 3)), Options()) for _ in "abc"
    ]
    assert permutation.over_families(outcomes, np.array(0.05)) == pytest.approx(
        1 - 0.95**3, abs=0.02
    )
