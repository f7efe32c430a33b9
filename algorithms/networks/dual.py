"""This module does dual regression, and measures the connectivity of its time courses."""

from typing import Any, NamedTuple

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData, correlate, standardise, unit_length
from fmrilica.algorithms.parallel import serial_blas, voxel_chunks

DEPENDENT = 1e-4  # a singular value below this fraction of the largest is rounding error
MIN_UNCOVERED = 0.05  # with less of the mask outside the maps, the fitted constant is noisy


class DualRegression(NamedTuple):
    """The result of `dual_regression`: a run's own time course and spatial map of each network.

    Attributes
    ----------
    time_courses : ndarray of shape (n_volumes, n_networks)
        The result of the first stage, in the units of the data per unit of the given maps.
    maps : ndarray of shape (n_networks, n_voxels)
        The run's spatial maps from the second stage, in the units of the data.
    amplitudes : ndarray of shape (n_networks,)
        The standard deviation of each time course.
    connectivity : ndarray of shape (n_networks, n_networks)
        The Pearson correlation between the time courses.
    partial_connectivity : ndarray of shape (n_networks, n_networks)
        The correlation between two time courses, adjusted for all the others. It is computed from
        the Ledoit-Wolf shrinkage estimate of their covariance.

    Examples
    --------
    >>> import numpy as np
    >>> from fmrilica import dual_regression
    >>> rng = np.random.default_rng(0)
    >>> maps, courses = rng.standard_normal((2, 500)), rng.standard_normal((400, 2)) * [1, 3]
    >>> result = dual_regression(courses @ maps, maps)
    >>> np.allclose(result.connectivity, np.corrcoef(courses.T), atol=1e-5)
    True
    """

    time_courses: Array
    maps: Array

    @property
    def amplitudes(self) -> Array:
        """Return the standard deviation of each time course."""
        return self.time_courses.std(axis=0)

    @property
    def connectivity(self) -> Array:
        """Return the Pearson correlation between the time courses."""
        return correlate(self.time_courses.T, self.time_courses.T)

    @property
    def partial_connectivity(self) -> Array:
        """Return the partial correlation between the time courses, with Ledoit-Wolf shrinkage."""
        precision = np.linalg.pinv(_shrunk_covariance(standardise(self.time_courses.T).T))
        scale = np.sqrt(np.diag(precision))
        return 2 * np.eye(len(scale)) - precision / np.outer(scale, scale)


def dual_regression(X: Any, maps: Any) -> DualRegression:
    """Estimate a run's time course and spatial map for each of a set of given maps.

    In the first stage, each volume is fitted by all maps and a constant, which gives the time
    courses. In the second stage, each voxel is fitted by a constant and all time courses, scaled to
    a standard deviation of 1. So the new maps are in the units of `X`, and show a network's
    strength as well as its shape.

    Parcels that cover every voxel already add up to a constant. The first stage then fits no other
    constant, so each time course is the mean of its parcel.

    Parameters
    ----------
    X : array-like of shape (n_volumes, n_voxels)
        One BOLD run, already smoothed and filtered as you wish. It must be finite.
    maps : array-like of shape (n_networks, n_voxels), or estimator
        The spatial maps, such as those of a group, or a fitted estimator whose ``components_`` are
        used. They must be finite.

    Returns
    -------
    DualRegression
        The run's ``time_courses`` and ``maps``, with the networks' ``amplitudes``, ``connectivity``
        and ``partial_connectivity``.

    Raises
    ------
    ValueError
        If the shapes do not agree, a value is not finite, a map is constant or a linear combination
        of the others, or the rank of `X` is lower than the number of maps.

    References
    ----------
    Beckmann CF, Mackay CE, Filippini N, Smith SM (2009). Group comparison of resting-state FMRI
    data using multi-subject ICA and dual regression. NeuroImage 47, S148.

    Examples
    --------
    >>> import numpy as np
    >>> from fmrilica import dual_regression
    >>> rng = np.random.default_rng(0)
    >>> maps, courses = rng.standard_normal((2, 500)), rng.standard_normal((400, 2)) * [1, 3]
    >>> dual_regression(100 + courses @ maps, maps).amplitudes.round()
    array([1., 3.])
    """
    data, maps = np.asarray(X), np.asarray(getattr(maps, "components_", maps))
    if data.ndim != 2 or maps.ndim != 2 or data.shape[1] != maps.shape[1] or not len(maps):
        raise ValueError(
            "X must have shape (n_volumes, n_voxels) and maps must have shape (n_networks, "
            f"n_voxels), but their shapes are {data.shape} and {maps.shape}"
        )
    if not (np.isfinite(data).all() and np.isfinite(maps).all()):
        raise ValueError("X and maps must be finite. Leave out the voxels that are NaN or infinite")
    with serial_blas():
        return regress(data - data.mean(axis=0, dtype=float), maps)


def regress(
    data: Array, maps: Array, mean_course: Array | None = None, gains: Array | None = None
) -> DualRegression:
    """Run both stages on ``(data + mean_course) * gains``, without making that large array.

    ``data`` has no mean over time. ``mean_course`` has one value per volume, and ``gains`` one
    per voxel.
    """
    mean_course = np.zeros(len(data)) if mean_course is None else mean_course
    gains = np.ones(data.shape[1]) if gains is None else gains
    design = maps - maps.mean(axis=1, keepdims=True, dtype=float)
    if _are_dependent(design):
        if not _fill_the_mask(maps):
            raise UnsuitableData(
                "one of the maps is constant within this run's mask, or is a linear combination of "
                "the other maps. Leave that map out"
            )
        design = maps.astype(float)
    chunks = voxel_chunks(data.shape[1])
    products = sum(design[:, chunk] * gains[chunk] @ data[:, chunk].T for chunk in chunks)
    products += np.outer(design @ gains, mean_course)
    courses = np.linalg.solve(design @ design.T, products).T
    if _are_dependent(courses.T):
        raise UnsuitableData(
            f"the rank of the run's {len(data)} volumes is too low to separate {len(maps)} "
            "networks. Use fewer maps"
        )
    filters = np.linalg.pinv(courses / courses.std(axis=0))
    fitted = np.hstack([filters @ data[:, chunk] for chunk in chunks])
    return DualRegression(courses, (fitted + (filters @ mean_course)[:, None]) * gains)


def _shrunk_covariance(centred: Array) -> Array:
    """Return the covariance of the columns, shrunk as by Ledoit and Wolf (2004).

    It moves towards a multiple of the identity, by the share of its squared distance from there
    that sampling error explains. scikit-learn has this estimator too, but importing it takes as
    long as regressing ten small runs.
    """
    n_rows, n_columns = centred.shape
    sample = centred.T @ centred / n_rows
    target = np.eye(n_columns) * np.trace(sample) / n_columns
    distance = np.square(sample - target).sum()
    error = (np.mean(np.square(centred).sum(axis=1) ** 2) - np.square(sample).sum()) / n_rows
    share = min(error / distance, 1) if distance else 0
    return sample + share * (target - sample)


def _are_dependent(rows: Array) -> bool:
    """Return True if one of the rows is a linear combination of the others."""
    unit = unit_length(rows)
    eigenvalues = np.linalg.eigvalsh(unit @ unit.T)
    return bool(eigenvalues[0] <= DEPENDENT**2 * eigenvalues[-1])


def _fill_the_mask(maps: Array) -> bool:
    """Return True if the maps are parcels or probabilities that depend only through a constant."""
    if maps.min() < 0 or (maps.min(axis=1) == maps.max(axis=1)).any():
        return False
    parcels = maps.astype(float)
    centred = parcels - parcels.mean(axis=1, keepdims=True)
    return _are_dependent(centred) and not _are_dependent(parcels)


def coverage_messages(maps: Array) -> tuple[list[str], list[str]]:
    """Return a note if the maps fill a run's mask, and a warning if they nearly do."""
    if maps.min() < 0:
        return [], []
    if _fill_the_mask(maps):
        note = (
            "The maps fill the run's whole mask, so no constant term was fitted with them. Each "
            "time course therefore includes the global signal."
        )
        return [note], []
    parcels = maps.astype(float)
    sums = parcels.sum(axis=1)
    covered = sums @ np.linalg.lstsq(parcels @ parcels.T, sums)[0] / maps.shape[1]
    warning = (
        "The maps nearly fill the run's mask. Each time course is measured relative to the few "
        "voxels outside the maps, and the noise of these voxels can raise all correlations. Give "
        "maps that fill the whole mask, or that leave more of it uncovered."
    )
    return [], [warning] if 1 - covered < MIN_UNCOVERED else []


def fisher(r: Array) -> Array:
    """Return Fisher's z of correlations. They are clipped first, so that it is always finite."""
    return np.arctanh(np.clip(r, -0.999999, 0.999999))
