"""The Python API with a SurfaceImage of nilearn as the mask."""

import pickle

import numpy as np
import pytest
from datasets import paired
from nilearn.maskers import SurfaceMasker
from nilearn.surface import InMemoryMesh, SurfaceImage
from scipy.spatial import ConvexHull, KDTree
from sklearn.base import clone
from small_surfaces import N_VERTICES, hemisphere, networks, series, triangles

from fmrilica import BootstrapICA, match_components
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.user_masks import domain_of
from fmrilica.algorithms.group import api
from fmrilica.algorithms.group.inflation import inflate
from fmrilica.formats.external.meshes import standard_mesh

NAMES = {"L": "left", "R": "right"}


def image(values, faces=slice(None)):
    """Return a SurfaceImage, given (..., vertices) for each side. Its right side is given first."""
    sides = sorted(values, reverse=True)
    mesh = {NAMES[s]: InMemoryMesh(hemisphere(s)[0], hemisphere(s)[1][faces]) for s in sides}
    return SurfaceImage(mesh, {NAMES[side]: values[side].T for side in sides})


def masker_of(sides):
    keep = {side: np.arange(N_VERTICES) % {"L": 17, "R": 23}[side] != 16 for side in sides}
    return SurfaceMasker(image(keep), standardize=None, reports=False).fit()


@pytest.mark.parametrize("sides", ["LR", "R"])
def test_the_points_are_the_columns_of_the_masker(sides):
    masker = masker_of(sides)
    places = masker.transform(image({side: hemisphere(side)[0].T for side in sides}))
    np.testing.assert_allclose(domain_of(masker.mask_img_).coordinates, places.T)


def test_hemispheres_that_lie_on_top_of_each_other_are_put_side_by_side():
    _, faces, sphere = hemisphere("L")
    mesh = {"left": InMemoryMesh(sphere, faces), "right": InMemoryMesh(sphere + 3, faces)}
    domain = domain_of(SurfaceImage(mesh, dict.fromkeys(mesh, np.ones(N_VERTICES))))
    left, right = (part.coordinates for part in domain.hemispheres)
    np.testing.assert_allclose(right - left, [[200, 0, 0]] * N_VERTICES, atol=0.1)


def test_a_mask_of_numbers_is_read_as_the_masker_reads_it():
    values = np.resize([1, 0, np.nan, -2.0], (1, N_VERTICES))
    domain = domain_of(image({"L": 0 * values, "R": values}))
    assert np.array_equal(domain.vertices, np.flatnonzero(np.resize([1, 0, 0, 1], N_VERTICES)))
    assert list(domain.meshes) == ["CORTEX_RIGHT"]


@pytest.mark.parametrize("sides", ["LR", "L"])
def test_bootstrap_ica_finds_the_networks_and_can_be_cloned_and_pickled(sides):
    masker = masker_of(sides)
    data = masker.transform(image(series(0, sides)))
    fit = BootstrapICA(3, n_runs=6, mask=masker.mask_img_).fit(data)
    truth = masker.transform(image({side: networks(side) for side in sides}))
    assert paired(truth, fit.components_).min() > 0.9
    assert fit.reliable_.all()
    again = clone(pickle.loads(pickle.dumps(fit))).fit(data)
    assert np.array_equal(again.stability_, fit.stability_)
    assert masker.inverse_transform(fit.components_).shape == (len(sides) * N_VERTICES, 3)


@pytest.mark.parametrize("sides", ["LR", "R"])
def test_maps_are_matched_on_a_sphere_of_each_hemisphere(sides, monkeypatch):
    masker, domains, downsampler = masker_of(sides), [], api.Downsampler
    monkeypatch.setattr(api, "Downsampler", lambda d, t: domains.append(d) or downsampler(d, t))
    truth = masker.transform(image({side: networks(side) for side in sides}))
    rng = np.random.default_rng(0)
    runs = [rng.permutation(truth) + rng.normal(0, 0.05, truth.shape) for _ in range(6)]
    assert paired(truth, match_components(runs, mask=masker.mask_img_).maps).min() > 0.95
    radii = [np.linalg.norm(part.mesh.sphere, axis=1) for part in domains[0].hemispheres]
    np.testing.assert_allclose(radii, np.full((len(sides), N_VERTICES), 100), rtol=1e-5)


def test_unsuitable_surfaces_are_refused():
    everywhere, runs = {"L": np.ones(N_VERTICES, bool)}, [networks("L")] * 2
    with pytest.raises(ValueError, match=r"has a border.*closed mesh"):
        match_components(runs, mask=image(everywhere, faces=slice(10, None)))
    with pytest.raises(ValueError, match="Do not pass affine"):
        match_components(runs, mask=image(everywhere), affine=np.eye(4))
    with pytest.raises(ValueError, match="mask is empty"):
        match_components(runs, mask=image({"L": ~everywhere["L"]}))
    with pytest.raises(ValueError, match="642 vertices, but X has 600"):
        BootstrapICA(mask=image(everywhere)).fit(series(0)["L"][:, :600])


@pytest.mark.parametrize("mask", [None, np.ones(10242, bool)])
def test_smooth_maps_without_their_mesh_get_a_warning(mask):
    sphere = standard_mesh("fsaverage5", "L", 10242).sphere
    maps = np.exp(-np.square(sphere - sphere[[20, 300], None]).sum(axis=2) / (2 * 12**2))
    with pytest.warns(UserWarning, match="SurfaceImage"):
        match_components([maps] * 2, mask=mask)


def test_an_uneven_mesh_is_inflated_evenly_and_without_folds():
    mesh, rng = standard_mesh("fsaverage5", "L", 10242), np.random.default_rng(0)
    density = np.exp(mesh.sphere[:, 1] / 70)  # 17 times as many vertices in front as behind
    chosen = rng.choice(10242, 1500, replace=False, p=density / density.sum(dtype=float))
    faces = triangles(mesh.sphere[chosen].astype(float))
    sphere = inflate(Mesh(mesh.coordinates[chosen], faces)).astype(float)
    covered = Mesh(sphere, faces).areas.sum()  # a fold would cover a place more than once
    assert covered == pytest.approx(ConvexHull(sphere).area, rel=2e-3)
    assert (np.linalg.det(sphere[faces]) > 0).all()
    counts = KDTree(sphere).query_ball_point(mesh.sphere[:42], 50, return_length=True)
    assert counts.max() < 2 * counts.min()


def test_the_spheres_of_two_hemispheres_mirror_each_other():
    left, faces, _ = hemisphere("L")
    right = inflate(Mesh(left * [-1, 1, 1] + 30, faces[:, ::-1]))
    np.testing.assert_allclose(right * [-1, 1, 1], inflate(Mesh(left, faces)), atol=0.01)
