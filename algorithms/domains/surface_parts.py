"""This module has the parts of a surface domain: each hemisphere, and the subcortex.

A part numbers its own points from 0. Its ``points`` give their numbers in the whole domain.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse, spatial

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.smoothness import FWHM_PER_SIGMA
from fmrilica.algorithms.domains.volume import VolumeDomain

SUBCORTEX = "SUBCORTEX"
KERNEL_SIGMAS = 3.0  # a kernel ends at this distance, as in Connectome Workbench
SEED_GAP = 0.78  # seeds this many widths apart give patches of about width² vertices


@dataclass(frozen=True, eq=False)
class Cortex:
    """This part holds some ``vertices`` of one hemisphere's ``mesh``."""

    name: str
    points: Array
    mesh: Mesh
    vertices: Array
    _tilings: dict[tuple[int, int], tuple[Array, Array]] = field(default_factory=dict)

    @property
    def coordinates(self) -> Array:
        return self.mesh.coordinates[self.vertices]

    @property
    def sizes(self) -> Array:
        return np.maximum(self.mesh.areas[self.vertices], 1e-6)

    @cached_property
    def spacing(self) -> float:
        """Return the mean length of an edge, in mm."""
        ends = self.vertices[self.edges(1)]
        return float(self.mesh.lengths(*(ends if ends.size else self.mesh.edges)).mean())

    def edges(self, lag: int) -> Array:
        """Return pairs (2, pairs) of the part's points that are ``lag`` steps apart."""
        numbers = np.full(self.mesh.n_vertices, -1)
        numbers[self.vertices] = np.arange(len(self.vertices))
        pairs = numbers[self.mesh.straight_pairs(lag)]
        return pairs[:, (pairs >= 0).all(axis=0) & (pairs[0] != pairs[1])]

    def gaussian(self, sources: Array, fwhm_mm: float) -> sparse.csr_array:
        """Return a Gaussian (sources, points) of the geodesic distance from each source point."""
        sigma = float(fwhm_mm) / FWHM_PER_SIGMA
        kernel = self.mesh.distances(self.vertices[sources], KERNEL_SIGMAS * sigma)
        kernel.data = np.exp(-0.5 * np.square(kernel.data / sigma))
        return kernel.tocsr()[:, self.vertices]

    def smoother(self, fwhm_mm: float) -> Callable[[Array], Array]:
        """Return a function that smooths values along the surface.

        Each vertex spreads an amount in proportion to its area, so that small triangles do not
        count more than large ones. Each result is then a weighted mean.
        """
        kernel, areas = self.gaussian(np.arange(len(self.points)), fwhm_mm), self.sizes
        kernel.data *= (areas / (areas @ kernel)).astype(np.float32)[kernel.indices]
        kernel.data /= np.repeat(kernel.sum(axis=1), np.diff(kernel.indptr))
        return kernel.dot

    def seeds(self, width: float, variant: int = 0) -> Array:
        """Return points that are spread evenly, about ``width`` steps apart."""
        if width <= 1:
            return np.arange(len(self.points))
        tree, radius = spatial.KDTree(self.coordinates), SEED_GAP * width * self.spacing
        is_free, chosen = np.ones(tree.n, bool), []
        for point in np.random.default_rng(variant).permutation(tree.n).tolist():
            if is_free[point]:
                chosen.append(point)
                is_free[tree.query_ball_point(tree.data[point], radius)] = False
        return np.sort(chosen)

    def patches(self, width: int, variant: int) -> tuple[Array, Array]:
        """Tile the part with patches ``width`` steps wide. Each ``variant`` has other borders.

        Return the number of each point's patch, and the central point of each patch.
        """
        if (width, variant) not in self._tilings:
            seeds = self.seeds(width, variant)
            patch = self.mesh.nearest_seed(self.vertices[seeds])[self.vertices]
            self._tilings[width, variant] = patch, seeds
        return self._tilings[width, variant]

    def effective_size(self, fwhm: float) -> float:
        """Return n / sum(r²) for Gaussian smoothness, as if all triangles were equilateral."""
        reach = np.arange(-int(3 * fwhm) - 1, int(3 * fwhm) + 2)
        squared = np.add.outer(reach**2, reach**2) + np.outer(reach, reach)
        overlap = np.exp(-4 * np.log(2) * squared / max(fwhm, 0.1) ** 2).sum()
        return max(len(self.points) / float(overlap), 1.0)


@dataclass(frozen=True, eq=False)
class Subcortex:
    """This part holds the ``voxels`` of all subcortical structures, numbered in ``structures``."""

    points: Array
    voxels: VolumeDomain
    structures: Array
    name: str = SUBCORTEX

    @property
    def coordinates(self) -> Array:
        return self.voxels.coordinates

    @property
    def sizes(self) -> Array:
        return self.voxels.sizes

    @property
    def spacing(self) -> float:
        return float(self.voxels.spacing.mean())

    def edges(self, lag: int) -> Array:
        """Return pairs (2, pairs) of voxels of one structure that are ``lag`` steps apart."""
        pairs = np.hstack(self.voxels.edges(lag))
        return pairs[:, self.structures[pairs[0]] == self.structures[pairs[1]]]

    def smoother(self, fwhm_mm: float) -> Callable[[Array], Array]:
        """Return a function that smooths values within each structure."""
        sigmas = fwhm_mm / FWHM_PER_SIGMA / self.voxels.spacing
        members = [np.flatnonzero(self.structures == n) for n in np.unique(self.structures)]
        blurs = [_blur_in_box(self.voxels.indices[points], sigmas) for points in members]
        totals = [blur(np.ones(len(points))) for blur, points in zip(blurs, members, strict=True)]

        def smooth(values: Array) -> Array:
            result = np.empty(len(values), np.float32)
            for points, blur, total in zip(members, blurs, totals, strict=True):
                result[points] = blur(values[points]) / total
            return result

        return smooth

    def patches(self, width: int, variant: int) -> tuple[Array, Array]:
        """Tile the part with cubes. Return each voxel's cube, and the first voxel of each cube."""
        numbers = self.voxels.blocks([width] * 3, [variant] * 3)[0]
        _, firsts, cube = np.unique(numbers, return_index=True, return_inverse=True)
        return cube, firsts

    def effective_size(self, fwhm: float) -> float:
        return self.voxels.effective_size(np.full(3, fwhm))


def _blur_in_box(indices: Array, sigmas: Array) -> Callable[[Array], Array]:
    """Return a function that convolves values at voxel ``indices`` with a Gaussian."""
    indices = indices - indices.min(axis=0)
    shape = indices.max(axis=0) + 1
    filters = [
        np.exp(-0.5 * np.minimum(np.abs(np.arange(n)[:, None] - np.arange(n)) / sigma, 8) ** 2)
        for n, sigma in zip(shape, sigmas, strict=True)
    ]
    inside = np.ravel_multi_index(tuple(indices.T), shape)
    return partial(_convolve, inside, [matrix.astype(np.float32) for matrix in filters])


def _convolve(inside: Array, filters: list[Array], values: Array) -> Array:
    box = np.zeros(np.prod([len(matrix) for matrix in filters]), np.float32)
    box[inside] = values
    for matrix in filters:  # each product moves the axis that it filtered to the end
        box = box.reshape(len(matrix), -1).T @ matrix
    return box.ravel()[inside]
