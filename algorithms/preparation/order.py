"""How many components the data supports."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.preparation.subspace import Subspace

# Real noise is never exactly as modelled, and with very many voxels any misfit is significant.
MISFIT_ALLOWANCE = 1.05


@dataclass(frozen=True)
class OrderEstimate:
    """``order`` counts the leading ``eigenvalues`` that lie above ``noise_edge``."""

    order: int
    eigenvalues: Array
    noise_edge: Array


def noise_autocorrelation(subspace: Subspace) -> float:
    """Of the AR(1) process that makes the trailing eigenvalues flattest."""

    def unevenness(rho: float) -> float:
        trailing = _eigenvalues_without(rho, subspace)[subspace.rank // 4 :]
        return float(np.log(trailing.mean()) - np.log(trailing).mean())

    return optimize.minimize_scalar(unevenness, bounds=(-0.5, 0.95), options={"xatol": 0.005}).x


def whitened_eigenvalues(subspace: Subspace) -> Array:
    """The eigenvalues after undoing the noise's autocorrelation in time."""
    return _eigenvalues_without(noise_autocorrelation(subspace), subspace)


def _eigenvalues_without(rho: float, subspace: Subspace) -> Array:
    """Only directions that the data still has take part, so filtering leaves no false structure."""
    whitener = subspace.whitener(subspace.rank)
    noise = linalg.toeplitz(rho ** np.arange(len(subspace.axes)))
    return 1 / np.linalg.eigvalsh(whitener @ noise @ whitener.T)


def estimate_order(eigenvalues: Array, n_independent: float) -> OrderEstimate:
    """Count the eigenvalues that noise of ``n_independent`` samples cannot reach, up to half."""
    removed = np.arange(len(eigenvalues))
    n_left = len(eigenvalues) - removed
    mean_left = np.cumsum(eigenvalues[::-1])[::-1] / n_left
    ratio = n_left / np.maximum(n_independent - removed, 1)
    # Marchenko and Pastur's edge is 1 + 2 sqrt(ratio) + ratio. Smooth noise has spatial modes of
    # unequal strength, which adds up to another ratio, and normalising by noise adds half a one.
    edge = MISFIT_ALLOWANCE * mean_left * (1 + 2 * np.sqrt(ratio) + 2.5 * ratio)
    above = int(np.argmax(eigenvalues <= edge))
    return OrderEstimate(min(above, len(eigenvalues) // 2), eigenvalues, edge)
