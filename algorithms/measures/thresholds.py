"""Which voxels of a map to call active."""

import numpy as np
from scipy import special

from fmrilica.algorithms.arrays import Array, robust_std, standardise
from fmrilica.algorithms.decomposition import Decomposition
from fmrilica.algorithms.parallel import voxel_chunks

BINS = 300
EM_STEPS = 60
# In standard deviations of the background. Nearer, a tail would pass for part of the background.
MIN_TAIL_MEAN = 3.0


def threshold(
    result: Decomposition, data: Array, rule: str, value: float, n_outside: int = 0
) -> tuple[Array, Array]:
    """Which voxels (components, voxels) are kept, and the z cuts (components, 2) below and above.

    A side with no cut has NaN. The correlation rule looks at ``data`` and has no z cuts. The
    paper's percentile is of the whole volume, so it counts ``n_outside`` voxels as 0.
    """
    maps = result.maps
    if rule == "correlation":
        return _correlated(result.mixing, data, value), np.full((len(maps), 2), np.nan)
    cut_of = {
        "mixture": lambda row: mixture_cuts(row, value),
        "percentile": lambda row: (np.nan, max(np.percentile(row, value), 0)),
        "volume-percentile": lambda row: (
            np.nan,
            max(np.percentile(np.pad(row, (0, n_outside)), value), 0),
        ),
        "z": lambda row: (-value, value),
    }[rule]
    cuts = np.array([cut_of(row) for row in maps], np.float32)
    return (maps < cuts[:, :1]) | (maps > cuts[:, 1:]), cuts


def _correlated(mixing: Array, data: Array, least: float) -> Array:
    courses = standardise(mixing.T).astype(np.float32)
    chunks = voxel_chunks(data.shape[1])
    return np.hstack([courses @ standardise(data[:, chunk].T).T >= least for chunk in chunks])


def mixture_cuts(values: Array, probability: float) -> tuple[float, float]:
    """Where a voxel is active with that probability, under a Gaussian background and two gamma
    tails (Beckmann and Smith, 2004). The model is fitted to the histogram, which is much faster."""
    sample = values[:: len(values) // 20000 + 1]
    centre = np.median(sample)
    std = max(robust_std(sample), 1e-3)
    scaled = (values - centre) / std
    # Far outliers go to the end bins, or they would leave the background no resolution.
    counts, edges = np.histogram(np.clip(scaled, -40, 40), BINS)
    x = (edges[1:] + edges[:-1]) / 2
    shares = _fit_mixture(x, counts)
    cuts = []
    for side, share in ((-1, shares[1]), (1, shares[2])):
        active = (side * x)[(share > probability) & (side * x > 1)]
        cuts.append(centre + side * std * active.min() if len(active) else np.nan)
    return cuts[0], cuts[1]


def _fit_mixture(x: Array, counts: Array) -> Array:
    """(3, bins): the share of the background, the lower and the upper tail in each bin."""
    shares = np.array([np.abs(x) <= 2.5, x < -2.5, x > 2.5], float)
    for _ in range(EM_STEPS):
        weights = shares * counts + 1e-9
        mean, variance = _moments(x, weights[0])
        densities = [-((x - mean) ** 2) / (2 * variance) - np.log(2 * np.pi * variance) / 2]
        for side, weight in ((-1, weights[1]), (1, weights[2])):
            densities.append(_log_gamma(side * (x - mean), weight, np.sqrt(variance)))
        shares = special.softmax(densities + np.log(weights.sum(axis=1))[:, None], axis=0)
    return shares


def _moments(x: Array, weights: Array) -> tuple[float, float]:
    mean = np.average(x, weights=weights)
    return mean, max(np.average((x - mean) ** 2, weights=weights), 1e-6)


def _log_gamma(x: Array, weights: Array, noise: float) -> Array:
    mean, variance = _moments(x, weights)
    mean = max(mean, MIN_TAIL_MEAN * noise)
    variance = np.clip(variance, noise**2 / 2, mean**2 / 2)
    shape, scale, positive = mean**2 / variance, variance / mean, np.maximum(x, 1e-30)
    return (
        (shape - 1) * np.log(positive / scale)
        - positive / scale
        - (special.gammaln(shape) + np.log(scale))
    )
