"""The domain of a volume, and that the algorithms need nothing but the interface."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from datasets import AFFINE, MASK, planted, rigid
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from scipy import ndimage, sparse, stats
from scipy.sparse.csgraph import connected_components

from fmrilica.algorithms.arrays import robust_z
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.clusters import Clusters
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.matching import match
from fmrilica.algorithms.inference.design import build_design
from fmrilica.algorithms.inference.permutation import permutation_test_maps
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.networks.peaks import peaks
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.settings import Options

SEEDS = st.integers(0, 10_000)


def random_domain(seed):
    """Return a ragged mask on an oblique grid, which may be a single slice."""
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers([3, 3, 1], 9)) < 0.7
    mask[0, 0, 0] = True
    affine = rigid(rng.normal(0, 20, 6)) @ np.diag([*rng.uniform(1, 4, 3), 1])
    return VolumeDomain.from_mask(mask, affine), rng


@given(SEEDS)
def test_points_are_where_the_affine_puts_them(seed):
    domain, rng = random_domain(seed)
    places = apply_affine(domain.affine, np.argwhere(domain.mask))
    np.testing.assert_allclose(domain.coordinates, places, atol=1e-9)
    np.testing.assert_allclose(domain.sizes, domain.spacing.prod())
    volume, keep = rng.random(domain.mask.shape, "f4"), rng.random(domain.n_points) < 0.5
    np.testing.assert_array_equal(domain.to_frame(volume[domain.mask]), volume * domain.mask)
    np.testing.assert_array_equal(domain.subset(keep).values_in(volume), volume[domain.mask][keep])


@given(SEEDS, st.integers(1, 3))
def test_edges_are_all_pairs_that_far_apart_on_one_axis(seed, lag):
    domain, _ = random_domain(seed)
    steps = domain.indices[None] - domain.indices[:, None]
    for step, edges in zip(lag * np.eye(3), domain.edges(lag), strict=True):
        expected = np.argwhere((steps == step).all(axis=2))
        assert sorted(np.transpose(edges).tolist()) == expected.tolist()


@given(SEEDS)
def test_points_share_a_block_only_if_they_lie_in_one_shifted_box(seed):
    domain, rng = random_domain(seed)
    shape = domain.block_shape(rng.uniform(0, 5, 3))
    shift = [rng.integers(width) for width in shape]
    numbers, counts = domain.blocks(shape, shift)
    boxes = (domain.indices + shift) // shape
    np.testing.assert_array_equal(np.transpose(np.unravel_index(numbers, counts)), boxes)


def test_pooled_cells_lie_at_the_centres_of_their_points():
    domain = VolumeDomain.from_mask(np.ones((6, 9, 3), bool), rigid([5, 0, 2, 10, 0, 30]) @ AFFINE)
    cells, cell_of_point = domain.pooled(3)
    centres = pd.DataFrame(domain.coordinates).groupby(cell_of_point).mean()
    np.testing.assert_allclose(cells.coordinates, centres, atol=1e-9)


@given(SEEDS)
def test_clusters_are_those_of_scipy(seed):
    domain, rng = random_domain(seed)
    volume = rng.standard_normal(domain.mask.shape) * domain.mask
    expected = np.zeros(volume.shape)
    for side in (volume > 0.5, volume < -0.5):
        labels, count = ndimage.label(side)
        expected += side * ndimage.sum_labels(np.abs(volume), labels, range(count + 1))[labels]
    found = Clusters(domain).masses(volume[domain.mask], 0.5)
    np.testing.assert_allclose(found, expected[domain.mask])


@given(SEEDS)
def test_clusters_of_an_irregular_graph_are_weighted_by_size(seed):
    rng = np.random.default_rng(seed)
    links = np.triu(rng.random((40, 40)) < 0.12, 1)
    sizes, values = rng.uniform(1, 3, 40), rng.random(40)
    graph = SimpleNamespace(
        n_points=40, cluster_weights=sizes / np.median(sizes), edges=lambda: [np.nonzero(links)]
    )
    passing = values > 0.5
    labels = connected_components(sparse.csr_array(links * np.outer(passing, passing)), False)[1]
    masses = np.bincount(labels, values * sizes / np.median(sizes))
    np.testing.assert_allclose(Clusters(graph).masses(values, 0.5), masses[labels] * passing)


def interface_only(domain):
    """Return an object that has the members of ``Domain``, but no mask, grid or affine."""
    names = [name for name in vars(Domain) if not name.startswith("_")]
    return SimpleNamespace(**{name: getattr(domain, name) for name in names})


def decomposed(domain, method="bootica", **settings):
    run = condition(planted().data.copy(), 3, None, domain)
    return METHODS[method].decompose(run, Options(bootstrap_runs=4, **settings)).maps


def matched(domain):
    maps = planted().maps.astype("f4")
    return match(lambda run: (maps, None), [0, 1, 2], Downsampler(domain), Options()).p_values


def compared(domain):
    table = pd.DataFrame({"participant_id": range(12), "group": ["a", "b"] * 6})
    model, maps = build_design(table, ["group"]).model, [planted().data[:12]]
    return permutation_test_maps(model, maps, domain, Options(permutations=19)).null


@pytest.mark.parametrize(
    "algorithm",
    [
        decomposed,
        lambda domain: decomposed(domain, bootstrap_resampling="blocks"),
        lambda domain: decomposed(domain, "lica", lica_mode="published", lica_alpha=3),
        lambda domain: [peak.point for peak in next(peaks([planted().maps[0]], domain))],
        matched,
        compared,
    ],
)
def test_the_algorithms_need_only_the_interface(algorithm):
    domain = VolumeDomain.from_mask(MASK, AFFINE)
    np.testing.assert_array_equal(algorithm(interface_only(domain)), algorithm(domain))


def test_robust_z_is_scaled_by_the_background():
    values = np.random.default_rng(0).normal(5, 2, 5000)
    values[:250] += 40
    scale = stats.median_abs_deviation(values, scale="normal")
    np.testing.assert_allclose(robust_z(values), (values - np.median(values)) / scale, rtol=1e-4)


def test_robust_z_of_a_map_without_background_is_bounded():
    values = np.repeat([0.0, 3.0], [90, 10])
    assert robust_z(values).max() == pytest.approx(3 / (0.01 * 0.9))
    assert not robust_z(np.zeros(10)).any()
