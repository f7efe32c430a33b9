"""Grouping bootstrap estimates by the absolute correlation of their time courses."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from fmrilica.algorithms.arrays import Array


def average_linkage(similarity: Array, threshold: float) -> Array:
    """Labels of groups that were merged while their mean similarity exceeded ``threshold``."""
    if len(similarity) == 1:
        return np.zeros(1, int)
    distances = np.maximum(1 - squareform(similarity, checks=False), 0)
    return fcluster(linkage(distances, "average"), 1 - threshold, "distance") - 1


def greedy_links(similarity: Array, threshold: float, power: int) -> Array:
    """The thesis's rule. It never merges two groups, so it splits a source into many.

    Estimates are related if a path of at most ``power`` links above ``threshold`` joins them.
    Related pairs are taken from the most similar down: a free estimate joins its partner's group,
    and two free ones found a group.
    """
    first, second = np.nonzero(np.triu(within_links(similarity, threshold, power), 1))
    labels, grouped = np.arange(len(similarity)), [False] * len(similarity)
    order = np.argsort(-similarity[first, second], kind="stable")
    for i, j in zip(first[order].tolist(), second[order].tolist(), strict=True):
        if not grouped[j]:
            labels[j] = labels[i]
        elif not grouped[i]:
            labels[i] = labels[j]
        grouped[i] = grouped[j] = True
    return labels


def within_links(similarity: Array, threshold: float, power: int) -> Array:
    """Whether a path of at most ``power`` links above ``threshold`` joins each pair."""
    links = (similarity > threshold).astype(np.float32)
    np.fill_diagonal(links, 1)
    related = links
    for _ in range(power - 1):
        related = np.minimum(related @ links, 1)
    return related > 0


def largest_first(labels: Array) -> list[Array]:
    """The members of each group."""
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return sorted(groups, key=lambda members: (-len(members), members[0]))
