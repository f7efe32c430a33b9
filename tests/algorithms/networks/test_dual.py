"""Dual regression, names and peaks, against planted truth and other implementations."""

import numpy as np
import pytest
from datasets import MASK, planted
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from nilearn.connectome import ConnectivityMeasure
from scipy import ndimage

from fmrilica import dual_regression
from fmrilica.algorithms.arrays import correlate
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.networks.naming import Reference
from fmrilica.algorithms.networks.peaks import peaks
from fmrilica.algorithms.simulation import Study, StudyRecipe
from fmrilica.formats.external import atlases, template


@given(st.integers(1, 5), st.integers(0, 100))
def test_it_is_two_regressions_with_constants(n_maps, seed):
    rng = np.random.default_rng(seed)
    data, maps = rng.normal(50, 1, (20, 70)), rng.random((n_maps, 70))
    courses = np.linalg.lstsq(np.c_[maps.T, np.ones(70)], data.T)[0][:-1].T
    courses -= courses.mean(axis=0)
    own = np.linalg.lstsq(np.c_[courses / courses.std(axis=0), np.ones(20)], data)[0][:-1]
    found = dual_regression(data, maps)
    np.testing.assert_allclose(found.time_courses, courses, atol=1e-9)
    np.testing.assert_allclose(found.maps, own, atol=1e-9)


def test_a_subjects_own_shape_and_strength_are_recovered():
    study = Study(
        MASK, StudyRecipe(200, n_networks=3, amplitude=3, blob_fwhm=4, jitter=0.7, drift=0), 2
    )
    run = study.run(1)
    found = dual_regression(run.data, study.maps)
    own, groups = (np.diag(correlate(maps, run.maps)) for maps in (found.maps, study.maps))
    assert (own > 0.93).all()
    assert own.mean() > groups.mean() + 0.1
    stronger = dual_regression(run.data + 3 * np.outer(run.courses[1], run.maps[1]), study.maps)
    np.testing.assert_allclose(stronger.amplitudes / found.amplitudes, [1, 2, 1], atol=0.25)


@pytest.mark.filterwarnings("ignore")
def test_partial_correlation_is_nilearns():
    found = dual_regression(
        planted().data + np.outer(planted().courses[0], planted().maps[1]), planted().maps
    )
    standard = found.time_courses / found.amplitudes
    (expected,) = ConnectivityMeasure(kind="partial correlation").fit_transform([standard])
    np.testing.assert_allclose(found.partial_connectivity, expected, atol=1e-6)
    assert abs(expected[0, 1]) > 0.1


def test_maps_that_cannot_be_told_apart_are_refused():
    data, maps = planted().data, planted().maps
    for arguments, words in [
        ((data, maps[[0, 1, 0]]), "linear combination"),
        ((data[:3], maps), "too low to separate 3 networks"),
        ((data, maps.T), r"\(n_networks, n_voxels\)"),
        ((data * np.nan, maps), "finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            dual_regression(*arguments)


def test_clusters_and_their_peaks():
    volume = np.zeros((30, 12, 12))
    volume[[5, 11, 24], 6, 6] = 900, 700, -800
    volume = ndimage.gaussian_filter(volume, 2)
    volume[np.abs(volume) < 1] = 0
    volume[29, 0, 0] = 1.5  # a speck
    domain = VolumeDomain.from_mask(np.ones(volume.shape, bool))
    (listed,) = peaks([volume.ravel()], domain)
    found = [(peak.cluster, domain.indices[peak.point, 0], peak.size) for peak in listed]
    assert found == [
        (1, 5, (volume > 0).sum() - 1),
        (1, 11, found[0][2]),
        (2, 24, (volume < 0).sum()),
    ]


PLACES = {
    "visual": [(8, -82, 6)],
    "auditory": [(56, -20, 10)],
    "somatomotor": [(38, -22, 60), (4, -20, 60)],
    "default mode": [(4, -52, 28), (4, 52, 0), (46, -64, 32)],
    "cerebellar": [(26, -64, -32)],
    "thalamic": [(10, -18, 6)],
    None: [(24, -12, 34)],  # white matter
}


@pytest.mark.parametrize("voxel_mm", [3, 8])
def test_textbook_places_get_their_names(voxel_mm):
    values, grid = template.load(voxel_mm)
    places = apply_affine(grid.affine, np.argwhere(values > 0))
    reference = atlases.reference(None, VolumeDomain(grid, values > 0))
    mirrored = np.abs(places * [1, 0, 0]) + places * [0, 1, 1]
    noise = np.random.default_rng(0).standard_normal(len(places))
    for name, centres in PLACES.items():
        blobs = sum(np.exp(-((mirrored - c) ** 2).sum(axis=1) / (2 * 9**2)) for c in centres)
        assert reference.name(10 * blobs + noise)[0] == name


def test_a_map_whose_peak_lies_outside_the_network_gets_no_name():
    network, elsewhere = np.arange(400) < 100, np.arange(400) == 300
    reference = Reference.from_maps(["front"], 1.0 * network[None])
    assert reference.name(network + 3.0 * elsewhere)[0] == "front"
    name, score = reference.name(network + 4.0 * elsewhere)
    assert name is None
    assert score > 0.9
