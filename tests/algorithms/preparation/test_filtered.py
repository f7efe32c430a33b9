"""The order of runs that were filtered before, as XCP-D writes them."""

import numpy as np
import pytest
from scipy import ndimage, signal

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.preparation.conditioning import condition

SIDE, N_VOLUMES = 64, 200
DOMAIN = VolumeDomain.from_mask(np.ones((SIDE, SIDE), bool))


def unfiltered(n_sources, rng):
    noise = ndimage.gaussian_filter(rng.standard_normal((N_VOLUMES, SIDE, SIDE)), (0.5, 1, 1))
    centres = np.array([(x, y) for x in (12, 32, 52) for y in (16, 48)])[:n_sources]
    blobs = np.exp(-np.square(DOMAIN.indices - centres[:, None]).sum(axis=2) / 50)
    courses = ndimage.gaussian_filter1d(rng.standard_normal((N_VOLUMES, n_sources)), 1.5, axis=0)
    return noise.reshape(N_VOLUMES, -1) / noise.std() + 6 * courses @ blobs


@pytest.mark.parametrize("n_sources", [0, 6])
def test_filtering_regression_and_censoring_add_no_dimensions(n_sources):
    rng = np.random.default_rng(n_sources)
    sections = signal.butter(2, [0.01, 0.08], "bandpass", fs=0.5, output="sos")
    run, motion = (
        signal.sosfiltfilt(sections, values, axis=0)
        for values in (unfiltered(n_sources, rng), rng.standard_normal((N_VOLUMES, 12)))
    )
    run = (run - motion @ np.linalg.lstsq(motion, run)[0])[rng.random(N_VOLUMES) > 0.1]
    estimate = condition(run.astype("f4"), None, domain=DOMAIN).order
    assert (estimate.is_filtered, estimate.order) == (True, n_sources)


def test_strong_slow_sources_are_not_taken_for_a_filter():
    rng = np.random.default_rng(0)
    run = 5 * (unfiltered(6, rng) - unfiltered(0, np.random.default_rng(0))) + unfiltered(0, rng)
    assert not condition(run.astype("f4"), None, domain=DOMAIN).order.is_filtered
