"""FastICA (Hyvärinen, 1999) in float32, on whitened samples of shape (dims, samples)."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from fmrilica.algorithms.arrays import Array, nearest_orthonormal, unit_length
from fmrilica.algorithms.decomposition import Decomposition, by_variance
from fmrilica.algorithms.ica.moments import Moments, moments_for
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.solvers import Solution, largest_change, solve_once

MOMENTUM = 0.5


def decompose(run: Conditioned, options: Options) -> Decomposition:
    return by_variance(solve_once(solve, run, options))


def solve(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    iterate = {"symmetric": symmetric, "deflation": deflation}[options.fastica_mode]
    return iterate(whitened, start, options.tol, options.max_iter, options.fastica_contrast)


def solve_quickly(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    """For the bootstrap: by the accelerated iteration, in the one variant that has it."""
    if (options.fastica_mode, options.fastica_contrast) == ("symmetric", "tanh"):
        return accelerated(whitened, start, options.tol, options.max_iter)
    return solve(whitened, courses, start, options)


def _iterate(
    moments: Moments, start: Array, constrain: Callable[[Array], Array], tol: float, max_iter: int
) -> Solution:
    unmixing = constrain(start)
    for n_iter in range(1, max_iter + 1):
        products, slopes = moments(unmixing)
        previous, unmixing = unmixing, constrain(products - slopes[:, None] * unmixing)
        if largest_change(previous, unmixing) < tol:
            return Solution(unmixing, n_iter, True)
    return Solution(unmixing, max_iter, False)


def symmetric(
    samples: Array, start: Array, tol: float, max_iter: int, contrast: str = "tanh"
) -> Solution:
    """All rows of ``start`` at once. There may be fewer of them than dimensions."""
    moments = moments_for(samples, len(start), contrast)
    return _iterate(moments, start, nearest_orthonormal, tol, max_iter)


def accelerated(samples: Array, start: Array, tol: float, max_iter: int) -> Solution:
    """Symmetric tanh FastICA that meets the same test of convergence with less work.

    Most iterations go to a few weak components that drift slowly. So rows that have come to rest
    keep their last update, and steps that continue the previous one are lengthened.
    """
    moments = moments_for(samples, len(start))
    unmixing = stepped = before = nearest_orthonormal(start)
    targets, evaluated = np.zeros((2, *start.shape))
    for n_iter in range(1, max_iter + 1):
        stale = np.flatnonzero(np.vecdot(evaluated, unmixing) < 1 - tol)
        stale = stale if len(stale) else np.arange(len(start))
        rows = evaluated[stale] = unmixing[stale]
        products, slopes = moments(rows)
        update = products - slopes[:, None] * rows
        targets[stale] = update * np.copysign(1, np.vecdot(update, rows))[:, None]
        previous, stepped = stepped, _decorrelate(targets)
        if largest_change(unmixing, stepped) < tol:
            if len(stale) == len(start):
                return Solution(stepped, n_iter, True)
            evaluated.fill(0)  # only a step of all rows may declare convergence
        elif np.vdot(stepped - unmixing, unmixing - before) > 0:
            before, unmixing = (
                unmixing,
                _reorthonormalise(stepped + MOMENTUM * (stepped - previous)),
            )
            continue
        before, unmixing = unmixing, stepped
    return Solution(stepped, max_iter, False)


def _decorrelate(rows: Array) -> Array:
    """``nearest_orthonormal`` in a third of the time, where the rows are clearly independent."""
    values, vectors, _ = lapack.dsyev(rows @ rows.T)
    if values[0] <= 1e-10 * values[-1]:
        return nearest_orthonormal(rows)
    return (vectors / np.sqrt(values)) @ (vectors.T @ rows)


def _reorthonormalise(rows: Array) -> Array:
    """Orthonormalise rows that nearly are so, by two Newton steps."""
    for _ in range(2):
        rows = 1.5 * rows - 0.5 * (rows @ rows.T) @ rows
    return rows


def deflation(
    samples: Array, start: Array, tol: float, max_iter: int, contrast: str = "tanh"
) -> Solution:
    """One row after another, each kept orthogonal to those before it."""
    moments = moments_for(samples, 1, contrast)
    found, steps = start[:0], []
    for row in start:
        constrain = partial(_orthogonal_to, found)
        steps.append(_iterate(moments, row[None], constrain, tol, max_iter))
        found = np.vstack([found, steps[-1].unmixing])
    return Solution(found, max(s.n_iter for s in steps), all(s.converged for s in steps))


def _orthogonal_to(found: Array, row: Array) -> Array:
    return unit_length(row - row @ found.T @ found)
