"""This module describes which vertex or voxel each value of a surface file belongs to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData
from fmrilica.algorithms.domains.volume import Grid

LEFT, RIGHT = "CORTEX_LEFT", "CORTEX_RIGHT"
HEMISPHERES = {"L": LEFT, "R": RIGHT}  # by the label of the BIDS entity ``hemi``
CIFTI, GIFTI = "CIFTI", "GIFTI"


@dataclass(frozen=True, eq=False)
class Structure:
    """A structure is a hemisphere of the cortex, or a subcortical nucleus.

    For a hemisphere, ``indices`` are the numbers of vertices in a mesh of ``n_vertices``. For a
    nucleus they are voxel indices, of shape (voxels, 3), and ``n_vertices`` is 0.
    """

    name: str
    indices: Array
    n_vertices: int = 0


@dataclass(frozen=True, eq=False)
class Grayordinates:
    """Grayordinates are the vertices and voxels of a CIFTI file, or of a pair of GIFTI files.

    They play the part that a ``Grid`` plays for a volume. A frame is a vector with the values of
    all ``structures`` in turn. ``volume`` is the grid of the subcortical voxels, if there are any.
    """

    structures: tuple[Structure, ...]
    volume: Grid | None = None
    file_format: str = GIFTI

    head_scale = 1.0

    @classmethod
    def whole(cls, n_vertices: dict[str, int]) -> "Grayordinates":
        """Return all vertices of the hemispheres, given the number in each by its name."""
        return cls(tuple(Structure(name, np.arange(n), n) for name, n in n_vertices.items()))

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Return the part of a frame that each structure takes, by its name."""
        ends = np.cumsum([len(structure.indices) for structure in self.structures]).tolist()
        pairs = zip(self.structures, ends, strict=True)
        return {s.name: slice(end - len(s.indices), end) for s, end in pairs}

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(len(structure.indices) for structure in self.structures),)

    @property
    def n_vertices(self) -> dict[str, int]:
        """Return the size of the mesh that each hemisphere needs, by its name."""
        return {s.name: s.n_vertices for s in self.structures if s.n_vertices}

    def matches(self, other: object) -> bool:
        """Say whether ``other`` has the same vertices and voxels, in the same order."""
        if not (isinstance(other, Grayordinates) and self.slices == other.slices):
            return False
        same_grid = self.volume.matches(other.volume) if self.volume else other.volume is None
        pairs = zip(self.structures, other.structures, strict=True)
        same_points = all(np.array_equal(own.indices, theirs.indices) for own, theirs in pairs)
        return same_grid and same_points and self.n_vertices == other.n_vertices

    def positions_in(self, other: "Grayordinates") -> Array:
        """Return where each grayordinate lies in a frame of ``other``, or -1 if it is not there.

        Surfaces are never resampled, so a hemisphere must have the same mesh in both.
        """
        positions = np.full(self.shape, -1)
        theirs = {structure.name: structure for structure in other.structures}
        for own in (structure for structure in self.structures if structure.name in theirs):
            found = self._find(own, theirs[own.name], other.volume)
            start = other.slices[own.name].start
            positions[self.slices[own.name]] = np.where(found < 0, -1, found + start)
        return positions

    def _find(self, own: Structure, theirs: Structure, their_grid: Grid | None) -> Array:
        """Return the position of each point of ``own`` in ``theirs``, or -1."""
        if own.n_vertices != theirs.n_vertices:
            raise UnsuitableData(
                f"one file has {own.n_vertices} vertices per hemisphere, and another has "
                f"{theirs.n_vertices}. Resample them to one mesh, for example with Connectome "
                "Workbench"
            )
        if own.n_vertices:
            numbers = np.full(own.n_vertices, -1)
            numbers[theirs.indices] = np.arange(len(theirs.indices))
            return numbers[own.indices]
        assert self.volume
        assert their_grid
        mapping = np.linalg.inv(their_grid.affine) @ self.volume.affine
        nearest = np.rint(own.indices @ mapping[:3, :3].T + mapping[:3, 3]).astype(int)
        numbers = np.full(np.add(their_grid.shape, 2), -1)  # with a border for voxels beyond it
        numbers[tuple(theirs.indices.T + 1)] = np.arange(len(theirs.indices))
        return numbers[tuple(np.clip(nearest + 1, 0, np.add(their_grid.shape, 1)).T)]
