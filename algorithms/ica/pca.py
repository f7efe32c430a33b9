"""PCA, the baseline of Otto and others: the whitened dimensions, left as they are."""

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.decomposition import Decomposition, by_variance
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.solvers import Solution, solve_once


def decompose(run: Conditioned, options: Options) -> Decomposition:
    return by_variance(solve_once(solve, run, options))


def solve(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    return Solution(np.eye(*start.shape), 0, True)
