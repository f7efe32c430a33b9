"""This module has two ways to rearrange residuals, so that they show what chance alone gives.

Both work on blocks. A block holds the rows of one subject, or of one family. Rows of one block may
depend on each other, and different blocks are independent.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from fmrilica.algorithms.arrays import Array

NO_VARIANCE = 1e-8  # a share of a variance this small is only rounding
PIECE_VALUES = 2**23  # a larger array is worked on in pieces

# This turns regressors (count, rows) into their rearranged copies (count, resamples, rows).
Rearrangement = Callable[[Array], Array]


class Blocks:
    """Blocks divide the rows into independent sets. A block's rows must follow each other."""

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes
        self.block_of_row = np.repeat(np.arange(len(sizes)), sizes)
        self.position_of_row = np.arange(sizes.sum()) - self.starts[self.block_of_row]

    def __len__(self) -> int:
        return len(self.sizes)

    def sums(self, values: Array) -> Array:
        """Add up ``values`` (rows, ...) within each block."""
        if len(values) == len(self):
            return values
        return np.add.reduceat(values, self.starts)

    @cached_property
    def row_pairs(self) -> tuple[Array, Array]:
        """Return every pair of rows that share a block, each row with itself included."""
        blocks = zip(self.starts, self.sizes, strict=True)
        first, second = np.hstack([start + np.array(np.triu_indices(n)) for start, n in blocks])
        return first, second

    def leverage_correction(self, basis: Array) -> sparse.csr_array:
        """Return the matrix that undoes the shrinking of residuals by a least-squares fit.

        For each block it is (I - H)^(-1/2), where H is that block's part of the hat matrix of the
        orthonormal ``basis`` (Bell and McCaffrey, 2002). What is fitted exactly gets weight 0.
        """
        parts = []
        for rows in np.split(basis, self.starts[1:]):
            left, axes = np.linalg.eigh(np.eye(len(rows)) - rows @ rows.T)
            gains = (left > NO_VARIANCE) / np.sqrt(np.maximum(left, NO_VARIANCE))
            parts.append(axes * gains @ axes.T)
        return sparse.csr_array(sparse.block_diag(parts))


class Permutations:
    """This scheme exchanges whole blocks of equal size (Freedman and Lane, 1983).

    This keeps the shape of the errors' distribution, such as its skew, but not which subjects have
    the larger variance.
    """

    name = "permutations"

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        places = np.column_stack([blocks.sizes[blocks.block_of_row], blocks.position_of_row])
        self._class_of_row = np.unique(places, axis=0, return_inverse=True)[1].ravel()

    def prepared(self, residuals: Array) -> Array:
        """Remove the mean of each set of rows that exchange places, as it would never move."""
        centred = residuals.copy()
        for label in range(self._class_of_row.max() + 1):
            rows = self._class_of_row == label
            centred[rows] -= residuals[rows].mean(axis=0)
        return centred

    def moves(self, regressors: Array) -> Array:
        """Say for each column of ``regressors`` whether a permutation can change it."""
        left = np.square(self.prepared(regressors)).sum(axis=0)
        return left > NO_VARIANCE * np.square(regressors).sum(axis=0)

    def batches(self, count: int, size: int, seed: int) -> Iterator[Rearrangement]:
        """Yield ``count`` random permutations, in batches of ``size``."""
        blocks, rng = self._blocks, np.random.default_rng(seed)
        by_size = np.argsort(blocks.sizes, kind="stable")
        for keys in _uniform_numbers(rng, count, size, len(blocks)):
            partner = np.empty(keys.shape, int)
            partner[:, by_size] = by_size[(keys + blocks.sizes[by_size]).argsort(axis=1)]
            orders = blocks.starts[partner][:, blocks.block_of_row] + blocks.position_of_row
            yield partial(np.take, indices=orders, axis=1)


class SignFlips:
    """This scheme, the wild bootstrap, gives each block a random sign (Cameron and others, 2008).

    Every subject keeps its own variance and the dependence between its rows, but the errors become
    symmetric. ``nuisance`` is an orthonormal basis of the model without the tested effect.
    """

    name = "wild bootstrap"

    def __init__(self, blocks: Blocks, nuisance: Array) -> None:
        self._blocks = blocks
        self._correction = blocks.leverage_correction(nuisance)

    def prepared(self, residuals: Array) -> Array:
        """Correct the residuals for the leverage of the nuisance terms."""
        return self._correction.astype(residuals.dtype) @ residuals

    def batches(self, count: int, size: int, seed: int) -> Iterator[Rearrangement]:
        """Yield ``count`` random sign flips, in batches of ``size``."""
        rng = np.random.default_rng([seed, 1])
        for keys in _uniform_numbers(rng, count, size, len(self._blocks)):
            signs = np.where(keys < 0.5, np.float32(-1), np.float32(1))
            yield partial(_with_signs, signs[:, self._blocks.block_of_row])


Scheme = Permutations | SignFlips


def products(rearranged: Array, data: Array) -> Array:
    """Multiply (count, resamples, rows) by ``data`` (rows, measures), as one matrix product."""
    flat = rearranged.reshape(-1, len(data)) @ data
    return flat.reshape(*rearranged.shape[:2], data.shape[1])


def by_columns(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a function that treats each column on its own, without large temporary arrays.

    One map of 1,000 subjects can take a gigabyte, and so would each step of a formula.
    """
    if values.size <= PIECE_VALUES:
        return function(values)
    width = max(PIECE_VALUES // len(values), 1)
    first = function(values[:, :width])
    result = np.empty((*first.shape[:-1], values.shape[1]), first.dtype)
    result[..., :width] = first
    for start in range(width, values.shape[1], width):
        result[..., start : start + width] = function(values[:, start : start + width])
    return result


def _with_signs(signs: Array, regressors: Array) -> Array:
    return regressors[:, None] * signs


def _uniform_numbers(
    rng: np.random.Generator, count: int, size: int, width: int
) -> Iterator[Array]:
    """Yield ``count`` rows of ``width`` uniform random numbers, in batches.

    The rows do not depend on the ``size`` of a batch. So every measure gets the same resamples, and
    their largest statistics can be compared.
    """
    for start in range(0, count, size):
        yield rng.random((min(size, count - start), width))
