from dataclasses import replace

import numpy as np
import pytest
from populations import judge
from scipy.spatial.transform import Rotation
from surface_populations import NULLS, SUBCORTICAL_NULLS, brain, draw_study, nuclei, private_map

from fmrilica.algorithms.arrays import UnsuitableData, correlate
from fmrilica.algorithms.domains.grayordinates import RIGHT
from fmrilica.algorithms.domains.nulls import spheres
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.matching import match
from fmrilica.algorithms.settings import Options
from fmrilica.formats.external.meshes import standard_mesh

BRAIN = brain("small")
SPINS = slice(3)  # the fourth kind is a shift


@pytest.fixture(scope="module")
def pooled():
    """The cells of two steps, a function that gives a map's copies there, and one for the map."""
    cells, cell_of_point = BRAIN.domain.pooled(2)
    kinds, counts = (
        cells.displacements(np.ones(cells.n_points, "f4"), 0),
        np.bincount(cell_of_point),
    )

    def means(values):
        return np.bincount(cell_of_point, values) / counts

    def copies(values):
        template, rng = (means(values) * np.sqrt(counts)).astype("f4"), np.random.default_rng(0)
        return [draw(template, 60, rng) / np.sqrt(counts) for draw in kinds]

    return cells, copies, means


def blob(position, width=30, **options):
    return BRAIN.blob(BRAIN.nearest(position), width, **options)


def centres(copies, positions):
    active = np.maximum(copies - 0.3 * copies.max(axis=1, keepdims=True), 0)
    return active @ positions / active.sum(axis=1, keepdims=True)


def test_mirror_images_meet_on_the_sphere_however_it_is_turned():
    """In fsLR the same vertex number is the mirror image, which the code does not know."""
    left, right = (standard_mesh("fsLR", side, 32492) for side in "LR")
    turned = Rotation.from_rotvec([1, 2, 0.5]).apply(right.sphere) + 40
    cosines = np.vecdot(*spheres.on_one_sphere([left, replace(right, sphere=turned)]))
    assert np.degrees(np.arccos(np.quantile(cosines, 0.1))) < 5


def test_copies_leave_the_place_and_pairs_stay_pairs(pooled):
    cells, copies_of, means = pooled
    pair = blob([45, 20, 30], mirrored=True)
    for copies in copies_of(pair):
        assert len(copies) > 10
        assert np.abs(correlate(copies, means(pair)[None])).max() < 0.35
        left, right = (centres(copies[:, h.points], h.coordinates) for h in cells.hemispheres)
        assert np.median(np.linalg.norm(left * [-1, 1, 1] - right, axis=1)) < 7


def test_one_kind_keeps_a_medial_map_medial_and_one_keeps_its_region(pooled):
    cells, copies_of, _ = pooled
    kinds = copies_of(blob(start := [-6, -60, 40]))[SPINS]
    anywhere, around, near = (centres(copies, cells.coordinates) for copies in kinds)
    assert np.median(-around[:, 0]) < 18 < np.median(-anywhere[:, 0])
    distances = [np.median(np.linalg.norm(own - start, axis=1)) for own in (near, anywhere)]
    assert distances[0] < 45 < distances[1]


def test_spins_neither_smooth_nor_roughen(pooled):
    """The nearest cell would raise this measure, and a mean of neighbours would lower it."""
    cells, copies_of, means = pooled
    here, there = BRAIN.domain.edges()[0]
    cell_of_point = BRAIN.domain.pooled(2)[1]
    here, there = cell_of_point[here], cell_of_point[there]
    points = cells.hemispheres[0].points

    def roughness(maps):
        return np.square(maps[..., here] - maps[..., there]).mean(-1) / maps[..., points].var(-1)

    fields = BRAIN.noise(4, 8, np.random.default_rng(0)) * BRAIN.is_cortex
    ratios = [roughness(copies_of(own)[0]).mean() / roughness(means(own)) for own in fields]
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


def test_the_size_of_a_cell_does_not_move_with_the_map(pooled):
    cells, copies_of, _ = pooled
    sizes = np.bincount(BRAIN.domain.pooled(2)[1])[cortex := cells.vertices >= 0]
    fields = BRAIN.noise(6, 20, np.random.default_rng(0))
    copies = np.vstack([own for field in fields for own in copies_of(field)[SPINS]])
    energy = np.square(copies[:, cortex]).mean(axis=0)
    assert energy[sizes <= 2].mean() / energy[sizes >= 6].mean() == pytest.approx(1, abs=0.25)


def test_a_subcortical_map_moves_within_the_subcortex(pooled):
    cells, copies_of, means = pooled
    network = nuclei(BRAIN)[0]
    for copies in copies_of(network):
        assert np.median(np.abs(correlate(copies, means(network)[None]))) < 0.1
        assert (cells.vertices[copies.argmax(axis=1)] < 0).all()


def test_a_mesh_without_a_sphere_is_refused():
    meshes = BRAIN.domain.meshes | {RIGHT: replace(BRAIN.domain.meshes[RIGHT], sphere=None)}
    downsampler = Downsampler(replace(BRAIN.domain, meshes=meshes))
    runs = [downsampler(BRAIN.noise(2, 1, np.random.default_rng(0)))]
    with pytest.raises(UnsuitableData, match=r"right hemisphere has no sphere.*--meshes"):
        downsampler.surrogates(runs, 0)


def matched(downsampler, runs):
    return match(lambda run: (runs[run], None), list(range(len(runs))), downsampler, Options())


@pytest.mark.rig("time")
@pytest.mark.parametrize("layout", ["small", "small left", "small subcortex"])
def test_shared_networks_are_found_and_nothing_else(layout):
    own, rng = brain(layout), np.random.default_rng(1)
    population = replace(SUBCORTICAL_NULLS["pairs anywhere"], n_maps=3, mirrored=False)
    networks = [] if own.is_cortex.all() else [nuclei(own)[0]]
    if own.is_cortex.any():
        networks.append(private_map(own, NULLS["four blobs"], rng))
    runs, presence = draw_study(own, population, 8, 0, networks, jitter_mm=1)
    found, false, f1 = judge(matched(Downsampler(own.domain), runs), np.array(networks), presence)
    assert (found, false) == (len(networks), 0)
    assert f1 > 0.9


@pytest.mark.rig("time")
@pytest.mark.parametrize("straight", [False, True])
def test_private_pairs_give_no_group_component(straight):
    """These pairs are cleaner and less alike in size than those that set the constants."""
    changes = {"straight": straight, "noise": 0.01, "size_spread": 0.2, "n_maps": 6}
    own, population = brain("small cortex"), replace(NULLS["left-right pairs"], **changes)
    assert not len(matched(Downsampler(own.domain), draw_study(own, population, 60, 0)[0]).maps)
