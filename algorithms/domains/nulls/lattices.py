"""This module reads a downsampled map of one hemisphere at places between its cells.

The map is interpolated once at the *nodes* of a fine regular lattice. A moved copy of the map then
only has to look up one node for each of its cells.
"""

import numpy as np
from scipy import sparse, spatial

from fmrilica.algorithms.arrays import Array, unit_length

ROWS = 120  # of latitude. A cell is about three rows wide
GLOBE_NEIGHBOURS, GLOBE_SIGMA = 8, 1.3  # the sigma is in cells
BOX_LENGTH = 44  # nodes along a hemisphere, which puts them 4 mm apart in an adult
BOX_MARGIN = 4  # nodes
BOX_NEIGHBOURS, BOX_SIGMA = 12, 2.5  # the sigma is in nodes
NUGGET = 0.01  # the share of a cell's variance that interpolation treats as noise


class Globe:
    """A globe is a lattice of latitudes and longitudes on a hemisphere's sphere.

    ``directions`` and ``cells`` have a row for each vertex that has data. These vertices are the
    ``share`` of all the mesh's vertices.
    """

    def __init__(self, directions: Array, cells: Array, share: float) -> None:
        self._centres = unit_length(_centres(directions, cells)).astype(np.float32)
        polar, around = (np.indices((ROWS, 2 * ROWS)).reshape(2, -1) + 0.5) * np.pi / ROWS
        ring = -np.sin(polar)
        nodes = np.column_stack([ring * np.cos(around), ring * np.sin(around), np.cos(polar)])
        sigma = GLOBE_SIGMA * np.sqrt(4 * np.pi * share / len(self._centres))
        self.interpolation = _kriging(self._centres, nodes, sigma, GLOBE_NEIGHBOURS)

    def sources(self, rotations: Array) -> Array:
        """Return the node (rotations, cells) from which each cell takes its value."""
        x, y, z = rotations.astype(np.float32).swapaxes(0, 1) @ self._centres.T
        scale = np.float32(ROWS / np.pi * (1 - 1e-6))  # so that the largest angle is in the lattice
        row = (np.arccos(np.clip(z, -1, 1)) * scale).astype(np.int32)
        return row * 2 * ROWS + ((np.arctan2(y, x) + np.float32(np.pi)) * scale).astype(np.int32)


class Box:
    """A box is a periodic lattice of cubes around a hemisphere's folded surface.

    ``coordinates`` and ``cells`` have a row for each vertex that has data. The box has room for the
    ``extent`` (3,). That and the ``length`` of the whole hemisphere are in mm.
    """

    def __init__(self, coordinates: Array, cells: Array, extent: Array, length: float) -> None:
        step = length / BOX_LENGTH
        self._shape = (extent / step).astype(int) + BOX_MARGIN
        middle = (coordinates.max(axis=0) + coordinates.min(axis=0)) / 2
        centres = (_centres(coordinates, cells) - middle) / step + (self._shape - 1) / 2
        self._unmoved = np.rint(centres).astype(np.int32)
        nodes = np.argwhere(np.ones(self._shape))
        self.interpolation = _kriging(centres, nodes, BOX_SIGMA, BOX_NEIGHBOURS)

    def sources(self, shifts: Array) -> Array:
        """Return the node (shifts, cells) from which each cell takes its value.

        ``shifts`` (shifts, 3) are given as shares of the box's sides.
        """
        steps = (shifts * self._shape).astype(np.int32)
        moved = tuple(self._unmoved.T[:, None] + steps.T[:, :, None])
        return np.ravel_multi_index(moved, self._shape, mode="wrap").astype(np.int32)


def _centres(positions: Array, cells: Array) -> Array:
    """Return the mean position of each cell's vertices."""
    sums = np.column_stack([np.bincount(cells, values) for values in positions.T])
    return sums / np.bincount(cells)[:, None]


def _kriging(cells: Array, nodes: Array, sigma: float, neighbours: int) -> sparse.csr_array:
    """Return the weights (nodes, cells) that interpolate each node from its nearest cells.

    Taking the nearest cell would make a map rougher, and averaging the neighbours would make it
    smoother. Kriging avoids both. It is the best linear prediction of a smooth field, here one with
    a Gaussian covariance of this ``sigma``. Far from all cells, as on the medial wall, it gives 0.
    """
    count = min(neighbours, len(cells))
    distances, near = spatial.KDTree(cells).query(nodes, np.arange(count) + 1)
    offsets = ((cells[near] - nodes[:, None]) / sigma).astype(np.float32)
    squares = np.square(distances / sigma, dtype=np.float32)
    between = squares[:, None] + squares[:, :, None] - 2 * offsets @ offsets.mT
    covariance = np.exp(-between / 2) + NUGGET * np.eye(count, dtype=np.float32)
    weights = np.linalg.solve(covariance, np.exp(-squares / 2)[..., None])
    entries = weights.ravel(), near.ravel(), np.arange(len(nodes) + 1) * count
    matrix = sparse.csr_array(entries, (len(nodes), len(cells)))
    matrix.data[np.abs(matrix.data) < 1e-6] = 0
    matrix.eliminate_zeros()
    return matrix
