"""Topographic ICA (Hyvärinen, Hoyer and Inki, 2001): neighbours have correlated energies."""

from itertools import combinations

import numpy as np

from fmrilica.algorithms.arrays import Array, correlate, nearest_orthonormal
from fmrilica.algorithms.decomposition import Decomposition
from fmrilica.algorithms.ica.fastica import symmetric
from fmrilica.algorithms.parallel import voxel_chunks
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.solvers import Solution, largest_change, solve_once

EPSILON = 0.5
# At equal weight the pooled energy hardly changes when neighbours mix, so they do mix.
NEIGHBOUR_WEIGHT = 0.25
MIN_STEP = 1e-3


def decompose(run: Conditioned, options: Options) -> Decomposition:
    return solve_once(solve, run, options)


def solve(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    h = neighbourhood(len(start), options.topoica_neighbourhood)
    return topographic(whitened, start, options.tol, options.max_iter, h)


def neighbourhood(n_components: int, shape: str) -> Array:
    """h[i, j] on a ``ring``, or on a ``grid`` that is filled row by row."""
    index = np.arange(n_components)
    if shape == "ring":
        apart = np.abs(index[:, None] - index)
        distance = np.minimum(apart, n_components - apart)
    else:
        places = np.stack(np.divmod(index, int(np.ceil(np.sqrt(n_components)))))
        distance = np.abs(places[:, :, None] - places[:, None]).sum(axis=0)
    return (distance == 0) + NEIGHBOUR_WEIGHT * (distance == 1)


def topographic(samples: Array, start: Array, tol: float, max_iter: int, h: Array) -> Solution:
    """Gradient ascent on the mean of G(h @ energies), with G(u) = -sqrt(EPSILON + u).

    Small steps cannot carry a component to another place in the topography. So the ascent begins
    at FastICA's solution, laid out with correlated energies side by side.
    """
    unmixing = symmetric(samples, start, tol, max_iter).unmixing
    unmixing = unmixing[_lay_out(unmixing, samples, h)]
    value, gradient = _likelihood(unmixing, samples, h)
    step = 4.0
    for n_iter in range(1, max_iter + 1):
        trial = nearest_orthonormal(unmixing + step * gradient)
        trial_value, trial_gradient = _likelihood(trial, samples, h)
        if trial_value > value:
            unmixing, value, gradient, step = trial, trial_value, trial_gradient, step * 1.5
        else:
            step /= 2
        # A step of 10 is about Newton's for a sparse source, so `tol` means what FastICA's does.
        if (
            step < MIN_STEP
            or largest_change(unmixing, nearest_orthonormal(unmixing + 10 * gradient)) < tol
        ):
            return Solution(unmixing, n_iter, True)
    return Solution(unmixing, max_iter, False)


def _likelihood(unmixing: Array, samples: Array, h: Array) -> tuple[float, Array]:
    """The objective, and its gradient along the matrices with orthonormal rows."""
    weights, pool = unmixing.astype(np.float32), h.astype(np.float32)
    value, gradient = 0.0, np.zeros(unmixing.shape)
    for chunk in voxel_chunks(samples.shape[1]):
        sources = weights @ samples[:, chunk]
        root = np.sqrt(EPSILON + pool @ sources**2)
        value -= float(root.sum(dtype=np.float64))
        gradient -= (sources * (pool @ (1 / root))) @ samples[:, chunk].T
    inner = gradient @ unmixing.T
    gradient -= (inner + inner.T) / 2 @ unmixing
    return value / samples.shape[1], gradient / samples.shape[1]


def _lay_out(unmixing: Array, samples: Array, h: Array) -> Array:
    """Swap places and reverse stretches while that raises neighbours' correlation of magnitude."""
    magnitudes = np.abs(unmixing.astype(np.float32) @ samples)
    affinity = correlate(magnitudes, magnitudes).astype(np.float64)
    order, best, improved = np.arange(len(h)), (affinity * h).sum(), True
    while improved:
        improved = False
        for i, j in combinations(range(len(h)), 2):
            swapped, turned = order.copy(), order.copy()
            swapped[[i, j]], turned[i : j + 1] = order[[j, i]], order[i : j + 1][::-1]
            for trial in (swapped, turned):
                value = (affinity[np.ix_(trial, trial)] * h).sum()
                if value > best + 1e-9:
                    order, best, improved = trial, value, True
    return order
