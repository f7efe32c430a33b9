"""Subjects' maps on the cortex and in the subcortex, for the group test.

A private map is a few blobs at random places. The maps are drawn on the folded surface with this
file's own geometry: they use no sphere, and none of the product's distances or smoothing.
"""

import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import dijkstra

from fmrilica.algorithms.domains.grayordinates import LEFT, RIGHT, Grayordinates, Structure
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.formats.external.meshes import standard_mesh

TEMPLATES = Path(os.environ.get("FMRILICA_TEST_DATA", "")) / "surface_templates"
FWHM_PER_SIGMA = 2.355
SIDES = {LEFT: "L", RIGHT: "R"}


@dataclass(frozen=True)
class Population:
    n_maps: int = 10
    n_blobs: int = 2  # or pairs of them
    blob_mm: float = 22.0  # FWHM
    size_spread: float = 0.0  # of the blobs' log width
    noise: float = 0.04  # where a blob peaks at 1
    noise_steps: int = 3  # of averaging over neighbours
    mirrored: bool = False
    straight: bool = False  # a blob crosses sulci, as if the data were smoothed in the volume
    prefers: str = "cortex"
    uneven: bool = False  # all maps are weak in the same places, as in sulci or where signal drops


NULLS = {
    "one blob": Population(n_blobs=1),
    "four blobs": Population(n_blobs=4),
    "left-right pairs": Population(n_blobs=1, mirrored=True),
    "blobs that cross sulci": Population(n_blobs=1, straight=True),
    "pairs that cross sulci": Population(n_blobs=1, mirrored=True, straight=True),
    "pairs, mostly medial": Population(n_blobs=1, mirrored=True, prefers="medial"),
    "blobs, mostly posterior": Population(n_blobs=1, prefers="posterior"),
    "smooth fields": Population(n_blobs=0, noise_steps=30),
    "blobs of uneven strength": Population(uneven=True),
    "fields of uneven strength": Population(n_blobs=0, noise_steps=30, uneven=True),
}
SUBCORTICAL_NULLS = {
    "subcortical blobs": Population(n_blobs=1, blob_mm=14, prefers="subcortex"),
    "subcortical pairs": Population(n_blobs=1, blob_mm=14, mirrored=True, prefers="subcortex"),
    "pairs anywhere": Population(n_blobs=1, mirrored=True, prefers="anywhere"),
}


def coarse_mesh(side, n_vertices):
    """fsaverage5 with fewer vertices. Its first 642 or 2,562 are an icosphere too."""
    mesh = standard_mesh("fsaverage5", side, 10242)
    sphere = mesh.sphere[:n_vertices]
    faces = spatial.ConvexHull(sphere).simplices
    return Mesh(mesh.coordinates[:n_vertices], faces, sphere, cortex=mesh.cortex[:n_vertices])


def _small_layout():
    """Both hemispheres at 2,562 vertices, two thalami and a cerebellum, in voxels of 4 mm."""
    affine = np.array([[-4.0, 0, 0, 62], [0, 4, 0, -100], [0, 0, 4, -64], [0, 0, 0, 1]])
    voxels = np.argwhere(np.ones(shape := (32, 30, 24)))
    balls = {
        "THALAMUS_LEFT": ([-14, -14, 6], [12, 22, 14]),
        "THALAMUS_RIGHT": ([14, -14, 6], [12, 22, 14]),
        "CEREBELLUM": ([0, -62, -36], [50, 28, 20]),
    }
    places = nib.affines.apply_affine(affine, voxels)
    nuclei = [
        Structure(name, voxels[np.linalg.norm((places - centre) / radii, axis=1) < 1])
        for name, (centre, radii) in balls.items()
    ]
    meshes = {name: coarse_mesh(side, 2562) for name, side in SIDES.items()}
    cortex = [Structure(name, np.flatnonzero(mesh.cortex), 2562) for name, mesh in meshes.items()]
    return Grayordinates((*cortex, *nuclei), Grid(shape, affine)), meshes


def _standard_layout():
    axis = nib.load(TEMPLATES / "91282_Greyordinates.dscalar.nii").header.get_axis(1)
    structures = []
    for name, _, own in axis.iter_structures():
        indices = (own.vertex, 32492) if name in axis.nvertices else (own.voxel,)
        structures.append(Structure(name.removeprefix("CIFTI_STRUCTURE_"), *indices))
    meshes = {name: standard_mesh("fsLR", side, 32492) for name, side in SIDES.items()}
    return Grayordinates(tuple(structures), Grid(axis.volume_shape, axis.affine)), meshes


@cache
def brain(layout):
    """``layout`` is "fsaverage5", "91k" or "small". A second word keeps only a part of it."""
    name, _, only = layout.partition(" ")
    if only:
        whole = brain(name)
        parts = {
            "left": whole.domain.structures == 0,
            "cortex": whole.is_cortex,
            "subcortex": ~whole.is_cortex,
            "slab": np.abs(whole.positions[:, 2] - 10) < 15,
        }
        return Brain(whole.domain.subset(parts[only]))
    if name == "fsaverage5":
        meshes = {own: standard_mesh(name, side, 10242) for own, side in SIDES.items()}
        return Brain(SurfaceDomain.from_meshes(meshes))
    grid, meshes = _standard_layout() if name == "91k" else _small_layout()
    return Brain(SurfaceDomain(grid, np.ones(grid.shape, bool), meshes))


class Brain:
    def __init__(self, domain):
        self.domain, self.is_cortex = domain, domain.vertices >= 0
        self.positions = domain.coordinates.astype(np.float32)
        self._tree, self._fields = spatial.KDTree(self.positions), {}

    @cached_property
    def neighbours(self):
        ends = np.hstack(self.domain.edges())
        links = sparse.csr_array((np.ones(ends.shape[1], "f4"), ends), (self.domain.n_points,) * 2)
        return links + links.T + sparse.eye_array(self.domain.n_points, dtype="f4")

    @cached_property
    def _paths(self):
        """Straight steps to the neighbours and to their neighbours."""
        ends = np.array((self.neighbours @ self.neighbours).nonzero(), np.int32)
        lengths = np.linalg.norm(np.subtract(*self.positions[ends]), axis=1)
        return sparse.csr_array((lengths.astype(float), tuple(ends)))

    @cached_property
    def gain(self):
        """A fixed pattern from 0.25 to 1, with patches about 2 cm wide."""
        return 0.625 + 0.375 * np.tanh(3 * np.sin(self.positions / 7).sum(axis=1))

    def places(self, prefers, size, rng):
        """Draw points evenly by area. A preferred region is four times as likely as the rest."""
        return np.searchsorted(self._chances[prefers], rng.random(size))

    @cached_property
    def _chances(self):
        x, y, _ = self.positions.T
        area = self.domain.sizes * self.is_cortex
        weights = {
            "cortex": area,
            "medial": area * np.where(np.abs(x) < 15, 4, 1),
            "posterior": area * np.where(y < -55, 4, 1),
            "subcortex": ~self.is_cortex,
            "anywhere": np.ones(len(x)),
        }
        return {name: np.cumsum(own) / own.sum() for name, own in weights.items() if own.any()}

    def nearest(self, position):
        return self._tree.query(position)[1]

    def blob(self, point, fwhm_mm, mirrored=False, straight=False):
        sigma, values = fwhm_mm / FWHM_PER_SIGMA, np.zeros(len(self.positions), np.float32)
        centre = self.positions[point]
        for place in [centre, centre * [-1, 1, 1]] if mirrored else [centre]:
            if straight or not self.is_cortex[point]:
                distances = np.linalg.norm(self.positions - place.astype("f4"), axis=1)
                near = (distances < 3.5 * sigma) & (self.is_cortex == self.is_cortex[point])
            else:
                distances = dijkstra(self._paths, indices=self.nearest(place), limit=3.5 * sigma)
                near = np.isfinite(distances)
            values[near] += np.exp(-0.5 * (distances[near] / sigma) ** 2)
        return values

    def noise(self, count, steps, rng):
        """Fields of unit variance. Their smoothness in mm follows the size of the triangles."""
        fields = rng.random((len(self.positions), count), np.float32) - np.float32(0.5)
        average = sparse.csr_array(
            self.neighbours / self.neighbours.sum(axis=1)[:, None], dtype="f4"
        )
        for _ in range(steps):
            fields = average @ fields
        return fields.T / fields.std()


def private_map(own, population, rng):
    values = np.zeros(own.domain.n_points, np.float32)
    for point in own.places(population.prefers, population.n_blobs, rng):
        width = population.blob_mm * rng.lognormal(0, population.size_spread)
        values += own.blob(point, width, population.mirrored, population.straight)
    return values


def draw_study(own, population, n_subjects, seed, networks=(), share=1.0, jitter_mm=3.0):
    """Each subject's maps, and who has which of the ``networks``: a ``share`` has each."""
    rng = np.random.default_rng([seed, n_subjects])
    ranks = rng.random((n_subjects, len(networks))).argsort(axis=0)
    presence, runs = ranks < share * n_subjects, []
    for has in presence:
        maps = list(np.asarray(networks)[has][:, _warp(own, jitter_mm, rng)]) if has.any() else []
        maps += [private_map(own, population, rng) for _ in range(population.n_maps - len(maps))]
        maps = np.array(maps) + population.noise * own.noise(len(maps), population.noise_steps, rng)
        maps = maps * own.gain if population.uneven else maps
        runs.append(rng.permutation(maps / maps.std(axis=1, keepdims=True)).astype(np.float32))
    return runs, presence


def _warp(own, jitter_mm, rng):
    """The point from which each point takes its value, in a subject whose anatomy differs."""
    waves = np.sin(own.positions @ rng.normal(0, 0.04, (3, 3)) + rng.uniform(0, 7, 3))
    return own.nearest(own.positions + np.sqrt(2) * jitter_mm * waves)


def real_networks(own, name):
    """Yeo's seven networks ("yeo7") or the HCP's 20 ICA maps ("hcpica"), at the nearest vertex."""
    with np.load(TEMPLATES / "fsaverage5_networks.npz") as stored:
        maps = stored[name].reshape(-1, 2 * 10242)
    maps = maps == np.arange(1, 8)[:, None] if name == "yeo7" else maps
    places = np.vstack([standard_mesh("fsaverage5", side, 10242).coordinates for side in "LR"])
    return maps[:, spatial.KDTree(places).query(own.positions)[1]].astype("f4") * own.is_cortex


def nuclei(own):
    """One network: a blob in each thalamus."""
    voxels = np.flatnonzero(~own.is_cortex)
    centre = voxels[np.linalg.norm(own.positions[voxels] - [12, -18, 8], axis=1).argmin()]
    return own.blob(centre, 14, mirrored=True)[None]
