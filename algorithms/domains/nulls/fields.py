"""This module draws Gaussian fields with a run's spatial autocorrelation in a volume."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import fft

from fmrilica.algorithms.arrays import Array, standardise
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.nulls import autocorrelation
from fmrilica.algorithms.domains.nulls.autocorrelation import LAGS, MIN_WHITE, Noise, gaussian
from fmrilica.algorithms.domains.smoothness import sampled_edges
from fmrilica.algorithms.volumes.regridding import bounding_box

Draw = Callable[[np.random.Generator], Array]

# The Gaussians have these multiples of the noise's full width at half maximum (FWHM).
WIDTHS = np.array([1e-3, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8])
MIN_FWHM = 0.8  # voxels
MARGIN = 4  # voxels between the mask and its periodic copies
# Local smoothness is measured in cells, from a sample of pairs. A large mask gets wider cells.
LOCAL_CELLS, LOCAL_PAIRS = 5000, 15_000  # the pairs are for each direction


class FieldBox:
    """This is a periodic box around a mask, in which Fourier transforms can be used."""

    def __init__(self, mask: Array) -> None:
        mask = mask[bounding_box(mask)]
        self._shape = [fft.next_fast_len(n + MARGIN, True) if n > 1 else 1 for n in mask.shape]
        self._inside = np.pad(mask, [(0, extra) for extra in np.subtract(self._shape, mask.shape)])

    def effective_voxels(self, values: Array) -> float:
        """Return a map's effective number of voxels, n / sum(r³), where r is its autocorrelation.

        The skewness of that many independent voxels would vary as much by chance.
        """
        volume = np.zeros(self._shape, np.float32)
        volume[self._inside] = standardise(values)
        rho = fft.irfftn(np.abs(fft.rfftn(volume)) ** 2, self._shape)
        return len(values) / max(float((rho * rho * rho).sum()), 1.0)

    def spectra(self, shares: Array, fwhm: Array) -> list[Array]:
        """Return an amplitude spectrum for each row of ``shares``, which has a share per width."""
        squared = np.zeros(self._shape, np.float32)
        for index, size, width in zip(np.indices(self._shape), self._shape, fwhm, strict=True):
            squared += (np.minimum(index, size - index) / width) ** 2
        used = np.flatnonzero(shares.any(axis=0))
        rhos = sum(np.multiply.outer(shares[:, n], gaussian(squared, WIDTHS[n])) for n in used)
        powers = (np.maximum(fft.rfftn(rho).real, MIN_WHITE) for rho in np.asarray(rhos))
        return [np.sqrt(power, dtype=np.float32) for power in powers]

    def draw(self, spectra: list[Array], weights: Array, rng: np.random.Generator) -> Array:
        """Draw one field, and return its values in the mask.

        The same white noise is filtered with each of the amplitude ``spectra``, and the results are
        blended by ``weights`` (voxels, spectra). White noise is drawn directly as its Fourier
        transform. At the frequencies where the transform must be real, half of the variance is
        lost, so these get twice as much as the others.
        """
        length, half = self._shape[-1], (*self._shape[:-1], self._shape[-1] // 2 + 1)
        white = rng.standard_normal((*half, 2), np.float32).view(np.complex64)[..., 0]
        gain = np.where(2 * np.arange(half[-1]) % length, np.float32(0.5**0.5), np.float32(1))
        values = np.zeros(len(weights), np.float32)
        for spectrum, weight in zip(spectra, weights.T, strict=True):
            filtered = white * spectrum
            filtered *= gain
            field = fft.irfftn(filtered, self._shape, norm="ortho", overwrite_x=True)
            values += weight * field[self._inside]
        return values


def white_noise(n_points: int) -> Draw:
    """Return a function that draws independent Gaussian values, for points of unknown position."""
    flat, weights = np.ones(1, np.float32), np.ones((n_points, 1), np.float32)
    return partial(FieldBox(np.ones(n_points, bool)).draw, [flat], weights)


def volume_noise(domain: Domain, data: Array, fwhm: Array, noise: Noise) -> Draw:
    """Return a function that draws a field as smooth as ``data``, and as uneven as ``noise``."""
    fwhm, box = np.maximum(fwhm, MIN_FWHM), FieldBox(domain.mask)
    weights = _level_weights(domain, noise, fwhm)
    shares = autocorrelation.fit_shares(data, weights, _pairs_by_lag(domain, fwhm), WIDTHS)
    return partial(box.draw, box.spectra(shares, fwhm), weights)


def _pairs_by_lag(domain: Domain, fwhm: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield pairs of voxels for each axis and lag, with their distances in units of the FWHM."""
    edges = {lag: sampled_edges(domain, lag) for lag in LAGS}
    for (axis, width), lag in product(enumerate(fwhm), LAGS):
        here, there = edges[lag][axis]
        yield here, there, np.full(len(here), lag / width)


def _level_weights(domain: Domain, noise: Noise, fwhm: Array) -> Array:
    """Find how smooth the noise is around each voxel, as weights (voxels, levels)."""
    lags = [autocorrelation.telling_lag(width) for width in fwhm]
    by_lag, edges = {lag: domain.edges(lag) for lag in set(lags)}, []
    cell = np.maximum(lags, round((domain.n_points / LOCAL_CELLS) ** (1 / len(lags)))).tolist()
    rng = np.random.default_rng(0)
    for axis, lag in enumerate(lags):
        here, there = by_lag[lag][axis]
        share = max(LOCAL_PAIRS / max(len(here), 1), 1 / np.prod(cell))
        kept = rng.random(len(here)) < share
        edges.append((here[kept], there[kept]))
    return autocorrelation.level_weights(noise, edges, domain.blocks(cell, [0] * len(lags))[0])
