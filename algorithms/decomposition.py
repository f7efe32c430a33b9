"""The result that every method returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import ACTIVE_Z, Array, signs
from fmrilica.algorithms.parallel import thread_map, voxel_chunks
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.preparation.subspace import apply_filters


@dataclass(frozen=True)
class Variability:
    """How the estimates behind bootstrap components differ."""

    quantiles: Array  # (components, quantiles, volumes), in the units of the mixing matrix
    filters: list[Array]  # of each component, (estimates, volumes): they give its estimated maps
    similarity: Array  # between all estimates, in group order
    group_sizes: Array


@dataclass(frozen=True)
class Decomposition:
    """``mixing @ maps`` approximates the conditioned data."""

    mixing: Array  # (volumes, components)
    maps: Array  # (components, voxels), each of mean 0 and variance 1
    metrics: dict[str, Array]  # a value a component
    details: dict[str, Any] = field(default_factory=dict)  # convergence and the like
    variability: Variability | None = None


def unmix(run: Conditioned, filters: Array, focal: bool, n_jobs: int) -> Decomposition:
    """The z-scaled maps that ``filters`` (components, volumes) give, and their time courses."""
    filters = unit_variance(run, filters)
    maps = apply_filters(filters, run.data, n_jobs)
    variances = run.subspace.variances
    explained = (filters @ run.subspace.axes) ** 2 @ variances**2 / variances.sum()
    mixing = time_courses(run.data, maps, focal, n_jobs)
    return Decomposition(mixing, maps, {"variance_explained": explained})


def unit_variance(run: Conditioned, filters: Array) -> Array:
    """Scale ``filters`` so that their maps have variance 1."""
    return filters / np.sqrt((filters @ run.subspace.axes) ** 2 @ run.subspace.variances)[:, None]


def time_courses(data: Array, maps: Array, focal: bool, n_jobs: int = 1) -> Array:
    """(volumes, components): by least squares, or if ``focal``, from each map's active voxels.

    Least squares gives most of its weight to the many voxels where a map is only noise. The focal
    course is the mean of the voxels beyond ACTIVE_Z, weighted by their excess.
    """
    sample = np.abs(maps[:, :: maps.shape[1] // 5000 + 1])
    cut = np.minimum(ACTIVE_Z, 0.95 * np.percentile(sample, 95, axis=1))[:, None]

    def products(chunk: slice) -> tuple[Array, Array]:
        part = maps[:, chunk]
        weights = part - np.clip(part, -cut, cut) if focal else part
        return weights @ data[:, chunk].T, weights @ part.T

    sums, gram = np.zeros((len(maps), len(data))), np.zeros((len(maps), len(maps)))
    for with_data, with_maps in thread_map(products, voxel_chunks(data.shape[1]), n_jobs):
        sums += with_data
        gram += with_maps
    return sums.T / np.diag(gram) if focal else np.linalg.lstsq(gram, sums, rcond=1e-7)[0].T


def heavier_tail(maps: Array) -> Array:
    """+1 for the maps whose heavier tail is the positive one, else -1."""
    return signs(np.array([(row * row) @ row for row in maps]))


def arrange(result: Decomposition, order: Array, flips: Array) -> Decomposition:
    """Multiply the components by ``flips`` and put them in ``order``."""
    maps = result.maps[order]
    maps *= flips[order, None]
    metrics = {name: values[order] for name, values in result.metrics.items()}
    return Decomposition((result.mixing * flips)[:, order], maps, metrics, result.details)


def by_variance(result: Decomposition) -> Array:
    return np.argsort(-result.metrics["variance_explained"], kind="stable")


def reconstruction_error(run: Conditioned, result: Decomposition) -> float:
    """The share of the conditioned data's variance outside the span of the time courses."""
    basis = np.linalg.qr(result.mixing)[0]
    inside = ((basis.T @ run.subspace.axes) ** 2).sum(axis=0)
    return max(0.0, float(1 - inside @ run.subspace.variances / run.subspace.variances.sum()))
