"""Dual regression on parcels that cover every voxel."""

import numpy as np
import pytest

from fmrilica import dual_regression
from fmrilica.algorithms.networks.dual import coverage_messages, regress

PARCELS = np.equal.outer(range(3), np.digitize(range(200), [40, 110])).astype("f4")
DATA = np.random.default_rng(0).standard_normal((30, 200))
DATA -= DATA.mean(axis=0)


def test_each_time_course_is_the_mean_of_its_parcel():
    shared, gains = DATA.mean(axis=1), np.linspace(1, 2, 200)
    found = regress(DATA - shared[:, None], PARCELS, shared, gains)
    means = np.array([(DATA * gains)[:, parcel > 0].mean(axis=1) for parcel in PARCELS]).T
    np.testing.assert_allclose(found.time_courses, means, atol=1e-10)
    maps = np.linalg.lstsq(means / means.std(axis=0), DATA * gains)[0]
    np.testing.assert_allclose(found.maps, maps, atol=1e-10)


def test_probabilities_that_add_up_to_one_give_the_planted_time_courses():
    maps = np.random.default_rng(1).dirichlet(np.ones(3), 200).T.astype("f4")
    found = dual_regression(DATA[:, :3] @ maps, maps)
    np.testing.assert_allclose(found.time_courses, DATA[:, :3], atol=1e-5)


@pytest.mark.parametrize("maps", [PARCELS[[0, 1, 2, 2]], [PARCELS[0], np.ones(200)]])
def test_a_repeated_or_flat_map_is_still_refused(maps):
    with pytest.raises(ValueError, match="linear combination"):
        dual_regression(DATA, maps)


@pytest.mark.parametrize(("n_outside", "counts"), [(0, [1, 0]), (9, [0, 1]), (11, [0, 0])])
def test_a_full_mask_gets_a_note_and_a_nearly_full_one_a_warning(n_outside, counts):
    messages = coverage_messages(PARCELS * (np.arange(200) >= n_outside))
    assert [len(kind) for kind in messages] == counts
