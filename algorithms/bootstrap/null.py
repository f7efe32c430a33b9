"""This module measures what the bootstrap finds in pure noise, under the same settings.

The null hypothesis is that the run is a Gaussian field. It has the run's own autocorrelation in
space, which may differ from place to place, and is first-order autoregressive, AR(1), in time. A
*surrogate* is a run of such noise. Independent component analysis (ICA) overfits it: it finds
bumps, and finds the same ones again in other resamples.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fmrilica.algorithms.arrays import Array, negentropy
from fmrilica.algorithms.bootstrap.estimates import draw_estimates, n_principal_components
from fmrilica.algorithms.bootstrap.groups import distinct_groups
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.nulls.fields import Draw, white_noise
from fmrilica.algorithms.parallel import thread_map
from fmrilica.algorithms.preparation.conditioning import Conditioned, condition
from fmrilica.algorithms.preparation.order import noise_autocorrelation
from fmrilica.algorithms.preparation.subspace import apply_filters
from fmrilica.algorithms.settings import Options

RESAMPLES = 10  # per surrogate
# A mask with fewer voxels gives less stable surrogates, so it gets more. They cost little there.
SURROGATE_VOXELS, MAX_SURROGATES = 20_000, 2
MAX_VOLUMES = 300  # a longer surrogate would cost more, and change the result little


@dataclass(frozen=True)
class NoiseLevel:
    """The noise level is the best that any component of the surrogates reached.

    ``run_fraction`` is the largest share of the resamples that found one component.
    ``nongaussianity`` is the largest value in each surrogate, averaged over the surrogates.
    """

    run_fraction: float
    nongaussianity: float
    n_surrogates: int


def nongaussianity(maps: Array, domain: Domain | None, n_jobs: int = 1) -> Array:
    """Return each map's negentropy times its effective number of voxels.

    The factor adjusts for smoothness, because a smooth map has more negentropy by chance.
    """
    count = len if domain is None else domain.effective_size_of
    return np.array(list(thread_map(lambda row: negentropy(row) * count(row), maps, n_jobs)))


def spatial_noise(run: Conditioned) -> Draw:
    """Return a function that draws one volume of noise, with the run's autocorrelation in space.

    Without a domain, the voxels are independent.
    """
    if run.domain is None:
        return white_noise(len(run.noise))
    signal_axes = run.subspace.axes[:, : min(run.order.order, run.subspace.rank // 3)]
    return run.domain.noise_like(run.data, run.fwhm, signal_axes)


def noise_level(run: Conditioned, draw: Draw, options: Options) -> NoiseLevel:
    """Run the bootstrap on surrogates of ``run``, and return the best that it finds in them.

    ``draw`` is the run's ``spatial_noise``.
    """
    count = MAX_SURROGATES if run.data.shape[1] < SURROGATE_VOXELS else 1
    options = replace(options, bootstrap_runs=RESAMPLES, progress=Options.progress)
    fractions, nongaussianities = [], []
    for noise in _surrogates(run, draw, count, options):
        groups = distinct_groups(noise, draw_estimates(noise, options), options)
        filters = np.array([group.filter for group in groups])
        maps = apply_filters(filters, noise.data, options.n_jobs)
        fractions.append(max(len(set(group.resamples)) for group in groups) / RESAMPLES)
        nongaussianities.append(nongaussianity(maps, run.domain, options.n_jobs).max())
    return NoiseLevel(max(fractions), float(np.mean(nongaussianities)), count)


def _surrogates(
    run: Conditioned, draw: Draw, count: int, options: Options
) -> Iterator[Conditioned]:
    """Yield ``count`` conditioned runs of noise."""
    rho = noise_autocorrelation(run.subspace)
    n_volumes = min(run.subspace.rank, max(MAX_VOLUMES, 2 * n_principal_components(run, options)))
    rng = np.random.default_rng([options.random_seed, 1])
    for _ in range(count):
        data = np.empty((max(n_volumes + 1, 3), run.data.shape[1]), np.float32)
        fields = thread_map(draw, rng.spawn(len(data)), options.n_jobs)
        data[0] = next(fields)
        for field, (previous, row) in zip(fields, pairwise(data), strict=True):
            row[:] = float(rho) * previous + (1 - float(rho) ** 2) ** 0.5 * field
        noise = condition(data, run.n_components, n_jobs=options.n_jobs)
        yield replace(noise, domain=run.domain, fwhm=run.fwhm)
