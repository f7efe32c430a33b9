"""This module measures areas and distances on the triangle mesh of one hemisphere.

A *geodesic* distance is measured along the surface. Two banks of a sulcus may touch in space, and
still be centimetres apart on the surface.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import dijkstra

from fmrilica.algorithms.arrays import Array, unit_length

SOURCES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh has midthickness ``coordinates`` (vertices, 3) in mm, and ``faces`` (triangles, 3).

    ``sphere`` and ``inflated`` are other coordinates of the same vertices, and ``cortex`` is False
    on the medial wall. Each of these is None if it is not known.
    """

    coordinates: Array
    faces: Array
    sphere: Array | None = None
    inflated: Array | None = None
    cortex: Array | None = None

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # no cached arrays

    @property
    def n_vertices(self) -> int:
        return len(self.coordinates)

    @cached_property
    def areas(self) -> Array:
        """Return the area of each vertex in mm², which is a third of each triangle around it."""
        a, b, c = self.coordinates[self.faces.T].astype(float)
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        return np.bincount(self.faces.ravel(), np.repeat(thirds, 3), self.n_vertices)

    @cached_property
    def _sides(self) -> Array:
        """Return the sides of all triangles, as rows of two vertices and the opposite corner."""
        sides = np.vstack([np.roll(self.faces, turn, axis=1) for turn in range(3)]).astype(int)
        sides[:, :2].sort(axis=1)
        return sides[np.argsort(sides[:, 0] * self.n_vertices + sides[:, 1], kind="stable")]

    @cached_property
    def edges(self) -> Array:
        """Return each pair of neighbouring vertices once, as (2, edges), the lower vertex first."""
        ends = self._sides[:, :2]
        return ends[np.r_[True, (ends[1:] != ends[:-1]).any(axis=1)]].T

    def lengths(self, first: Array, second: Array) -> Array:
        """Return the straight distances between pairs of vertices, in mm."""
        return np.linalg.norm(self.coordinates[first] - self.coordinates[second], axis=1)

    @cached_property
    def graph(self) -> sparse.csr_array:
        """Return the lengths of the steps that a geodesic path may take, as a symmetric matrix.

        Paths along edges alone zigzag, and are up to 15% too long. So a path may also cross two
        neighbouring triangles in a straight line.
        """
        first, second, across = self._crossings()
        ends = np.hstack([self.edges, np.sort([first, second], axis=0)])
        lengths = np.maximum(np.r_[self.lengths(*self.edges), across], 1e-6)
        _, once = np.unique(ends[0] * self.n_vertices + ends[1], return_index=True)
        entries = lengths[once], tuple(ends[:, once].astype(np.int32))
        upper = sparse.csr_array(entries, (self.n_vertices,) * 2)
        return upper + upper.T

    def _crossings(self) -> tuple[Array, Array, Array]:
        """Return the far corners of two triangles that share a side, and their distance.

        The distance is measured after the two triangles are unfolded into one plane.
        """
        sides = self._sides
        shared = np.flatnonzero((sides[1:, :2] == sides[:-1, :2]).all(axis=1))
        corners = sides[shared, 2], sides[shared + 1, 2]
        start, end = self.coordinates[sides[shared, :2].T]
        direction = unit_length(end - start)
        offsets = [self.coordinates[corner] - start for corner in corners]
        along = [np.vecdot(offset, direction) for offset in offsets]
        heights = [np.linalg.norm(np.cross(offset, direction), axis=1) for offset in offsets]
        return *corners, np.hypot(along[0] - along[1], heights[0] + heights[1])

    def distances(self, sources: Array, limit: float) -> sparse.coo_array:
        """Return the geodesic distances (sources, vertices) that are at most ``limit`` mm.

        The distance of a source from itself is stored too, as an explicit 0. Sources that lie
        together are handled together, on the small piece of the mesh that they can reach.
        """
        found, tree = [], spatial.KDTree(self.coordinates[sources])
        for rows in np.array_split(tree.indices, len(sources) // SOURCES_AT_ONCE + 1):
            reach = dijkstra(self.graph, indices=sources[rows], limit=limit, min_only=True)
            near = np.flatnonzero(np.isfinite(reach))
            starts = np.searchsorted(near, sources[rows])
            piece = dijkstra(self.graph[near][:, near], indices=starts, limit=limit)
            row, column = np.nonzero(np.isfinite(piece))
            ends = rows[row].astype(np.int32), near[column].astype(np.int32)
            found.append((piece[row, column].astype(np.float32), *ends))
        values, row, column = map(np.concatenate, zip(*found, strict=True))
        return sparse.coo_array((values, (row, column)), (len(sources), self.n_vertices))

    def nearest_seed(self, seeds: Array) -> Array:
        """Return for each vertex the index of the seed that is nearest along the surface."""
        source = dijkstra(self.graph, indices=seeds, min_only=True, return_predecessors=True)[2]
        numbers = np.zeros(self.n_vertices, int)
        numbers[seeds] = np.arange(len(seeds))
        return numbers[np.where(source < 0, seeds[0], source)]

    def straight_pairs(self, lag: int) -> Array:
        """Return the ends (2, edges) of walks of ``lag`` steps, one along the line of each edge."""
        if lag == 1:
            return self.edges
        heads, onward = self._walks
        step = np.arange(self.edges.shape[1])
        for _ in range(lag - 1):
            step = onward[step]
        return np.array([self.edges[0], heads[step]])

    @cached_property
    def _walks(self) -> tuple[Array, Array]:
        """Return the end of each directed edge, and the edge that continues it most directly."""
        tails, heads = np.hstack([self.edges, self.edges[::-1]])
        unfolded = self.coordinates if self.sphere is None else self.sphere
        directions = unit_length(unfolded[heads] - unfolded[tails])
        leaving, degrees = np.argsort(tails, kind="stable"), np.bincount(tails)
        turns = np.minimum(np.arange(degrees.max()), degrees[heads, None] - 1)
        choices = leaving[(np.cumsum(degrees) - degrees)[heads, None] + turns]
        straightest = np.einsum("ecx,ex->ec", directions[choices], directions).argmax(axis=1)
        return heads, choices[np.arange(len(heads)), straightest]
