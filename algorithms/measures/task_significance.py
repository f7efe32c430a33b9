"""This module tests whether a time course follows a task condition more than by chance.

The null hypothesis is that the time course is autocorrelated noise. Its spectrum is not known, so
the t test of generalised least squares is averaged over a family of spectra, each weighted by its
restricted likelihood. The discrete cosine transform makes such noise nearly independent, so the
test works on the transformed data.
"""

from itertools import product

import numpy as np
from scipy import fft, special

from fmrilica.algorithms.arrays import Array, unit_length

# These are partial autocorrelations of second-order autoregressive noise, and white noise shares.
FIRST_LAG = np.tanh(np.linspace(-0.6, 1.8, 13))
SECOND_LAG = (-0.75, -0.6, -0.45, -0.3, -0.15, 0, 0.15, 0.3, 0.45)
WHITE_SHARES = (0, 0.15)


def corrected_p_values(mixing: Array, regressors: Array, nuisance: Array) -> Array:
    """Return two-sided p values (components, regressors), with Šidák's correction for all pairs."""
    return sidak(uncorrected_p_values(mixing, regressors, nuisance))


def sidak(p: Array) -> Array:
    """Correct each p value for the number of all of them."""
    return -np.expm1(p.size * np.log1p(-np.minimum(p, 1 - 1e-12)))


def uncorrected_p_values(mixing: Array, regressors: Array, nuisance: Array) -> Array:
    """Return the two-sided p value of each pair (components, regressors) on its own."""
    n_free = len(mixing) - nuisance.shape[1] - 1
    if n_free < 1:
        return np.ones((mixing.shape[1], regressors.shape[1]))
    y, x, others = (fft.dct(part, axis=0, norm="ortho") for part in (mixing, regressors, nuisance))
    fits = [_fit(y, x, others, spectrum, n_free) for spectrum in _spectra(len(mixing))]
    likelihoods, p_values = map(np.array, zip(*fits, strict=True))
    return (special.softmax(likelihoods, axis=0) * p_values).sum(axis=0)


def _spectra(n_volumes: int) -> list[Array]:
    """Return the power spectra of the candidate noise models, each with a mean of 1."""
    delay = np.exp(-1j * np.pi * np.arange(n_volumes) / n_volumes)
    spectra = []
    for first, second, white in product(FIRST_LAG, SECOND_LAG, WHITE_SHARES):
        power = np.abs(1 - first * (1 - second) * delay - second * delay**2) ** -2
        spectra.append((1 - white) * power / power.mean() + white)
    return spectra


def _fit(
    courses: Array, regressors: Array, nuisance: Array, spectrum: Array, n_free: int
) -> tuple[Array, Array]:
    """Return each pair's restricted log likelihood and p value, for noise with this spectrum."""
    gain = spectrum[:, None] ** -0.5
    basis, triangle = np.linalg.qr(gain * nuisance)
    y, x = ((white - basis @ (basis.T @ white)).T for white in (gain * courses, gain * regressors))
    residual = np.clip(1 - (unit_length(y) @ unit_length(x).T) ** 2, 1e-12, 1)
    squares_y, squares_x = (np.maximum(np.vecdot(rows, rows), 1e-300) for rows in (y, x))
    log_det = np.log(spectrum).sum() + 2 * np.log(np.abs(np.diag(triangle))).sum()
    likelihood = -(log_det + np.log(squares_x) + n_free * np.log(squares_y[:, None] * residual)) / 2
    return likelihood, special.betainc(n_free / 2, 0.5, residual)
