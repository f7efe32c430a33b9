"""Distances, smoothing and blocks on meshes."""

import numpy as np
import pytest
import surface_data as data

from fmrilica.algorithms.domains.grayordinates import HEMISPHERES, LEFT
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.preparation.order import estimate_order
from fmrilica.formats.io.maps import open_image

SHAPES, FACES, _ = data.mesh("L")
BALL = Mesh(SHAPES["sphere"], FACES)  # its radius is 100


def test_distances_and_areas_are_those_of_the_sphere():
    found = BALL.distances(np.arange(data.N), 80.0)
    exact = 100 * np.arccos(np.clip(BALL.coordinates @ BALL.coordinates.T / 1e4, -1, 1))
    np.testing.assert_allclose(found.data, exact[found.row, found.col], rtol=0.05, atol=2)
    assert found.nnz >= (exact < 75).sum()
    assert BALL.areas.sum() == pytest.approx(4 * np.pi * 1e4, rel=0.01)


@pytest.mark.parametrize("lag", [1, 3, 6])
def test_walks_go_straight(lag):
    domain = SurfaceDomain.from_meshes({LEFT: BALL})
    ((here, there),) = domain.edges(lag)
    assert np.median(BALL.lengths(here, there)) == pytest.approx(lag * domain.spacing[0], rel=0.06)


def test_smoothing_does_not_cross_a_fold():
    """The two sides of a flattened ball touch in space, and are far apart on the surface."""
    flat = Mesh(BALL.coordinates * [1, 1, 0.001], FACES)
    height = BALL.coordinates[:, 2]
    smooth = SurfaceDomain.from_meshes({LEFT: flat}).smoother(25)((height > 70).astype("f4"))
    assert smooth[(height > 40) & (height < 70)].min() > 0
    assert not smooth[height < -70].any()


def test_blocks_are_compact_and_vary():
    domain = SurfaceDomain.from_meshes({LEFT: BALL})
    first, (count,) = domain.blocks([3], [0])
    assert data.N / count == pytest.approx(9, rel=0.25)
    spreads = [np.ptp(BALL.coordinates[first == n], axis=0).max() for n in range(count)]
    assert max(spreads) < 5 * domain.spacing[0]
    assert (first != domain.blocks([3], [1])[0]).mean() > 0.5


def test_a_small_and_smoother_subcortex_adds_no_dimensions(tmp_path):
    _, values = data.series(data.axis(), 6, n_volumes=300)
    grid = open_image(data.save_cifti(tmp_path / "a.dtseries.nii", values, data.axis())).grid
    meshes = {
        name: Mesh(data.mesh(s)[0]["midthickness"], data.mesh(s)[1])
        for s, name in HEMISPHERES.items()
    }
    domain = SurfaceDomain(grid, np.ones(grid.shape, bool), meshes)
    run = condition(np.array(list(map(domain.smoother(6), values))), None, domain=domain)
    assert run.order.order == len(data.CENTRES)
    assert estimate_order(run.order.eigenvalues, run.n_independent).order > run.order.order
