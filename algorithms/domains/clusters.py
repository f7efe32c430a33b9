"""This module finds clusters in one map, or in many maps at once.

It is fast because it visits only the points that pass the threshold.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.base import Domain


class Clusters:
    """A cluster is a connected set of points whose values pass a threshold and have one sign.

    Voxels are connected if they share a face, and vertices if they share an edge. A cluster's mass
    is the sum of its absolute values, each weighted by the size of its point relative to a typical
    one.
    """

    def __init__(self, domain: Domain) -> None:
        here, there = np.hstack(domain.edges())
        order = np.argsort(here, kind="stable")
        here, there = here[order], there[order]
        slots = np.arange(len(here)) - np.searchsorted(here, here)
        # Row i has, for each point, its i-th neighbour among the later points, or -1.
        self._later_neighbours = np.full((slots.max(initial=0) + 1, domain.n_points), -1)
        self._later_neighbours[slots, here] = there
        self._weights = domain.cluster_weights

    def find(self, values: Array, threshold: float = 0) -> tuple[Array, Array, Array]:
        """Return the points of one map that pass, their clusters' numbers, and each one's mass."""
        return self._find(values[None], np.arange(len(values)), threshold)

    def masses(self, t: Array, threshold: float) -> Array:
        """Return for each point of the map ``t`` the mass of its cluster, or 0 if it is in none."""
        passing, cluster, masses = self.find(t, threshold)
        by_point = np.zeros(len(t))
        by_point[passing] = masses[cluster]
        return by_point

    def largest_masses(self, t: Array, points: Array, threshold: float) -> Array:
        """Return the largest mass in each row of ``t``, whose columns are the sorted ``points``."""
        passing, cluster, masses = self._find(t, points, threshold)
        largest = np.zeros(len(t))
        np.maximum.at(largest, passing // t.shape[1], masses[cluster])
        return largest

    def _find(self, maps: Array, points: Array, threshold: float) -> tuple[Array, Array, Array]:
        """Find the clusters of all ``maps`` (maps, points) as the components of one graph.

        Return the flat indices that pass, the number of each one's cluster, and the clusters'
        masses.
        """
        passing = np.flatnonzero(np.abs(maps) > threshold)
        values, point = maps.ravel()[passing], points[passing % maps.shape[1]]
        starts, links = passing // maps.shape[1] * len(self._weights), []
        keys = starts + point
        for neighbour in self._later_neighbours[:, point]:
            found = np.minimum(np.searchsorted(keys, starts + neighbour), len(keys) - 1)
            linked = (neighbour >= 0) & (keys[found] == starts + neighbour)
            linked &= (values > 0) == (values[found] > 0)
            links.append([np.flatnonzero(linked), found[linked]])
        ends = np.hstack(links)
        graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(passing),) * 2)
        cluster = connected_components(graph, directed=False)[1]
        return passing, cluster, np.bincount(cluster, np.abs(values) * self._weights[point])
