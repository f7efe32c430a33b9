"""This module has small helpers for arrays, and the error for data that cannot be analysed."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Array = NDArray[Any]
Item = TypeVar("Item")
Key = TypeVar("Key")

ACTIVE_Z = 2.0  # a voxel of a z map counts as active if its |z| is larger
SAMPLE_VOXELS = 20_000  # enough to estimate a map's median and spread
MIN_BACKGROUND = 0.01  # as a share of a map's standard deviation


class UnsuitableData(ValueError):
    """The data cannot support what was asked. The message gives the limit and the remedy."""


def unit_length(rows: Array) -> Array:
    """Scale each row to length 1. Rows of zeros stay zero."""
    length = np.sqrt(np.einsum("...i,...i->...", rows, rows))[..., None]
    return rows / np.where(length > 0, length, 1)


def standardise(rows: Array) -> Array:
    """Centre each row and scale it to length 1, so that dot products are correlations."""
    return unit_length(rows - rows.mean(axis=-1, keepdims=True))


def correlate(first: Array, second: Array) -> Array:
    """Return Pearson's r between every row of ``first`` and every row of ``second``."""
    return standardise(first) @ standardise(second).T


def is_smooth(maps: Array) -> bool:
    """Return True if neighbouring columns are similar, as voxels in storage order are."""
    if maps.ndim != 2 or not len(maps):
        return False
    return bool(np.vecdot(standardise(maps[:, 1:]), standardise(maps[:, :-1])).mean() > 0.3)


def signs(values: Array) -> Array:
    """Return the sign of each value. Unlike in ``numpy.sign``, zero counts as positive."""
    return np.where(values < 0, -1, 1).astype(values.dtype)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the reduced singular value decomposition (SVD).

    LAPACK's fast driver, gesdd, sometimes does not converge on a rank-deficient matrix. The slower
    gesvd is then used.
    """
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def nearest_orthonormal(rows: Array) -> Array:
    """Orthonormalise the rows W symmetrically, that is, return (W Wᵀ)^(-1/2) W."""
    left, _, right = svd(rows)
    return left @ right


def random_orthonormal(n_rows: int, n_columns: int, rng: np.random.Generator) -> Array:
    return nearest_orthonormal(rng.standard_normal((n_rows, n_columns)))


def _median(values: Array) -> Any:
    """Return the median. Sorting is several times as fast as numpy's own median."""
    ordered, count = np.sort(values, axis=None), values.size
    return ordered[(count - 1) // 2 : count // 2 + 1].mean()


def robust_std(values: Array) -> float:
    """Estimate the standard deviation in a way that outliers hardly affect.

    The estimate is 1.4826 times the median absolute deviation. For Gaussian values, that equals the
    standard deviation.

    >>> round(robust_std(np.array([1.0, 2.0, 3.0, 4.0, 1000.0])), 2)
    1.48
    """
    return float(1.4826 * _median(np.abs(values - _median(values))))


def background(values: Array) -> tuple[float, float]:
    """Return a map's median and robust standard deviation, which a network hardly changes.

    The deviation is never below a small share of the map's ordinary one, so that maps without
    noise, and thresholded maps, can be scaled by it too.
    """
    sample = values[:: len(values) // SAMPLE_VOXELS + 1]
    floor = max(MIN_BACKGROUND * float(values.std()), 1e-20)
    return float(_median(sample)), max(robust_std(sample), floor)


def robust_z(values: Array) -> Array:
    """Return a map as z scores against its ``background``."""
    centre, std = background(values)
    return (values - centre) / std


def negentropy(rows: Array) -> Array:
    """Measure how far the distribution of each row is from a Gaussian.

    This is Hyvärinen's (1998) approximation. It adds a term for asymmetry, 7.41 E[y g(y)]², and a
    term for sparseness, 33.7 (E[g(y)] - 1/√2)², where g(y) = exp(-y² / 2) and y is the standardised
    row.
    """
    y = standardise(rows) * np.sqrt(rows.shape[-1], dtype=rows.dtype)
    bell = np.exp(-y * y / 2)
    odd, even = (y * bell).mean(axis=-1), bell.mean(axis=-1) - np.sqrt(0.5)
    return 36 / (8 * np.sqrt(3) - 9) * odd**2 + 24 / (16 * np.sqrt(3) - 27) * even**2


def grouped_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Sort ``items`` into lists by their ``key``. Keys and items keep their order."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
