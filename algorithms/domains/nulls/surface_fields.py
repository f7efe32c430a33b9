"""This module draws Gaussian fields with a run's autocorrelation on a surface domain.

Each hemisphere and each subcortical structure is fitted and drawn on its own.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from fmrilica.algorithms.arrays import Array, standardise
from fmrilica.algorithms.domains.nulls import autocorrelation
from fmrilica.algorithms.domains.nulls.autocorrelation import MIN_PAIRS, MIN_WHITE, Noise
from fmrilica.algorithms.domains.nulls.fields import Draw, volume_noise
from fmrilica.algorithms.domains.smoothness import FWHM_PER_SIGMA, MAX_PAIRS
from fmrilica.algorithms.domains.surface_parts import Cortex, Subcortex
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.volumes.regridding import bounding_box

# These are the full widths at half maximum (FWHM) of the Gaussians, in steps. The first is white
# noise. A mesh is too coarse for any other Gaussian that is narrower than the second.
WIDTHS = np.array([1e-3, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16, 23, 32])
LAGS = (*autocorrelation.LAGS, 16, 24)  # steps
N_SOURCES = 800  # the autocorrelation is measured around this many vertices
MIN_SHARE = 0.002  # a Gaussian with a smaller share of the variance is left out
SEED_SIGMAS = 1.5  # seeds that are this far apart give a field as smooth as all vertices would
MAP_PAIRS = 20_000
RING_VERTICES = 4 * np.pi / np.sqrt(3)  # in a ring one step wide, for each step of its radius


def noise_like(
    parts: Sequence[Cortex | Subcortex], data: Array, fwhm: Array, signal_axes: Array
) -> Draw:
    """Return a function that draws one field for all ``parts``, each of which has a ``fwhm``."""
    volumes = autocorrelation.sampled_volumes(signal_axes)
    pairs = zip(parts, fwhm, strict=True)
    structures = [(*structure, width) for part, width in pairs for structure in _structures(part)]
    samples = [data[np.ix_(volumes, points)] for points, _, _ in structures]
    own = _without_shared_signals(samples, signal_axes.shape[1])
    draws = []
    for (points, structure, width), sample, rest in zip(structures, samples, own, strict=True):
        noise = Noise.of(sample, signal_axes[volumes])
        if isinstance(structure, Cortex):
            draws.append((points, _cortex_noise(structure, rest, width, noise)))
        else:
            draws.append((points, volume_noise(structure, rest, np.full(3, width), noise)))
    return partial(_draw_together, draws, data.shape[1])


def _draw_together(
    draws: list[tuple[Array, Draw]], n_points: int, rng: np.random.Generator
) -> Array:
    values = np.empty(n_points, np.float32)
    for points, draw in draws:
        values[points] = draw(rng)
    return values


def _structures(part: Cortex | Subcortex) -> Iterator[tuple[Array, Cortex | VolumeDomain]]:
    """Yield a hemisphere, or each nucleus of the subcortex, after its points in the domain."""
    if isinstance(part, Cortex):
        yield part.points, part
        return
    for number in np.unique(part.structures):
        inside = part.structures == number
        mask = part.voxels.subset(inside).mask
        yield part.points[inside], VolumeDomain.from_mask(mask[bounding_box(mask)])


def _without_shared_signals(samples: list[Array], count: int) -> Iterator[Array]:
    """Yield each structure's data without the ``count`` leading time courses of all the others.

    A network would give one structure a long tail, and ICA would then find that structure in the
    fields. Most networks reach into several structures, so they are removed here. The structure's
    own leading time courses would also remove the widest bumps of its noise.
    """
    products = [sample @ sample.T for sample in samples]
    for number, sample in enumerate(samples):
        if others := products[:number] + products[number + 1 :]:
            leading = np.linalg.eigh(np.sum(others, axis=0))[1][:, len(sample) - count :]
            yield sample - leading @ (leading.T @ sample)
        else:
            yield sample


def _cortex_noise(cortex: Cortex, data: Array, fwhm: float, noise: Noise) -> Draw:
    """Return a function that draws a sum of fields, one of each width, with local weights."""
    lag = autocorrelation.telling_lag(fwhm)
    here, there = cortex.edges(lag)
    weights = autocorrelation.level_weights(noise, [(here, there)], cortex.patches(lag, 0)[0])
    shares = weights @ autocorrelation.fit_shares(data, weights, _pairs_by_lag(cortex), WIDTHS)
    shares[:, 0] = np.maximum(shares[:, 0], MIN_WHITE)
    kernels = [sparse.diags_array(np.sqrt(shares[:, 0]))]
    for share, width in zip(shares.T[1:], WIDTHS[1:], strict=True):
        if share.max() >= MIN_SHARE:
            kernels.append(sparse.diags_array(np.sqrt(share)) @ _kernel(cortex, width))
    matrix = sparse.hstack(kernels, "csr", np.float32)
    return lambda rng: matrix @ rng.standard_normal(matrix.shape[1], np.float32)


def _pairs_by_lag(cortex: Cortex) -> Iterator[tuple[Array, Array, Array]]:
    """Yield pairs of points that are about each of LAGS apart, with their distances in steps."""
    rng = np.random.default_rng(0)
    sources = rng.permutation(len(cortex.points))[:N_SOURCES]
    reach = cortex.mesh.distances(cortex.vertices[sources], (LAGS[-1] + 0.5) * cortex.spacing)
    reach = reach.tocsr()[:, cortex.vertices].tocoo()
    steps = reach.data / cortex.spacing
    for lag in LAGS:
        pairs = rng.permutation(np.flatnonzero(np.abs(steps - lag) < 0.5))[:MAX_PAIRS]
        yield sources[reach.row[pairs]], reach.col[pairs], steps[pairs]


def _kernel(cortex: Cortex, fwhm: float) -> sparse.csr_array:
    """Return a matrix (points, seeds) that turns white noise into a smooth field of variance 1.

    A wider kernel has fewer seeds, so every width costs about the same.
    """
    seeds = cortex.seeds(SEED_SIGMAS * fwhm / FWHM_PER_SIGMA)
    kernel = cortex.gaussian(seeds, fwhm * cortex.spacing).T
    lengths = np.sqrt(kernel.power(2).sum(axis=1))
    return sparse.diags_array(1 / np.maximum(lengths, 1e-6)) @ kernel


def effective_size_measure(parts: Sequence[Cortex | Subcortex]) -> Callable[[Array], float]:
    """Return a function that gives n / sum(r³) of a map, where r is the map's autocorrelation.

    The sum is taken in each part. The parts count by their share of the map's variance.
    """
    sums = [(part.points, _sum_of_cubes(part)) for part in parts]

    def effective_size(values: Array) -> float:
        values = standardise(values)
        total = sum(
            np.square(values[points]).sum() * cubes(values[points]) for points, cubes in sums
        )
        return len(values) / max(float(total), 1.0)

    return effective_size


def _sum_of_cubes(part: Cortex | Subcortex) -> Callable[[Array], float]:
    """Return a function that sums the cubed autocorrelation of a map within one part."""
    if isinstance(part, Subcortex):
        return lambda values: len(values) / part.voxels.effective_size_of(values)
    edges = {lag: part.edges(lag) for lag in LAGS}
    samples = {
        lag: pairs[:, :: pairs.shape[1] // MAP_PAIRS + 1].copy()
        for lag, pairs in edges.items()
        if pairs.shape[1] >= MIN_PAIRS
    }
    radii = np.arange(1, LAGS[-1] + 1)

    def sum_of_cubes(values: Array) -> float:
        measured = [np.dot(*standardise(values.take(pairs))) for pairs in samples.values()]
        r = np.interp(radii, [0, *samples], [1, *measured], right=0)
        return max(1 + RING_VERTICES * float(radii @ r**3), 1.0)

    return sum_of_cubes
