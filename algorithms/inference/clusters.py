"""The clusters of many t maps at once. Few voxels pass, so only those are visited."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fmrilica.algorithms.arrays import Array


class Clusters:
    """A cluster is voxels of ``mask`` beyond ``cut``, of one sign, that share faces. Its mass is
    the sum of their |t|."""

    def __init__(self, mask: Array, cut: float) -> None:
        self.cut = cut
        position = np.full(np.add(mask.shape, 1), -1)
        position[:-1, :-1, :-1][mask] = np.arange(mask.sum())
        voxels = np.argwhere(mask)
        self._next = [position[tuple((voxels + step).T)] for step in np.eye(3, dtype=int)]

    def find(self, t: Array) -> tuple[Array, Array, Array]:
        """Of ``t`` (maps, voxels): the flat indices that pass, their clusters, and the masses."""
        flat = t.ravel()
        passing = np.flatnonzero(np.abs(flat) > self.cut)
        voxel, links = passing % t.shape[1], []
        for following in self._next:
            wanted = passing - voxel + following[voxel]
            found = np.minimum(np.searchsorted(passing, wanted), len(passing) - 1)
            linked = (following[voxel] >= 0) & (passing[found] == wanted)
            linked &= (flat[passing] > 0) == (flat[passing[found]] > 0)
            links.append([np.flatnonzero(linked), found[linked]])
        ends = np.hstack(links)
        graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(passing),) * 2)
        cluster = connected_components(graph, directed=False)[1]
        return passing, cluster, np.bincount(cluster, np.abs(flat[passing]))

    def largest_masses(self, t: Array) -> Array:
        passing, cluster, masses = self.find(t)
        largest = np.zeros(len(t))
        np.maximum.at(largest, passing // t.shape[1], masses[cluster])
        return largest
