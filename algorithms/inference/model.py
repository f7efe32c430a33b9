"""This module fits the linear model of a comparison, and gives t for the data and its resamples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmrilica.algorithms.arrays import Array, unit_length
from fmrilica.algorithms.inference.resampling import (
    Blocks,
    Permutations,
    Rearrangement,
    Scheme,
    SignFlips,
    by_columns,
    products,
)
from fmrilica.algorithms.inference.sandwich import ResampledSandwich, Sandwich

MIN_RESIDUAL = 1e-6  # as a share of the variance, so that a perfect fit gets a finite t
CHUNK_VALUES = 400_000  # the intermediate results of one step should fit the processor's cache
# Permuting needs the product of each pair of rows in a block, which is too much for huge blocks.
MAX_PAIRS_PER_ROW = 16

# For one batch, this returns the indices of some measures and t (contrasts, resamples, measures).
ResampledT = Callable[[Rearrangement], tuple[Array, Array]]


class Fit(NamedTuple):
    """This is the result of a fit. Each field has the shape (contrasts, measures).

    The p values refer to ``tested_t``, which is ``t``, or the pooled t if that is nearer to 0.
    """

    effect: Array
    standard_error: Array
    t: Array
    tested_t: Array


class Model:
    """The least-squares model is y = X b + Z g + e. Each row c of ``contrasts`` tests c b = 0.

    X is ``tested`` and Z is ``nuisance``. ``to_rows`` turns one value per observation into the
    rows of y, X and Z. A resample rearranges what Z leaves of y, and fits the whole model again.

    Without ``blocks``, the test is Student's t with permutations, which assumes independent rows
    of one variance. With them it is robust: each block may have its own variance and dependent
    rows. Three things keep the robust test valid in small samples:

    - Sign flips fail on skewed errors, and permutations fail on unequal variances. So both are
      among the ``schemes``, unless no permutation changes the effect.
    - A small group of skewed values often has a tiny variance by chance. So the tested statistic
      never uses a variance below the pooled one.
    - No p value is below ``smallest_p``, the share of sign flips that repeat the data.
    """

    def __init__(
        self,
        tested: Array,
        nuisance: Array,
        contrasts: Array,
        to_rows: sparse.csr_array,
        blocks: Blocks | None = None,
    ) -> None:
        self._to_rows, self.n_observations = to_rows, to_rows.shape[1]
        self._nuisance = np.linalg.qr(nuisance)[0]
        adjusted = tested - self._nuisance @ (self._nuisance.T @ tested)
        self._estimators = contrasts @ np.linalg.pinv(adjusted)
        tested_basis = np.linalg.qr(adjusted)[0]
        self._basis = np.column_stack([tested_basis, self._nuisance])
        self.degrees_of_freedom = dof = len(tested) - self._basis.shape[1]
        # At this length, an estimator's pooled variance is the residuals' sum of squares.
        scaled = unit_length(self._estimators) * np.sqrt(dof)
        self._directions = scaled @ tested_basis
        self._variance_per_square = np.square(self._estimators).sum(axis=1)[:, None] / dof
        sandwich = None if blocks is None else Sandwich(scaled, self._basis, blocks)
        self._sandwich = sandwich
        self.schemes = _schemes(tested, self._nuisance, blocks)
        self.effective_dof = sandwich.degrees_of_freedom if sandwich else np.full(len(scaled), dof)
        self.smallest_p = 2.0 ** (1 - sandwich.n_influential) if sandwich else 0.0
        # If the fit is exact where an estimator has weight, no residual shows that variance.
        self.has_variance = not sandwich or bool(sandwich.expected.min() > 0.999 * dof)

    def null_residuals(self, values: Array) -> Array:
        """Return what the nuisance terms leave of ``values`` (observations, measures).

        A measure that they explain completely, such as a constant one, becomes exactly 0.
        """
        dtype = np.result_type(values, np.float32)
        changes = values - values[0]  # the model ignores a constant, which would swamp float32
        rows, nuisance = self._to_rows.astype(dtype) @ changes, self._nuisance.astype(dtype)
        rows -= nuisance @ (nuisance.T @ rows)
        rows *= np.abs(rows).max(axis=0) > 1e-5 * np.abs(changes).max(axis=0)
        return rows

    def fit(self, null_residuals: Array) -> Fit:
        """Estimate the contrasts and their t statistics from the result of ``null_residuals``."""
        y, basis = null_residuals, self._basis.astype(null_residuals.dtype)
        effect = self._estimators.astype(y.dtype) @ y
        residuals = y - basis @ (basis.T @ y)
        smallest = np.maximum(MIN_RESIDUAL * np.einsum("rm,rm->m", y, y, dtype=float), 1e-200)
        squares = pooled = np.maximum(np.einsum("rm,rm->m", residuals, residuals), smallest)
        if self._sandwich:
            squares = np.maximum(self._sandwich.variance(residuals), smallest)
        error = np.sqrt(self._variance_per_square * squares)
        larger = np.sqrt(self._variance_per_square * np.maximum(squares, pooled))
        return Fit(effect, error, effect / error, effect / larger)

    def fits_exactly(self, values: Array) -> Array:
        """Say for each measure whether the tested effect explains all that the nuisance leaves."""
        y = self.null_residuals(values)
        residual = np.square(y - self._basis @ (self._basis.T @ y)).sum(axis=0)
        return residual < MIN_RESIDUAL * np.square(y).sum(axis=0)

    def resampled_t(self, null_residuals: Array, scheme: Scheme, floor: float = 0) -> ResampledT:
        """Prepare the residuals once, and return the function that gives ``tested_t`` of resamples.

        That function leaves out measures in which no |t| of the batch can reach ``floor``.
        """
        data = by_columns(lambda part: unit_length(scheme.prepared(part).T).T, null_residuals)
        data = np.ascontiguousarray(data)
        n_tested, used = self._directions.shape[1], np.ones(self._basis.shape[1], bool)
        if isinstance(scheme, Permutations):  # the fit of a regressor that never moves stays 0
            used[n_tested:] = scheme.moves(self._nuisance)
        basis = self._basis.T[used].astype(data.dtype)
        directions = self._directions.astype(data.dtype)
        sandwich = self._sandwich and ResampledSandwich(self._sandwich, data, scheme, used)

        def t_of_batch(rearranged: Rearrangement) -> tuple[Array, Array]:
            bases = rearranged(basis)
            measures = self._reaching(floor, bases, data) if floor else np.arange(data.shape[1])
            sandwich_of = sandwich.for_batch(rearranged) if sandwich else None
            t = np.empty((len(directions), bases.shape[1], len(measures)), data.dtype)
            for chunk in _chunks(len(measures), len(t) * bases[..., 0].size):
                fits = products(bases, data.take(measures[chunk], axis=1))
                variance = np.maximum(1 - np.einsum("kpm,kpm->pm", fits, fits), MIN_RESIDUAL)
                if sandwich_of:
                    variance = np.maximum(variance, sandwich_of(measures[chunk], fits))
                t[..., chunk] = np.tensordot(directions, fits[:n_tested], 1) / np.sqrt(variance)
            return measures, t

        return t_of_batch

    def _reaching(self, floor: float, bases: Array, data: Array) -> Array:
        """Return the measures in which some resample's |t| may reach ``floor``.

        With f the fits, no t² exceeds dof |f of the tested columns|² / (1 - |f|²). So only one
        weighted sum of squares is needed, which is much quicker than the sandwich.
        """
        weights = np.ones((len(bases), 1, 1), data.dtype)
        weights[: self._directions.shape[1]] += self.degrees_of_freedom / floor**2
        scaled, largest = bases * np.sqrt(weights), []
        for chunk in _chunks(data.shape[1], bases[..., 0].size):
            fits = products(scaled, data[:, chunk])
            largest.append(np.einsum("kpm,kpm->pm", fits, fits).max(axis=0))
        return np.flatnonzero(np.concatenate(largest) > 0.999)


def _chunks(n_measures: int, values_per_measure: int) -> list[slice]:
    width = max(CHUNK_VALUES // values_per_measure, 64)
    return [slice(start, start + width) for start in range(0, n_measures, width)]


def _schemes(tested: Array, nuisance: Array, blocks: Blocks | None) -> list[Scheme]:
    """Return the ways of resampling that suit the model."""
    if blocks is None:
        return [Permutations(Blocks(np.ones(len(tested), int)))]
    flips, permutations = SignFlips(blocks, nuisance), Permutations(blocks)
    n_pairs = blocks.sizes @ (blocks.sizes + 1) / 2
    if n_pairs <= MAX_PAIRS_PER_ROW * len(tested) and permutations.moves(tested).any():
        return [flips, permutations]
    return [flips]
