"""The p values of single values and of maps, against the long way round."""

from itertools import product

import comparisons
import designs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from fmrilica.algorithms.domains.clusters import Clusters
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.inference.design import build_design
from fmrilica.algorithms.inference.permutation import (
    critical_t,
    fwe_across_measures,
    permutation_test,
    permutation_test_maps,
)
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import brain_mask, smooth_noise

MASK = brain_mask((9, 10, 8))
DOMAIN = VolumeDomain.from_mask(MASK)
GROUP = (np.arange(14) % 2.0)[:, None]


def model_of(group, variance="robust"):
    table = pd.DataFrame({"participant_id": range(len(group)), "group": np.ravel(group)})
    return build_design(table, ["group"], variance=variance).model


def paired_model(count):
    table = pd.DataFrame(
        {"participant_id": [*range(count)] * 2, "session": np.repeat([1, 2], count)}
    )
    design = build_design(table, ["session"])
    return design.model, lambda changes: design.averaged(np.vstack([0 * changes, changes]))


def largest_mass(t, threshold):
    volume, masses = np.zeros(MASK.shape), [0]
    volume[MASK] = t
    for signed in (volume, -volume):
        labels, count = ndimage.label(signed.astype("f4") > threshold)
        masses += list(ndimage.sum(signed, labels, np.arange(1, count + 1)))
    return max(masses)


def test_pooled_p_is_scipys_for_the_largest_t():
    values = np.random.default_rng(0).standard_normal((14, 6)) + GROUP * [2.2, 1, 0, 0, 0, 0]
    found = permutation_test(model_of(GROUP, "pooled"), values, Options(permutations=9999))

    def largest(first, second, axis):
        pair = (values[rows.astype(int)] for rows in (first, second))
        return np.abs(stats.ttest_ind(*pair, axis=-2).statistic).max(axis=-1)

    rows = [np.arange(1, 14, 2), np.arange(0, 14, 2)]
    null = stats.permutation_test(rows, largest, n_resamples=np.inf).null_distribution
    t = stats.ttest_ind(values[1::2], values[::2]).statistic
    np.testing.assert_allclose(found.t[0], t)
    expected = np.mean(null[:, None] >= np.abs(t) - 1e-9, axis=0)
    np.testing.assert_allclose(found.p_corrected[0], expected, atol=0.015)
    assert found.p_corrected[0, 0] < 0.05 < found.p_corrected[0, 2]


def test_paired_p_is_that_of_all_sign_flips():
    changes = np.random.default_rng(0).standard_normal((9, 5)) + np.array([1.6, 0.8, 0, 0, 0])
    model, observations = paired_model(9)
    found = permutation_test(model, observations(changes), Options(permutations=9999))
    signs = np.array(list(product([1, -1], repeat=9)))[..., None]
    t = np.abs(stats.ttest_1samp(signs * changes, 0, axis=1).statistic)
    np.testing.assert_allclose(
        found.p_uncorrected[0], np.mean(t >= t[0] - 1e-9, axis=0), atol=0.015
    )
    expected = np.mean(t.max(axis=1)[:, None] >= t[0] - 1e-9, axis=0)
    np.testing.assert_allclose(found.p_corrected[0], expected, atol=0.015)


@pytest.mark.parametrize("inference", ["cluster", "voxel"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_maps_p_is_that_of_all_sign_flips_whatever_its_sign(inference, sign):
    maps = smooth_noise(MASK, 18, 3, np.random.default_rng(2)).reshape(2, 9, -1)
    maps[0] += sign * 2.2 * np.exp(-np.square(np.argwhere(MASK) - 4).sum(axis=1) / 4)
    model, observations = paired_model(9)
    options = Options(permutations=4999, inference=inference)
    found = permutation_test_maps(model, list(map(observations, maps)), DOMAIN, options)
    signs = np.array([(1, *rest) for rest in product([1, -1], repeat=8)])[:, None, :, None]
    t, threshold = stats.ttest_1samp(signs * maps, 0, axis=2).statistic, stats.t.isf(0.0005, 8)
    null = np.abs(t).max(axis=2)
    if inference == "cluster":
        null = np.array([[largest_mass(one, threshold) for one in flipped] for flipped in t])
    assert critical_t(model) == pytest.approx([threshold])
    assert np.mean(null[:, 0] >= null[0, 0]) < 0.2
    for p, largest in [(found.p_uncorrected, null[:, 0]), (found.p_corrected, null.max(axis=1))]:
        assert p[0].min() == pytest.approx(np.mean(largest >= null[0, 0]), abs=0.012)


@given(st.integers(0, 50), st.floats(0.3, 5))
def test_cluster_masses_are_those_of_ndimage(seed, threshold):
    t = smooth_noise(MASK, 3, 2, np.random.default_rng(seed))
    voxels = np.flatnonzero(np.abs(t).max(axis=0) > threshold)
    found = Clusters(DOMAIN).largest_masses(t[:, voxels], voxels, threshold)
    np.testing.assert_allclose(found, [largest_mass(row, threshold) for row in t], rtol=1e-5)


def test_a_measure_that_never_varies_and_one_that_parts_the_groups():
    found = permutation_test(model_of(GROUP), np.c_[np.ones(14), GROUP], Options())
    assert (found.t[0, 0], found.p_corrected[0, 0]) == (0, 1)
    assert np.isfinite(found.t).all()
    assert found.p_corrected[0, 1] < 0.003


@pytest.mark.rig("time")
@pytest.mark.parametrize(("copies", "expected"), [(False, 1 - 0.95**3), (True, 0.05)])
def test_independent_measures_cost_as_by_sidak_and_copies_cost_nothing(copies, expected):
    """Copies cost nothing only if all measures get the same resamples, whatever their size."""
    rng, model = np.random.default_rng(0), model_of(np.arange(60) % 2)
    sets = [rng.standard_normal((60, 3)) for _ in "abc"]
    if copies:
        sets = [np.tile(sets[0], count) for count in (1, 2, 7000)]
    results = [permutation_test(model, values, Options(permutations=1999)) for values in sets]
    at_five_percent = np.quantile(results[0].null, 0.95, axis=1).max()
    found = fwe_across_measures(results, results[0], at_five_percent)
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("kind", ["values", "cluster", "voxel"])
def test_the_null_holds_the_largest_of_all_contrasts(kind):
    model, values = model_of([*"abcd"] * 4), smooth_noise(MASK, 16, 2, np.random.default_rng(0))
    options = Options(permutations=99, inference=kind)
    if kind == "values":
        found = permutation_test(model, values, options)
    else:
        found = permutation_test_maps(model, [values], DOMAIN, options)
    for scheme, null in zip(model.schemes, found.null, strict=True):
        (rearranged,) = scheme.batches(99, 99, 0)
        _, t = model.resampled_t(model.null_residuals(values), scheme)(rearranged)
        threshold, largest = critical_t(model)[0], np.abs(t).max(axis=2)
        if kind == "cluster":
            largest = np.array([[largest_mass(row, threshold) for row in rows] for rows in t])
        assert len(set(largest.argmax(axis=0))) > 1
        np.testing.assert_allclose(null[1:], largest.max(axis=0) / threshold, rtol=1e-3)


UNEQUAL = "the same, patients' SD × 1.5"
QUICK_NULLS = {
    UNEQUAL: "cluster",
    "12 and 36, lognormal": "values",
    "slope on a skewed score, SD rising with it": "values",
    "group × session, with missed visits": "values",
    "families of uneven size, lognormal": "values",
    "12 and 36, skewed and SD × 1.5": "values",
}


@pytest.mark.parametrize(("name", "kind"), [*QUICK_NULLS.items(), (UNEQUAL, "voxel")])
def test_the_error_rate_holds(name, kind):
    assert comparisons.error_rate((designs.COMMON | designs.HARDER)[name], kind, trials=80) <= 0.1


@pytest.mark.rig("time")
def test_the_pooled_test_fails_on_those_nulls_but_is_hardly_more_powerful():
    unequal = designs.COMMON[UNEQUAL]
    assert comparisons.error_rate(unequal, "values", 60, "pooled") > 0.2
    robust, pooled = (
        comparisons.power(20, 20, 1.3, "values", 100, v) for v in ("robust", "pooled")
    )
    assert robust >= 0.9 * pooled > 0.4
