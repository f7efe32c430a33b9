"""The surrogates' fields are as smooth as the run in each place, on surfaces and in volumes."""

import numpy as np
import pytest
from scipy import ndimage, sparse, spatial

from fmrilica import BootstrapICA
from fmrilica.algorithms.arrays import standardise, unit_length
from fmrilica.algorithms.bootstrap import bootica
from fmrilica.algorithms.domains.grayordinates import CIFTI, LEFT, RIGHT, Grayordinates, Structure
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.smoothness import measure_fwhm
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import brain_mask

N_VERTICES, N_VOLUMES = 2000, 60


def _ball():
    turns = np.arange(N_VERTICES) * np.pi * (3 - np.sqrt(5))
    height = np.linspace(-0.9995, 0.9995, N_VERTICES)
    radius = np.sqrt(1 - height**2)
    points = 40 * np.column_stack([radius * np.cos(turns), radius * np.sin(turns), height])
    return Mesh(points, spatial.ConvexHull(points).simplices)


MESH = _ball()
ONE = SurfaceDomain.from_meshes({LEFT: MESH})
BOTH = SurfaceDomain.from_meshes({LEFT: MESH, RIGHT: MESH})


def averaged(rounds, rng):
    """Return noise on the mesh that is smoothed by averaging neighbours, unlike the fields."""
    links = sparse.csr_array((np.ones(MESH.edges.shape[1]), tuple(MESH.edges)), (N_VERTICES,) * 2)
    step = links + links.T + sparse.eye_array(N_VERTICES)
    values = rng.standard_normal((N_VERTICES, N_VOLUMES))
    for _ in range(rounds):
        values = step @ values / step.sum(axis=1)[:, None]
    return (values.T / values.std()).astype(np.float32)


def blurred(mask, sigma, rng, n_volumes=N_VOLUMES):
    mask = np.pad(mask, 3)
    white = rng.standard_normal((n_volumes, *mask.shape), np.float32)
    values = ndimage.gaussian_filter(white, sigma, mode="wrap", axes=(1, 2, 3))[:, mask]
    return values / values.std()


def fields_like(domain, data, n_signals=0):
    axes = np.linalg.eigh(data @ data.T)[1][:, len(data) - n_signals :]
    draw = domain.noise_like(data, measure_fwhm(data, axes, domain), axes)
    return np.array([draw(rng) for rng in np.random.default_rng(1).spawn(N_VOLUMES)])


def correlation(data, domain, lag, where):
    here, there = np.hstack(domain.edges(lag))
    inside, series = where[here] & where[there], unit_length(data.T)
    return np.vecdot(series[here[inside]], series[there[inside]]).mean()


def assert_alike(domain, data, places, lags, tolerance):
    fields = fields_like(domain, data)
    for where in places:
        found, wanted = ([correlation(d, domain, n, where) for n in lags] for d in (fields, data))
        assert found == pytest.approx(wanted, abs=tolerance)


def test_each_hemisphere_keeps_its_own_autocorrelation_with_its_tail():
    rng = np.random.default_rng(0)
    data = np.hstack([averaged(1, rng), sum(averaged(n, rng) for n in (0, 3, 40))])
    assert_alike(BOTH, data, [BOTH.structures == 0, BOTH.structures == 1], (1, 2, 4, 8), 0.06)


def test_fields_follow_a_gradient_within_a_hemisphere():
    rng, share = np.random.default_rng(0), np.linspace(0, 1, N_VERTICES, dtype=np.float32)
    data = averaged(1, rng) * np.sqrt(1 - share) + averaged(12, rng) * np.sqrt(share)
    assert_alike(ONE, data, [share < 0.25, share > 0.75], (1, 2, 4), 0.08)


def test_each_nucleus_keeps_its_own_smoothness_even_beside_a_single_voxel():
    rng, mask = np.random.default_rng(0), np.ones((16, 8, 8), bool)
    slabs = np.split(np.argwhere(mask), [1, 512])
    nuclei = tuple(Structure(f"NUCLEUS_{n}", slab) for n, slab in enumerate(slabs))
    grid = Grayordinates(nuclei, Grid(mask.shape, np.eye(4)), CIFTI)
    domain = SurfaceDomain(grid, np.ones(grid.shape, bool), {})
    data = np.where(domain.structures == 1, blurred(mask, 0.3, rng), blurred(mask, 1.2, rng))
    assert_alike(domain, data, [domain.structures == 1, domain.structures == 2], (1, 2), 0.06)


def test_a_network_in_both_hemispheres_gives_the_fields_no_tail():
    rng = np.random.default_rng(0)
    noise = np.hstack([averaged(2, rng), averaged(2, rng)])
    network = np.outer(rng.standard_normal(N_VOLUMES), 2 * (BOTH.coordinates[:, 2] > 15))
    data, everywhere = (noise + network).astype(np.float32), np.ones(BOTH.n_points, bool)
    assert correlation(data, BOTH, 6, everywhere) > 0.15
    assert abs(correlation(fields_like(BOTH, data, 1), BOTH, 6, everywhere)) < 0.04


def test_fields_follow_a_gradient_in_a_volume():
    rng, domain = np.random.default_rng(0), VolumeDomain.from_mask(np.ones((14, 30, 14), bool))
    share = (domain.indices[:, 1] / 29).astype(np.float32)
    rough, smooth = (blurred(domain.mask, sigma, rng) for sigma in (0.6, 2))
    data = rough * np.sqrt(1 - share) + smooth * np.sqrt(share)
    assert_alike(domain, data, [share < 0.25, share > 0.75], (1, 2, 4), 0.08)


def test_a_network_does_not_make_its_place_in_a_volume_smoother():
    rng, domain = np.random.default_rng(0), VolumeDomain.from_mask(np.ones((14, 30, 14), bool))
    inside = domain.indices[:, 1] < 10
    network = np.outer(rng.standard_normal(N_VOLUMES), 2 * inside).astype(np.float32)
    fields = fields_like(domain, blurred(domain.mask, 1, rng) + network, 1)
    within, beyond = (correlation(fields, domain, 2, where) for where in (inside, ~inside))
    assert within == pytest.approx(beyond, abs=0.05)


@pytest.mark.parametrize("rounds", [(0,), (4,), (1, 12)])
def test_the_effective_size_of_a_map_predicts_how_much_its_skewness_varies(rounds):
    rng = np.random.default_rng(0)
    maps = np.vstack([sum(averaged(n, rng) for n in rounds) for _ in range(5)])
    skewness = (standardise(maps) ** 3).sum(axis=1) * np.sqrt(N_VERTICES)
    predicted = np.mean([ONE.effective_size_of(row) for row in maps[:20]])
    assert predicted == pytest.approx(6 / skewness.var(), rel=0.3)


@pytest.mark.rig("time")
def test_unevenly_smooth_noise_in_a_volume_has_no_reliable_component():
    rng, mask = np.random.default_rng(0), brain_mask()
    share = np.argwhere(mask)[:, 1] / mask.shape[1]
    rough, smooth = (blurred(mask, sigma, rng, 80) for sigma in (0.6, 2.2))
    data = rough * np.sqrt(1 - share) + smooth * np.sqrt(share)
    assert not BootstrapICA(10, n_runs=50, mask=mask).fit(data).reliable_.any()


@pytest.mark.rig("time")
@pytest.mark.parametrize("amplitude", [0, 2])
def test_only_a_planted_network_is_reliable_when_the_hemispheres_differ(amplitude):
    rng = np.random.default_rng(0)
    network = np.exp(-np.square(BOTH.coordinates - [0, 0, 40]).sum(axis=1) / 200)
    data = np.hstack([averaged(1, rng), averaged(6, rng)])
    data += amplitude * np.outer(rng.standard_normal(N_VOLUMES), network)
    result = bootica.decompose(condition(data, 10, domain=BOTH), Options(bootstrap_runs=50))
    reliable = result.maps[result.metrics["reliable"]]
    assert [np.corrcoef(row, network)[0, 1] > 0.7 for row in reliable] == [True] * bool(amplitude)
