"""Symmetric tanh FastICA for the bootstrap: the same test of convergence, with less work.

Most iterations go to a few weak components that drift slowly. So rows at rest keep their last
update, and steps have momentum.
"""

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.ica.moments import moments_for, orthonormaliser_for
from fmrilica.algorithms.solvers import Solution

PLAIN_STEPS = 5  # from a random start the rows turn too far for momentum
MOMENTUM = 0.7  # the share of the last move that is repeated, while steps go the same way
BRAKING = 0.6  # the share of a step that is taken when it turns back
AT_REST = 2  # times the tolerance


def accelerated(samples: Array, start: Array, tol: float, max_iter: int) -> Solution:
    """``start`` has orthonormal rows."""
    targets = _Targets(samples, start.shape, AT_REST * tol)
    orthonormal = orthonormaliser_for(start.shape)
    unmixing = before = stepped = start.astype(np.float32)
    for n_iter in range(1, max_iter + 1):
        is_whole = targets.update(unmixing)
        stepped = orthonormal(targets.rows)
        step = stepped - unmixing
        settled = np.vecdot(step, step).max() < 2 * tol  # that is 1 - cos, but keeps its digits
        if settled and is_whole:
            return Solution(stepped.astype(float), n_iter, True)
        if settled or n_iter <= PLAIN_STEPS:
            targets.forget()  # only a step of all rows may declare convergence
            before = unmixing = stepped
            continue
        move = unmixing - before
        onward = np.vdot(step, move) > 0
        following = stepped + MOMENTUM * move if onward else unmixing + BRAKING * step
        before, unmixing = unmixing, orthonormal(following)
    return Solution(stepped.astype(float), max_iter, False)


class _Targets:
    """``rows`` is FastICA's E[g(Wz) zᵀ] - E[g'(Wz)] W, each with the sign of its row of W."""

    def __init__(self, samples: Array, shape: tuple[int, ...], at_rest: float) -> None:
        self._moments, self._at_rest = moments_for(samples, shape[0]), at_rest
        self.rows, self._evaluated_at = np.zeros((2, *shape), np.float32)

    def update(self, unmixing: Array) -> bool:
        """Of the rows that have moved, or else of all. Returns whether it was all."""
        moved = unmixing - self._evaluated_at
        (stale,) = (np.vecdot(moved, moved) > 2 * self._at_rest).nonzero()
        which = stale if 0 < len(stale) < len(unmixing) else slice(None)
        rows = self._evaluated_at[which] = unmixing[which]
        products, slopes = self._moments(rows)
        products -= slopes[:, None] * rows
        self.rows[which] = products * np.copysign(1, np.vecdot(products, rows))[:, None]
        return len(rows) == len(unmixing)

    def forget(self) -> None:
        self._evaluated_at.fill(np.inf)
