"""The streamed fit, and the measures of quality, against plain calculations."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from fmrilica.algorithms.cleaning.quality import Quality
from fmrilica.algorithms.cleaning.regression import NoiseRegression


@given(
    st.integers(12, 70),
    st.integers(0, 20),
    st.lists(st.booleans(), min_size=1, max_size=6),
    st.booleans(),
)
def test_it_is_least_squares(n_volumes, n_dummy, is_noise, aggressive):
    rng, is_noise = np.random.default_rng(n_volumes), np.array(is_noise)
    mixing = rng.standard_normal((n_volumes, len(is_noise))) + rng.standard_normal((n_volumes, 1))
    mixing -= mixing.mean(axis=0)
    data = (1e4 + rng.standard_normal((n_dummy + n_volumes, 5))).astype(np.float32)
    fitted = is_noise | (not aggressive)
    design = np.column_stack([mixing[:, fitted], np.ones(n_volumes)])
    weights = np.linalg.lstsq(design, data[n_dummy:].astype(float))[0][:-1][is_noise[fitted]]
    expected = data - np.pad(mixing[:, is_noise] @ weights, ((n_dummy, 0), (0, 0)))
    regression = NoiseRegression(mixing, is_noise, n_dummy, aggressive)
    data -= list(regression.removed(regression.weights(iter(data))))
    np.testing.assert_allclose(data, expected, atol=2e-3)
    assert regression.rank == is_noise.sum()


def test_a_component_that_repeats_another_costs_one_degree_of_freedom():
    course = np.random.default_rng(0).standard_normal((40, 1))
    regression = NoiseRegression(course * [1, 2], np.array([True, True]), 0, False)
    data = (5 + 3 * course).astype(np.float32)
    data -= list(regression.removed(regression.weights(iter(data))))
    assert regression.rank == 1
    assert data.std() < 1e-4


@given(st.integers(10, 50))
def test_quality(n_volumes):
    data = np.random.default_rng(0).normal(900, 3, (n_volumes, 7)) + np.arange(n_volumes)[:, None]
    quality = Quality(np.linalg.qr(np.vander(np.arange(n_volumes), 2))[0], 7)
    for volume in data:
        quality.add(volume)
    detrended = signal.detrend(data, axis=0)
    np.testing.assert_allclose(quality.temporal_snr, data.mean(axis=0) / detrended.std(axis=0))
    np.testing.assert_allclose(
        quality.dvars[1:], np.sqrt((np.diff(data, axis=0) ** 2).mean(axis=1))
    )
    np.testing.assert_allclose(quality.carpet, detrended.T, atol=1e-8)
