"""This module makes the surrogates of surface maps: copies that lie somewhere else.

Maps are downsampled, so their points are *cells*. There are four kinds of surrogate. Each destroys
some property that all brains share, and another kind keeps it.

Three kinds rotate the cortex on its sphere, which is called a *spin* (Alexander-Bloch and others,
2018). The fourth shifts the map through space, and reads it on the folded surface again. That keeps
the shape of a blob which crosses a sulcus, as blobs do if the data were smoothed in the volume. In
all four, the hemispheres move in mirror image, so that bilateral pairs stay pairs.

The subcortex is shifted as a volume is. Nothing moves between it and the cortex.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from fmrilica.algorithms.arrays import Array, UnsuitableData, unit_length
from fmrilica.algorithms.domains.nulls import spheres
from fmrilica.algorithms.domains.nulls.lattices import Box, Globe
from fmrilica.algorithms.domains.nulls.surrogates import (
    FILL_IN,
    MIN_SHIFTS,
    Surrogate,
    all_shifts,
    drop_overlapping,
    keeping_energy,
    tissue_profile,
)
from fmrilica.algorithms.domains.surface_parts import Cortex, Subcortex

N_MOVES = 600  # of each kind
TRIES_PER_COPY = (1.3, 4)  # the second number is used if few moves keep a template's energy
# The cortex is no sphere, and its halves are no exact mirror images. So a copy is a little
# distorted, and cannot match a subject's map as closely as the template can by chance. To make up
# for that, copies have this length instead of 1, which raises their matches by as much.
COPY_LENGTH = 1.05

# Given one part of a template, with a background of 0, it returns up to that many moved copies.
Mover = Callable[[Array, int, np.random.Generator], Array]


class Spins:
    """This class makes the surrogates for the cells of one surface domain.

    A cell's value is the mean of its points times its *weight*, the square root of their number.
    Only the mean moves with a map, and the weight stays with the cell.
    """

    def __init__(
        self, cortex: list[Cortex], subcortex: Subcortex | None, cell_of_point: Array, width: int
    ) -> None:
        self._weights = np.sqrt(np.bincount(cell_of_point), dtype=np.float32)
        self._parts: list[_CorticalCells | _SubcorticalCells] = []
        if cortex:
            self._parts.append(_CorticalCells(cortex, cell_of_point))
        if subcortex:
            self._parts.append(_SubcorticalCells(subcortex, cell_of_point, width))
        self._order = np.argsort(np.concatenate([part.cells for part in self._parts]))

    def tissue_profile(self, runs: list[Array]) -> Array:
        """Return the tissue profile. The cortex and the subcortex each have their own scale."""
        by_part = [
            tissue_profile([maps[:, part.cells] / self._weights[part.cells] for maps in runs])
            for part in self._parts
        ]
        return np.concatenate(by_part)[self._order]

    def surrogates(self, tissue: Array, seed: int) -> Sequence[Surrogate]:
        """Return the four kinds of surrogate."""
        by_part = [p.movers(tissue[p.cells], self._weights[p.cells], seed) for p in self._parts]
        return [partial(self._copies, movers) for movers in zip(*by_part, strict=True)]

    def _copies(
        self, movers: Sequence[Mover], template: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Move each part of the template. It keeps its own background level and its energy."""
        moved = []
        for part, move in zip(self._parts, movers, strict=True):
            weights = self._weights[part.cells]
            level = np.median(template[part.cells] / weights) * weights
            pattern = template[part.cells] - level
            moved.append(level + unit_length(move(pattern, count, rng)) * np.linalg.norm(pattern))
        rows = np.arange(max(map(len, moved)))
        copies = np.hstack([own[rows % len(own)] for own in moved]).take(self._order, axis=1)
        return COPY_LENGTH * drop_overlapping(copies, template)


class _SubcorticalCells:
    """These are the cubes of subcortical voxels. ``cells`` has their numbers in the domain."""

    def __init__(self, part: Subcortex, cell_of_point: Array, width: int) -> None:
        self._cubes, cube_of_voxel = part.voxels.pooled(width)
        self.cells = np.empty(self._cubes.n_points, int)
        self.cells[cube_of_voxel] = cell_of_point[part.points]

    def movers(self, tissue: Array, weights: Array, seed: int) -> list[Mover]:
        """Return the shift that goes with each move of the cortex."""
        lateral = int(np.abs(unit_length(self._cubes.affine[:3, :3].T)[:, 0]).argmax())
        kinds = all_shifts(self._cubes.mask, lateral, tissue * weights / weights.max(), seed)
        together, mirrored, in_plane = (kind.moved for kind in kinds)
        return [mirrored, in_plane, together, mirrored]


class _CorticalCells:
    """These are the patches of all hemispheres. ``cells`` has their numbers in the domain."""

    def __init__(self, hemispheres: list[Cortex], cell_of_point: Array) -> None:
        found = [np.unique(cell_of_point[h.points], return_inverse=True) for h in hemispheres]
        self.cells = np.concatenate([cells for cells, _ in found])
        self._hemispheres, self._meshes = hemispheres, [part.mesh for part in hemispheres]
        self._patches = [patch_of_vertex for _, patch_of_vertex in found]

    def movers(self, tissue: Array, weights: Array, seed: int) -> list[Mover]:
        """Return the three kinds of spin, and the shift."""
        self._require_spheres()
        rng = np.random.default_rng(seed)
        kinds = [
            _Moves(self._globes, [rotations] * len(self._globes), tissue, weights)
            for rotations in spheres.rotations(self._meshes, N_MOVES, rng)
        ]
        lateral = np.abs(spheres.lateral_axis(self._meshes)).argmax()
        shifts, mirror = rng.random((N_MOVES, 3)), np.where(np.arange(3) == lateral, -1, 1)
        by_side = [shifts * mirror**side for side in range(len(self._boxes))]
        return [*kinds, _Moves(self._boxes, by_side, tissue, weights)]

    def _require_spheres(self) -> None:
        for part in self._hemispheres:
            if part.mesh.sphere is None:
                side = part.name.removeprefix("CORTEX_").lower()
                raise UnsuitableData(
                    f"the mesh of the {side} hemisphere has no sphere (a file whose name ends in "
                    "_sphere.surf.gii). Matching needs the sphere to estimate how well maps match "
                    "by chance. Put the sphere in the same folder as the midthickness surface, "
                    "give that folder as --meshes, and run the participant level again"
                )

    @cached_property
    def _globes(self) -> list[Globe]:
        rows = zip(
            self._hemispheres, spheres.on_one_sphere(self._meshes), self._patches, strict=True
        )
        return [
            Globe(directions[part.vertices], patches, len(part.vertices) / len(directions))
            for part, directions, patches in rows
        ]

    @cached_property
    def _boxes(self) -> list[Box]:
        extent = np.max([np.ptp(part.coordinates, axis=0) for part in self._hemispheres], axis=0)
        length = max(float(np.ptp(mesh.coordinates, axis=0).max()) for mesh in self._meshes)
        rows = zip(self._hemispheres, self._patches, strict=True)
        return [Box(part.coordinates, patches, extent, length) for part, patches in rows]


class _Moves:
    """These are the ``moves`` of one kind, given for the lattice of each hemisphere.

    As in a volume, the template is divided by the tissue profile, moved, and multiplied by the
    profile again. Only moves that keep its energy are used. The copies therefore avoid the medial
    wall, and places without data or without signal.
    """

    def __init__(
        self, lattices: Sequence[Globe | Box], moves: list[Array], tissue: Array, weights: Array
    ) -> None:
        self._interpolation = sparse.block_diag([own.interpolation for own in lattices], "csr")
        n_nodes = lattices[0].interpolation.shape[0]
        self._sources = np.hstack(
            [own.sources(moves[side]) + side * n_nodes for side, own in enumerate(lattices)]
        )
        self._before = tissue / np.maximum(tissue**2, FILL_IN) / weights
        self._after = tissue * weights

    def __call__(self, template: Array, count: int, rng: np.random.Generator) -> Array:
        at_nodes = self._interpolation @ (template * self._before)
        order, unmoved = rng.permutation(N_MOVES), float(template @ template)
        for tries in TRIES_PER_COPY:
            copies = at_nodes.take(self._sources[order[: int(tries * count)]])
            copies *= self._after
            kept = keeping_energy(np.vecdot(copies, copies), unmoved)
            if len(kept) > max(count // 2, MIN_SHIFTS + 1):
                break
        return copies[kept[:count]]
