"""The demo's simulated study has the networks, artefacts and head motion that it claims."""

import numpy as np
import pytest
from scipy import ndimage

from fmrilica.algorithms.simulation.head_motion import head_motion
from fmrilica.algorithms.simulation.network_coordinates import EXTRA_REGION, NETWORKS
from fmrilica.algorithms.simulation.template_brain import EDGE_BLUR_MM
from fmrilica.algorithms.volumes.displacement import framewise_displacement
from fmrilica.demo import recipes

DEFAULT_MODE, FRONTOPARIETAL = map(list(NETWORKS).index, ("default mode", "frontoparietal"))
CONTROL, PATIENT = 0, 1


@pytest.fixture(scope="module")
def study():
    return recipes.volume_study(4)


def largest_near(point, values, brain, radius=8):
    return values[..., np.linalg.norm(brain.domain.coordinates - point, axis=1) < radius].max(-1)


def test_each_region_is_strong_in_its_own_network_only(study):
    maps = study.maps(CONTROL)
    for index, regions in enumerate(NETWORKS.values()):
        for region in regions:
            heights = largest_near(region, maps, study.brain)
            assert heights[index] > 0.4 and heights.argmax() == index
    assert maps[:, study.brain.white > 0.95].max() < 0.05


def test_only_patients_have_the_extra_region(study):
    heights = [
        largest_near(EXTRA_REGION, study.maps(subject)[DEFAULT_MODE], study.brain)
        for subject in range(4)
    ]
    assert max(heights[0::2]) < 0.01 and min(heights[1::2]) > 0.2


@pytest.mark.parametrize(
    ("subject", "session", "is_coupled"),
    [(PATIENT, 0, True), (PATIENT, 1, False), (CONTROL, 0, False)],
)
def test_only_a_patients_first_session_is_coupled(study, subject, session, is_coupled):
    r = np.corrcoef(study.run(subject, session).courses)[DEFAULT_MODE, FRONTOPARIETAL]
    assert r == pytest.approx(study.design.coupling * is_coupled, abs=0.22)


def test_a_run_does_not_depend_on_the_size_of_the_study(study):
    assert np.array_equal(study.run(PATIENT).data, recipes.volume_study(2).run(PATIENT).data)


@pytest.mark.parametrize("axis", range(3))
def test_a_motion_map_is_the_change_that_a_translation_makes(study, axis):
    domain, image = study.brain.domain, np.zeros(study.brain.domain.mask.shape)
    image[domain.mask] = study.brain.mean_image
    image = ndimage.gaussian_filter(image, EDGE_BLUR_MM / domain.spacing, mode="constant")
    voxels = np.linalg.inv(domain.affine[:3, :3])[:, axis]  # of a step of 1 mm
    change = ndimage.shift(image, voxels, order=1) - ndimage.shift(image, -voxels, order=1)
    inside = ndimage.binary_erosion(np.ones_like(domain.mask))[domain.mask]  # not the grid's faces
    expected = change[domain.mask][inside] / 2
    assert np.allclose(study.brain.motion_maps[axis][inside], expected, atol=0.01)


@pytest.mark.parametrize("seed", range(10))
def test_only_a_restless_head_moves_more_than_the_demos_limit(seed):
    calm, restless = (
        np.nanmean(framewise_displacement(head_motion(120, np.random.default_rng(seed), moves)))
        for moves in (False, True)
    )
    assert 0.05 < calm < 0.25 and restless > 0.5


def test_a_head_can_follow_the_task():
    task = np.sqrt(2) * np.sin(np.arange(120) / 4)
    still, following = (
        np.corrcoef(head_motion(120, np.random.default_rng(0), task=given)[:, 0], task)[0, 1]
        for given in (None, task)
    )
    assert abs(still) < 0.5 and following > 0.8
