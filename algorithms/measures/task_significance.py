"""Whether a time course follows a condition beyond chance.

The null hypothesis is that the course is autocorrelated noise. Its spectrum is not known, so the
t test of generalised least squares is averaged over a family of spectra, each weighted by its
restricted likelihood. Cosines make such noise nearly independent, so the work is done on them.
"""

from itertools import product

import numpy as np
from scipy import fft, special

from fmrilica.algorithms.arrays import Array, unit_length

# AR(2) processes by their partial autocorrelations, with and without a share of white noise.
FIRST_LAG = np.tanh(np.linspace(-0.6, 1.8, 13))
SECOND_LAG = (-0.75, -0.6, -0.45, -0.3, -0.15, 0, 0.15, 0.3, 0.45)
WHITE_SHARES = (0, 0.15)


def corrected_p_values(mixing: Array, regressors: Array, nuisance: Array) -> Array:
    """(components, regressors), two-sided, with Šidák's correction for the number of all pairs."""
    n_free = len(mixing) - nuisance.shape[1] - 1
    if n_free < 1:
        return np.ones((mixing.shape[1], regressors.shape[1]))
    y, x, others = (fft.dct(own, axis=0, norm="ortho") for own in (mixing, regressors, nuisance))
    fits = [_fit(y, x, others, spectrum, n_free) for spectrum in _spectra(len(mixing))]
    likelihoods, p_values = (np.array(own) for own in zip(*fits, strict=True))
    p = np.minimum((special.softmax(likelihoods, axis=0) * p_values).sum(axis=0), 1 - 1e-12)
    return -np.expm1(p.size * np.log1p(-p))


def _spectra(n_volumes: int) -> list[Array]:
    delay = np.exp(-1j * np.pi * np.arange(n_volumes) / n_volumes)
    spectra = []
    for first, second, white in product(FIRST_LAG, SECOND_LAG, WHITE_SHARES):
        power = np.abs(1 - first * (1 - second) * delay - second * delay**2) ** -2
        spectra.append((1 - white) * power / power.mean() + white)
    return spectra


def _fit(
    courses: Array, regressors: Array, nuisance: Array, spectrum: Array, n_free: int
) -> tuple[Array, Array]:
    """The restricted log likelihood and the p value of each pair, if noise has this spectrum."""
    gain = spectrum[:, None] ** -0.5
    basis, triangle = np.linalg.qr(gain * nuisance)
    y, x = ((gain * own - basis @ (basis.T @ (gain * own))).T for own in (courses, regressors))
    left = np.clip(1 - (unit_length(y) @ unit_length(x).T) ** 2, 1e-12, 1)
    squares_y, squares_x = (np.maximum(np.vecdot(own, own), 1e-300) for own in (y, x))
    volume = (
        np.log(spectrum).sum() + 2 * np.log(np.abs(np.diag(triangle))).sum() + np.log(squares_x)
    )
    likelihood = -(volume + n_free * np.log(squares_y[:, None] * left)) / 2
    return likelihood, special.betainc(n_free / 2, 0.5, left)
