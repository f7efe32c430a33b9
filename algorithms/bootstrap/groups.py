"""This module sorts the bootstrap estimates into groups, with one group per component."""

from dataclasses import dataclass, replace

import numpy as np

from fmrilica.algorithms.arrays import Array, signs, unit_length
from fmrilica.algorithms.bootstrap import clustering
from fmrilica.algorithms.bootstrap.estimates import Estimates
from fmrilica.algorithms.decomposition import oriented, unit_variance
from fmrilica.algorithms.merging import SHARED_COURSE_R, network_weights
from fmrilica.algorithms.preparation.conditioning import MIN_ORDER, Conditioned
from fmrilica.algorithms.settings import Options

# A group repeats larger groups if its map has this r with one, or this multiple R with all.
REPEATS_ONE, REPEATS_ALL = 0.35, 0.6
RARE = 0.1  # groups in a smaller share of the resamples are chance, and spoil other time courses


@dataclass(frozen=True)
class Group:
    """A group holds the estimates of one source, as rows whose signs agree.

    ``resamples`` says which bootstrap resample each row came from.
    """

    members: Array  # their indices among all estimates
    courses: Array  # time courses, scaled to length 1
    filters: Array  # scaled so that their maps have variance 1
    resamples: Array
    n_pieces: int = 1
    is_repeat: bool = False  # True if it is kept only to reach the requested number of components

    @property
    def filter(self) -> Array:
        return self.filters.mean(axis=0)

    def flipped(self, sign: float) -> "Group":
        return replace(self, courses=sign * self.courses, filters=sign * self.filters)


def distinct_groups(run: Conditioned, estimates: Estimates, options: Options) -> list[Group]:
    """Return the largest groups, but skip those whose map repeats the maps of larger groups."""
    to_maps = run.subspace.dewhitener()  # after this, dot products are those between spatial maps
    taken, basis = np.empty((2, 0, run.subspace.rank))
    groups: list[Group] = []
    repeats = []
    for members in _clusters(estimates, options):
        if run.merges and len(groups) >= MIN_ORDER and len(members) < RARE * estimates.n_resamples:
            break
        group = _sign_aligned_group(run, estimates, members)
        direction = unit_length(group.filter @ to_maps)
        projection = basis @ direction
        repeats_one = np.abs(taken @ direction).max(initial=0) > REPEATS_ONE
        if repeats_one or projection @ projection > REPEATS_ALL**2:
            repeats.append((group, direction))
            continue
        groups.append(group)
        taken = np.vstack([taken, direction])
        basis = np.vstack([basis, unit_length(direction - projection @ basis)])
        if len(groups) == run.n_components:
            break
    if run.merges:
        return groups
    return groups + _least_redundant(repeats, basis, run.n_components - len(groups))


def _clusters(estimates: Estimates, options: Options) -> list[Array]:
    """Cluster the estimates by time course, and return each cluster's members, largest first."""
    threshold, labels = options.bootstrap_threshold, np.arange(len(estimates.courses))
    for island in clustering.islands(estimates.courses, threshold, options.n_jobs):
        if len(island) == 1:
            break
        courses = estimates.courses[island].astype(np.float32)
        similarity = courses @ courses.T
        np.abs(similarity, out=similarity)
        if options.bootstrap_clustering == "published":
            island_labels = clustering.greedy_links(similarity, threshold, options.bootstrap_power)
        else:
            island_labels = clustering.average_linkage(similarity, threshold)
        labels[island] = island[island_labels]
    return clustering.largest_first(labels)


def _sign_aligned_group(run: Conditioned, estimates: Estimates, members: Array) -> Group:
    """Form a group, and flip each member so that it agrees with the most central one."""
    courses = estimates.courses[members]
    r = courses @ courses.T
    flips = signs(r[np.abs(r).sum(axis=1).argmax()])[:, None]
    filters = unit_variance(run, estimates.filters[members] * flips)
    return Group(members, courses * flips, filters, estimates.resamples[members])


def _least_redundant(repeats: list[tuple[Group, Array]], basis: Array, count: int) -> list[Group]:
    """Choose up to ``count`` skipped groups, each time the one that adds most to ``basis``."""
    if not (count and repeats):
        return []
    residuals = np.array([direction - direction @ basis.T @ basis for _, direction in repeats])
    chosen: list[Group] = []
    while len(chosen) < count and (lengths := np.linalg.norm(residuals, axis=1)).max() > 0.1:
        chosen.append(replace(repeats[lengths.argmax()][0], is_repeat=True))
        added = unit_length(residuals[lengths.argmax()])
        residuals -= np.outer(residuals @ added, added)
    return chosen


def merged_groups(
    run: Conditioned, groups: list[Group], estimates: Estimates, options: Options
) -> list[Group]:
    """Merge groups that are pieces of one network, and make each map's heavier tail positive."""
    while True:
        means = np.array([group.filter for group in groups])
        filters = oriented(run, means, options.n_jobs)
        flips = signs(np.vecdot(means, filters))
        groups = [group.flipped(sign) for group, sign in zip(groups, flips, strict=True)]
        weights = network_weights(run, filters, options, [group.n_pieces for group in groups])
        networks = [[groups[index] for index in np.flatnonzero(row)] for row in weights]
        if len(networks) == len(groups):
            return groups
        free = np.ones(len(estimates.resamples), bool)
        free[np.concatenate([group.members for group in groups])] = False
        groups = [_join_pieces(run, pieces, estimates, free) for pieces in networks]


def _join_pieces(run: Conditioned, pieces: list[Group], estimates: Estimates, free: Array) -> Group:
    """Join the groups that are pieces of one network into one group.

    A resample's estimate of the network is the sum of its estimates of the pieces, weighted by
    their amplitudes. Resamples split a network in different ways. The new group therefore also
    takes the ``free`` estimates (those in no group) that share its time course, and marks them as
    taken.
    """
    if len(pieces) == 1:
        return pieces[0]
    r = estimates.courses @ unit_length(np.vstack([piece.courses for piece in pieces]).sum(axis=0))
    adopted = np.flatnonzero(free & (np.abs(r) >= SHARED_COURSE_R))
    free[adopted] = False
    members = np.concatenate([*(piece.members for piece in pieces), adopted])
    flips, resamples = signs(r[members])[:, None], estimates.resamples[members]
    filters = unit_variance(run, flips * estimates.filters[members])
    amplitudes = np.linalg.norm(filters @ run.subspace.axes * run.subspace.variances, axis=1)
    found_in = np.unique(resamples)
    sums = (found_in[:, None] == resamples) * amplitudes
    courses = unit_length(sums**2 @ (flips * estimates.courses[members]))
    n_pieces = sum(piece.n_pieces for piece in pieces)
    return Group(members, courses, unit_variance(run, sums @ filters), found_in, n_pieces)
