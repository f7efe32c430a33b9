"""The solvers that turn whitened voxels into independent maps, under one signature."""

from collections.abc import Callable

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.ica import fastica, topoica
from fmrilica.algorithms.ica.fastica import Solution
from fmrilica.algorithms.ica.infomax import infomax
from fmrilica.algorithms.lattice import lica
from fmrilica.algorithms.settings import Options

# Whitened samples (dims, voxels), the time courses of those dims (volumes, dims), and a random
# start (components, dims).
Solver = Callable[[Array, Array, Array, Options], Solution]


def _fastica(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    solve = {"symmetric": fastica.symmetric, "deflation": fastica.deflation}[options.fastica_mode]
    return solve(whitened, start, options.tol, options.max_iter, options.fastica_contrast)


def _infomax(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    return infomax(whitened, start, options.tol, options.max_iter)


def _topoica(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    h = topoica.neighbourhood(len(start), options.topoica_neighbourhood)
    return topoica.topographic(whitened, start, options.tol, options.max_iter, h)


def _lica(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    endmembers = lica.robust_endmembers(whitened, courses, len(start))
    return lica.refine(whitened, endmembers.voxels, options.tol, options.max_iter)


def principal(whitened: Array, courses: Array, start: Array, options: Options) -> Solution:
    """PCA leaves the whitened dimensions as they are."""
    return Solution(np.eye(*start.shape), 0, True)


SOLVERS: dict[str, Solver] = {
    "fastica": _fastica,
    "infomax": _infomax,
    "topoica": _topoica,
    "lica": _lica,
}
