"""This module fits the spatial autocorrelation of a run, which may differ from place to place.

An autocorrelation is fitted as a sum of Gaussians, because one Gaussian misses its long tail. Where
the noise is unevenly smooth, it is fitted at a few *levels*, from the roughest place to the
smoothest. Each point then has a weight for each level.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from fmrilica.algorithms.arrays import Array, svd
from fmrilica.algorithms.domains.base import Edges

LAGS = (1, 2, 3, 4, 6, 8, 12)  # steps
MIN_PAIRS = 20
MIN_WHITE = 1e-3  # the least share of white noise, so that the fields have full rank
N_LEVELS = 3
NOISE_VOLUMES = 80  # this many volumes, beyond one for each signal, are enough to measure the noise
PAIRS_AT_ONCE = 2048
MIN_UNEVEN_POINTS = 500
SPREADING_STEPS = 12  # a neighbourhood is then a few times as wide as the noise's smoothness
# Noise is uneven if its local correlation has at least this standard deviation over the points.
MIN_UNEVENNESS = 0.035


def sampled_volumes(signal_axes: Array) -> Array:
    """Choose volumes that are enough to measure the noise without ``signal_axes`` (volumes, k)."""
    n_volumes, n_signals = signal_axes.shape
    count = min(n_volumes, NOISE_VOLUMES + n_signals)
    return np.arange(count) * n_volumes // count


@dataclass(frozen=True)
class Noise:
    """The noise of a run is some ``volumes`` of its ``data``, without the ``signals`` in them."""

    data: Array
    volumes: Array
    signals: Array

    @classmethod
    def of(cls, data: Array, signal_axes: Array) -> "Noise":
        """Return what remains of ``data`` without the time courses ``signal_axes`` (volumes, k)."""
        volumes = sampled_volumes(signal_axes)
        return cls(data, volumes, svd(signal_axes[volumes])[0].astype(np.float32))

    def correlations(self, here: Array, there: Array) -> Array:
        """Return the correlation (pairs, 2) of each pair of points, in each half of the run."""
        result = np.empty((len(here), 2), np.float32)
        for start in range(0, len(here), PAIRS_AT_ONCE):
            pairs = slice(start, start + PAIRS_AT_ONCE)
            halves = (np.array_split(self._at(points[pairs]), 2) for points in (here, there))
            result[pairs] = np.transpose(list(map(_correlations, *halves)))
        return result

    def _at(self, points: Array) -> Array:
        series = np.array([self.data[volume].take(points) for volume in self.volumes])
        return series - self.signals @ (self.signals.T @ series)


def telling_lag(fwhm: float) -> int:
    """Return the lag at which the correlation is about 0.5, and so says most about smoothness."""
    return max(round(0.7 * fwhm), 1)


def level_weights(noise: Noise, edges: Sequence[Edges], cells: Array) -> Array:
    """Return the weights (points, levels), which add up to 1. Even noise has a single level.

    ``edges`` are pairs of points at the ``telling_lag``, and ``cells`` numbers the small block that
    each point lies in. Only the unevenness that both halves of the run show is counted.
    """
    here, there = np.hstack(edges)
    if len(cells) < MIN_UNEVEN_POINTS or len(here) < MIN_PAIRS:
        return np.ones((len(cells), 1), np.float32)
    correlations = noise.correlations(here, there)
    local = _local_means(correlations, cells[here], cells[there], cells.max() + 1)[cells]
    if np.cov(local.T)[0, 1] < MIN_UNEVENNESS**2:
        return np.ones((len(cells), 1), np.float32)
    smoothness = local.mean(axis=1)
    roughest, smoothest = np.quantile(smoothness, [0.01, 0.99])
    levels = np.linspace(roughest, smoothest, N_LEVELS)
    return np.array([np.interp(smoothness, levels, row) for row in np.eye(N_LEVELS)], np.float32).T


def _local_means(values: Array, first: Array, second: Array, n_cells: int) -> Array:
    """Average the ``values`` of pairs over the neighbourhood of each cell, along the pairs."""
    ends, pairs = np.r_[first, second], np.tile(np.arange(len(first)), 2)
    touches = sparse.csr_array((np.ones(len(ends)), (ends, pairs)), (n_cells, len(first)))
    links, counts = touches @ touches.T, touches.sum(axis=1)[:, None]
    deviations = touches @ (values - values.mean(axis=0)) / np.maximum(counts, 1)
    for _ in range(SPREADING_STEPS):
        deviations = links @ deviations / np.maximum(2 * counts, 1)
    return deviations


def fit_shares(
    data: Array, weights: Array, lags: Iterable[tuple[Array, Array, Array]], widths: Array
) -> Array:
    """Fit the share (levels, widths) of the variance that a Gaussian of each width has.

    Each item of ``lags`` holds the first and second points of some pairs, and their distances. The
    fit is by non-negative least squares. Its first nine rows require the shares to add up to 1.

    The levels were found without the leading components, but they are fitted with them. In uneven
    noise these components are the widest bumps of the smoothest place, which the fields need too.
    """
    n_levels = weights.shape[1]
    model, measured = [np.ones((n_levels, len(widths)))] * 9, [np.ones(n_levels)] * 9
    for here, there, distances in (lag for lag in lags if len(lag[0]) >= MIN_PAIRS):
        at_pairs = (weights[here] + weights[there]) / 2
        model.append(_by_level(at_pairs, gaussian(np.square(distances)[:, None], widths)))
        measured.append(_by_level(at_pairs, _correlations(data.take(here, 1), data.take(there, 1))))
    problems = zip(np.swapaxes(model, 0, 1), np.transpose(measured), strict=True)
    return np.array([optimize.nnls(*problem)[0] for problem in problems])


def _by_level(weights: Array, values: Array) -> Array:
    """Regress ``values`` on the ``weights`` of the levels. A level without any gets their mean."""
    mean, gram = values.mean(axis=0), weights.T @ weights + np.eye(weights.shape[1])
    if len(gram) == 1:
        return mean[None]
    return mean + np.linalg.solve(gram, weights.T @ (values - mean))


def _correlations(first: Array, second: Array) -> Array:
    """Return the cosine between each column of ``first`` and the same column of ``second``."""
    lengths = [np.maximum(np.sqrt(np.einsum("tv,tv->v", s, s)), 1e-15) for s in (first, second)]
    return np.einsum("tv,tv->v", first, second) / (lengths[0] * lengths[1])


def gaussian(squared_distance: Array, fwhm: Array) -> Array:
    """Return the autocorrelation of white noise after smoothing with a kernel of this FWHM."""
    return np.exp(-2 * np.log(2) * squared_distance / fwhm**2)
