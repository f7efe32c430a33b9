"""This module implements the domain of surface data: cortical vertices and subcortical voxels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.base import Domain, Edges
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.nulls import surface_fields
from fmrilica.algorithms.domains.nulls.spins import Spins
from fmrilica.algorithms.domains.nulls.surrogates import Surrogate
from fmrilica.algorithms.domains.surface_parts import Cortex, Subcortex
from fmrilica.algorithms.domains.volume import VolumeDomain

MAX_PATCH_STEPS = 40


@dataclass(frozen=True, eq=False)
class SurfaceDomain(Domain):
    """Its points are the grayordinates of ``grid`` for which ``mask`` is True, in file order.

    ``meshes`` holds the mesh of each hemisphere, by the name of its structure. The directions of
    this domain are its ``parts``, so each hemisphere and the subcortex has its own smoothness.
    """

    grid: Grayordinates
    mask: Array
    meshes: dict[str, Mesh]

    @classmethod
    def from_meshes(cls, meshes: dict[str, Mesh]) -> Self:
        """Return the domain of all vertices of ``meshes``, apart from the medial wall."""
        grid = Grayordinates.whole({name: mesh.n_vertices for name, mesh in meshes.items()})
        return cls(grid, np.ones(grid.shape, bool), meshes).without_medial_wall()

    def __getstate__(self) -> dict[str, object]:
        return {"grid": self.grid, "mask": self.mask, "meshes": self.meshes}  # no cached arrays

    def without_medial_wall(self) -> Self:
        """Return the domain without the vertices that its meshes mark as not being cortex."""
        keep = np.ones(self.n_points, bool)
        for part in self.hemispheres:
            if part.mesh.cortex is not None:
                keep[part.points] = part.mesh.cortex[part.vertices]
        return self.subset(keep)

    @cached_property
    def structures(self) -> Array:
        """Return the index of each point's structure in ``grid.structures``."""
        counts = [len(structure.indices) for structure in self.grid.structures]
        return np.repeat(np.arange(len(counts)), counts)[self.mask]

    @cached_property
    def hemispheres(self) -> list[Cortex]:
        """Return the hemispheres that have any point in the domain."""
        found = []
        for number, structure in enumerate(self.grid.structures):
            vertices = structure.indices[self.mask[self.grid.slices[structure.name]]]
            if structure.n_vertices and len(vertices):
                points = np.flatnonzero(self.structures == number)
                found.append(Cortex(structure.name, points, self.meshes[structure.name], vertices))
        return found

    @cached_property
    def subcortex(self) -> Subcortex | None:
        """Return the subcortical voxels, or None if the domain has none."""
        if not (volume := self.grid.volume):
            return None
        numbers, point_of = np.full(volume.shape, -1), np.cumsum(self.mask) - 1
        for structure in (s for s in self.grid.structures if not s.n_vertices):
            place = self.grid.slices[structure.name]
            numbers[tuple(structure.indices.T)] = np.where(self.mask[place], point_of[place], -1)
        points, voxels = numbers[numbers >= 0], VolumeDomain(volume, numbers >= 0)
        return Subcortex(points, voxels, self.structures[points]) if len(points) else None

    @property
    def parts(self) -> list[Cortex | Subcortex]:
        return [*self.hemispheres, *filter(None, [self.subcortex])]

    def joined(self, by_part: Sequence[Array]) -> Array:
        """Join one array per part, each with a row per point of it, into one for the domain."""
        rows = np.concatenate(by_part)
        result = np.empty_like(rows)
        result[np.concatenate([part.points for part in self.parts])] = rows
        return result

    @cached_property
    def vertices(self) -> Array:
        """Return each point's vertex number in its hemisphere, or -1 for a voxel."""
        numbers = np.full(self.n_points, -1)
        for part in self.hemispheres:
            numbers[part.points] = part.vertices
        return numbers

    @property
    def n_points(self) -> int:
        return len(self.storage_index)

    @cached_property
    def coordinates(self) -> Array:
        return self.joined([part.coordinates for part in self.parts]).astype(float)

    @cached_property
    def sizes(self) -> Array:
        return self.joined([part.sizes for part in self.parts])

    @property
    def cluster_weights(self) -> Array:
        """Weight each vertex by its area. A voxel has none, and counts as a typical vertex."""
        weights, is_vertex = np.ones(self.n_points), self.vertices >= 0
        if is_vertex.any():
            weights[is_vertex] = self.sizes[is_vertex] / np.median(self.sizes[is_vertex])
        return weights

    @cached_property
    def spacing(self) -> Array:
        return np.array([part.spacing for part in self.parts])

    @cached_property
    def storage_index(self) -> Array:
        return np.flatnonzero(self.mask)

    def subset(self, keep: Array) -> Self:
        return replace(self, mask=self.to_frame(keep) > 0)

    def smoother(self, fwhm_mm: float) -> Callable[[Array], Array]:
        """Smooth along each hemisphere and within each nucleus, using the domain's points alone."""
        if not fwhm_mm:
            return self.values_in
        smoothers = [(part.points, part.smoother(fwhm_mm)) for part in self.parts]

        def smooth(frame: Array) -> Array:
            values = self.values_in(frame)
            for points, smooth_part in smoothers:
                values[points] = smooth_part(values[points])
            return values

        return smooth

    def edges(self, lag: int = 1) -> list[Edges]:
        pairs = (np.sort(part.points[part.edges(lag)], axis=0) for part in self.parts)
        return [(here, there) for here, there in pairs]

    @cached_property
    def _neighbours(self) -> Array:
        return np.hstack(self.edges())

    def steps_between(self, first: int, second: int) -> float:
        distance = np.linalg.norm(self.coordinates[first] - self.coordinates[second])
        return float(distance / self.spacing.mean())

    def local_maxima(self, points: Array, heights: Array) -> Array:
        height = np.full(self.n_points, -np.inf)
        height[points] = heights
        here, there = self._neighbours
        rise = np.sign(np.nan_to_num(height[there]) / 2 - np.nan_to_num(height[here]) / 2)
        is_peak = np.ones(self.n_points, bool)
        is_peak[here[rise > 0]] = is_peak[there[rise < 0]] = False
        return points[is_peak[points]]

    def block_shape(self, widths: Array) -> tuple[int, ...]:
        return tuple(map(int, np.clip(np.ceil(widths), 1, MAX_PATCH_STEPS)))

    def blocks(self, shape: Sequence[int], shift: Sequence[int]) -> tuple[Array, tuple[int, ...]]:
        numbers, centres = self._patches(shape, shift)
        return numbers, (len(centres),)

    def _patches(self, widths: Sequence[int], variants: Sequence[int]) -> tuple[Array, Array]:
        """Return the number of each point's patch, and one point of each patch."""
        numbers, centres = [], np.empty(0, int)
        for part, width, variant in zip(self.parts, widths, variants, strict=True):
            patch, seeds = part.patches(width, variant)
            numbers.append(patch + len(centres))
            centres = np.r_[centres, part.points[seeds]]
        return self.joined(numbers), centres

    def pooled(self, width: int) -> tuple["SurfaceCells", Array]:
        """Return one point of each patch as the coarser domain, and the patch of each point."""
        numbers, centres = self._patches([width] * len(self.parts), [0] * len(self.parts))
        mask = self.to_frame(np.isin(np.arange(self.n_points), centres)) > 0
        cell_of_point = np.argsort(np.argsort(centres))[numbers]
        spins = Spins(self.hemispheres, self.subcortex, cell_of_point, width)
        return SurfaceCells(self.grid, mask, self.meshes, spins), cell_of_point

    def effective_size(self, fwhm: Array) -> float:
        pairs = zip(self.parts, fwhm, strict=True)
        overlap = sum(len(part.points) ** 2 / part.effective_size(width) for part, width in pairs)
        return self.n_points**2 / overlap

    @cached_property
    def _effective_size_of(self) -> Callable[[Array], float]:
        return surface_fields.effective_size_measure(self.parts)

    def unevenness(self, fwhm: Array) -> float:
        pairs = zip(self.parts, fwhm, strict=True)
        most = max(len(part.points) / part.effective_size(width) for part, width in pairs)
        return most * self.effective_size(fwhm) / self.n_points

    def effective_size_of(self, values: Array) -> float:
        return self._effective_size_of(values)

    def noise_like(self, data: Array, fwhm: Array, signal_axes: Array) -> surface_fields.Draw:
        return surface_fields.noise_like(self.parts, data, fwhm, signal_axes)

    def displacements(self, tissue: Array, seed: int) -> Sequence[Surrogate]:
        return self.pooled(1)[0].displacements(tissue, seed)


@dataclass(frozen=True, eq=False)
class SurfaceCells(SurfaceDomain):
    """Each of its points stands for a patch of a finer domain. ``spins`` knows those patches."""

    spins: Spins

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"spins": self.spins}

    def displacements(self, tissue: Array, seed: int) -> Sequence[Surrogate]:
        return self.spins.surrogates(tissue, seed)


AnyDomain = VolumeDomain | SurfaceDomain
