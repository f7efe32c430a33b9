"""This module finds the eigenvalues of a run that has already been low-pass or band-pass filtered.

Such a run has a few strong dimensions, and many that the filter has almost removed. Against a model
of unfiltered noise, every dimension of the pass band would look like a source.

So the noise is measured instead, in the differences between neighbouring points. They hold little
of any smooth source, and have been through the same filter, regression and censoring as the run.
This is the minimum noise fraction transform (Green and others, 1988).
"""

import numpy as np
from scipy import fft, linalg

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.parallel import voxel_chunks
from fmrilica.algorithms.preparation.subspace import Subspace

# Thermal noise is white, so the highest frequencies of an unfiltered run keep more than this share
# of the noise power that its strong frequencies have.
STOP_LEVEL = 0.05
REMOVED_LEVEL = 0.02  # a dimension with less than this share of that power has been removed
MAX_PAIRS = 60_000
MIN_DIMENSIONS = 8


def filtered_eigenvalues(data: Array, subspace: Subspace, domain: Domain) -> Array | None:
    """Return the eigenvalues of the pass band relative to its noise, or None without a filter."""
    frequencies = fft.dct(subspace.axes, axis=0, norm="ortho")
    if not _has_stop_band(np.square(frequencies) @ subspace.variances):
        return None
    noise = subspace.axes.T @ _covariance_of_differences(data, domain) @ subspace.axes
    spectrum = np.vecdot(frequencies @ noise, frequencies)
    if not _has_stop_band(spectrum):  # it was only strong and slow sources
        return None
    powers, axes = linalg.eigh(noise)
    kept = powers > REMOVED_LEVEL * _strong_level(spectrum)
    if kept.sum() < MIN_DIMENSIONS:
        return None
    whitener = axes[:, kept] / np.sqrt(powers[kept])
    eigenvalues = linalg.eigvalsh((whitener.T * subspace.variances) @ whitener)[::-1]
    return eigenvalues / np.median(eigenvalues)


def _strong_level(spectrum: Array) -> float:
    return float(np.quantile(spectrum, 0.95))


def _has_stop_band(spectrum: Array) -> bool:
    return bool(spectrum[-len(spectrum) // 5 :].mean() < STOP_LEVEL * _strong_level(spectrum))


def _covariance_of_differences(data: Array, domain: Domain) -> Array:
    """Return the covariance (volumes, volumes) of the differences between neighbouring points."""
    pairs = np.hstack(domain.edges())
    here, there = pairs[:, :: pairs.shape[1] // MAX_PAIRS + 1]
    total = np.zeros((len(data), len(data)))
    for chunk in voxel_chunks(len(here)):
        differences = data.take(here[chunk], 1) - data.take(there[chunk], 1)
        total += differences @ differences.T
    return total / max(len(here), 1)
