"""This module estimates the *order* of a run: its dimensionality, or number of sources."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.preparation.subspace import Subspace

# Real noise is never exactly as modelled, and with very many voxels any misfit is significant.
MISFIT_ALLOWANCE = 1.05


@dataclass(frozen=True)
class OrderEstimate:
    """The estimated ``order`` is the number of leading ``eigenvalues`` above ``noise_edge``."""

    order: int
    eigenvalues: Array
    noise_edge: Array
    is_filtered: bool = False  # True if the run had been low-pass filtered before


def noise_autocorrelation(subspace: Subspace) -> float:
    """Estimate the coefficient of a first-order autoregressive, AR(1), model of the noise.

    It is the coefficient whose removal makes the trailing eigenvalues most equal.
    """

    def unevenness(rho: float) -> float:
        trailing = _prewhitened_eigenvalues(rho, subspace)[subspace.rank // 4 :]
        return float(np.log(trailing.mean()) - np.log(trailing).mean())

    return optimize.minimize_scalar(unevenness, bounds=(-0.5, 0.95), options={"xatol": 0.005}).x


def whitened_eigenvalues(subspace: Subspace) -> Array:
    """Return the eigenvalues after the noise's temporal autocorrelation is removed."""
    return _prewhitened_eigenvalues(noise_autocorrelation(subspace), subspace)


def _prewhitened_eigenvalues(rho: float, subspace: Subspace) -> Array:
    """Return the eigenvalues relative to AR(1) noise with the coefficient ``rho``.

    Only the dimensions that the data still have are used, so filtering adds no false structure.
    """
    whitener = subspace.whitener(subspace.rank)
    noise = linalg.toeplitz(rho ** np.arange(len(subspace.axes)))
    return 1 / np.linalg.eigvalsh(whitener @ noise @ whitener.T)


def estimate_order(
    eigenvalues: Array, n_independent: float, unevenness: float = 1.0
) -> OrderEstimate:
    """Count the eigenvalues that noise of ``n_independent`` samples cannot reach.

    The result is at most half of the number of eigenvalues. ``unevenness`` is that of the domain:
    the strongest modes of the noise lie in its smoothest part.
    """
    removed = np.arange(len(eigenvalues))
    n_left = len(eigenvalues) - removed
    mean_left = np.cumsum(eigenvalues[::-1])[::-1] / n_left
    ratio = n_left / np.maximum(n_independent - removed, 1)
    # The Marchenko-Pastur edge is 1 + 2 sqrt(ratio) + ratio. Smooth noise has spatial modes of
    # unequal strength, which adds up to 1 × ratio. Normalising the noise adds 0.5 × ratio.
    edge = MISFIT_ALLOWANCE * mean_left * (1 + 2 * np.sqrt(ratio) + 2.5 * unevenness * ratio)
    above = int(np.argmax(eigenvalues <= edge))
    return OrderEstimate(min(above, len(eigenvalues) // 2), eigenvalues, edge)
