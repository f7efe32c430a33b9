"""Lattice associative memories (Ritter, Sussner and Díaz de León, 1998) in their plain form.

This is the definition. ``eiha.recalled`` is the same test made fast, and is checked against it.
Patterns are rows.
"""

import numpy as np

from fmrilica.algorithms.arrays import Array


def max_product(a: Array, b: Array) -> Array:
    """c[i, j] = max over k of a[i, k] + b[k, j]."""
    return (a[:, :, None] + b[None]).max(axis=1)


def min_product(a: Array, b: Array) -> Array:
    """c[i, j] = min over k of a[i, k] + b[k, j]."""
    return (a[:, :, None] + b[None]).min(axis=1)


def erosive_memory(patterns: Array) -> Array:
    """W[i, j] = min over patterns of x[i] - x[j]."""
    return min_product(patterns.T, -patterns)


def dilative_memory(patterns: Array) -> Array:
    """M[i, j] = max over patterns of x[i] - x[j]."""
    return max_product(patterns.T, -patterns)


def recall_eroded(patterns: Array, probe: Array) -> Array:
    """What W recalls. It restores a stored pattern from which something was taken away."""
    return max_product(erosive_memory(patterns), probe[:, None])[:, 0]


def recall_dilated(patterns: Array, probe: Array) -> Array:
    """What M recalls. It restores a stored pattern to which something was added."""
    return min_product(dilative_memory(patterns), probe[:, None])[:, 0]


def is_max_dominant(patterns: Array) -> bool:
    """Whether every pattern attains some whole row of M."""
    differences = patterns[:, :, None] - patterns[:, None, :]
    return bool(np.all(differences == dilative_memory(patterns), axis=2).any(axis=1).all())


def is_min_dominant(patterns: Array) -> bool:
    """Whether every pattern attains some whole row of W."""
    return is_max_dominant(-patterns)
