import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import connected_components
from surface_populations import brain

from fmrilica.algorithms.domains.clusters import Clusters
from fmrilica.algorithms.domains.grayordinates import LEFT
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.inference.design import build_design
from fmrilica.algorithms.inference.permutation import permutation_test_maps
from fmrilica.algorithms.settings import Options


def sheet():
    """A flat mesh of 20 by 10 vertices. Its columns are 1 mm apart, and from column 10 on 3 mm."""
    column, row = np.indices((20, 10)).reshape(2, -1)
    coordinates = np.column_stack([column + 2 * np.maximum(column - 10, 0), row, 0.0 * row])
    corner = np.flatnonzero((column < 19) & (row < 9))[:, None]
    faces = np.vstack([corner + np.array([0, 10, 1]), corner + np.array([1, 10, 11])])
    return SurfaceDomain.from_meshes({LEFT: Mesh(coordinates, faces)}), column, row


def test_of_two_equal_effects_the_one_with_more_area_has_more_mass():
    domain, column, row = sheet()
    fine, coarse = ((abs(column - middle) <= 1) & (abs(row - 5) <= 1) for middle in (4, 15))
    rng = np.random.default_rng(0)
    maps = np.outer(rng.standard_normal(20) + np.repeat([8, 0], 10), fine | coarse)
    maps += 1e-3 * rng.standard_normal(maps.shape)
    table = pd.DataFrame({"participant_id": range(20), "group": np.repeat(["a", "b"], 10)})
    options = Options(permutations=19, inference="cluster")
    result = permutation_test_maps(build_design(table, ["group"]).model, [maps], domain, options)
    masses = result.statistic[0, 0]
    assert masses[coarse] / masses[fine] == pytest.approx(3, rel=0.01)


def test_clusters_follow_the_triangles_and_stay_within_a_structure():
    own = brain("small")
    domain, maps = own.domain, own.noise(3, 2, np.random.default_rng(0))
    finder, largest = Clusters(domain), []
    for values in maps:
        expected = np.zeros(domain.n_points)
        for points in (np.flatnonzero(values > 1), np.flatnonzero(values < -1)):
            labels = connected_components(own.neighbours[points][:, points])[1]
            weighted = (np.abs(values) * domain.cluster_weights)[points]
            expected[points] = np.bincount(labels, weighted)[labels]
        np.testing.assert_allclose(finder.masses(values, 1), expected)
        largest.append(expected.max())
    np.testing.assert_allclose(finder.largest_masses(maps, np.arange(domain.n_points), 1), largest)
    points, cluster, masses = finder.find(np.ones(domain.n_points))
    assert len(set(zip(cluster, domain.structures[points], strict=True))) == len(masses)
