"""This module gives the sandwich estimate of an effect's variance, for data and resamples."""

from collections.abc import Callable

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.inference.resampling import (
    Blocks,
    Rearrangement,
    Scheme,
    SignFlips,
    by_columns,
    products,
)


class Sandwich:
    """This is the bias-reduced (CR2) estimator of Bell and McCaffrey (2002). Blocks are clusters.

    An effect's variance is the sum over blocks of (w · residuals)². Here w is a row of
    ``estimators`` (contrasts, rows), corrected for the leverage of the model's orthonormal
    ``basis``. For two groups this gives Welch's t, and for two sessions the paired t.
    """

    def __init__(self, estimators: Array, basis: Array, blocks: Blocks) -> None:
        self.blocks, self._basis = blocks, basis
        self.weights = (blocks.leverage_correction(basis) @ estimators.T).T
        # These say how much each block's weighted residual falls when a basis vector is fitted.
        self._loadings = np.array([blocks.sums(w[:, None] * basis) for w in self.weights])
        self._influence = blocks.sums(np.square(self.weights.T)).T
        self._fitted = np.square(self._loadings).sum(axis=2)

    @property
    def expected(self) -> Array:
        """Return each contrast's mean estimate for independent errors of variance 1."""
        return np.sum(self._influence - self._fitted, axis=1)

    @property
    def degrees_of_freedom(self) -> Array:
        """Return Satterthwaite's degrees of freedom for such errors, for each contrast.

        They are tr(G)² / tr(G²), with G = diag(influence) - loadings loadings'.
        """
        squares = np.vecdot(self._influence, self._influence - 2 * self._fitted)
        squares += np.square(self._loadings.mT @ self._loadings).sum(axis=(1, 2))
        return self.expected**2 / np.maximum(squares, 1e-12)

    @property
    def n_influential(self) -> int:
        """Count the blocks that have a part in some effect."""
        return int(np.count_nonzero(self._influence.max(axis=0) > 1e-12))

    def variance(self, residuals: Array) -> Array:
        """Return the variances (contrasts, measures) for ``residuals`` (rows, measures)."""
        weights = self.weights.astype(residuals.dtype)
        sums = (self.blocks.sums(w[:, None] * residuals) for w in weights)
        return np.array([np.einsum("gm,gm->m", part, part) for part in sums])

    def regressors(self, used: Array) -> Array:
        """Return the rows whose products with the data say what the fit takes from the variance.

        Let f be the fit of the ``used`` basis vectors, r the blocks' weighted sums and L the
        loadings. The variance is |r - L f|² = |r|² - f · (2 L'r - L'L f). These rows give the last
        factor, for one contrast after another.
        """
        basis, rows = self._basis.T[used], []
        for weights, loadings in zip(self.weights, self._loadings[..., used], strict=True):
            by_row = loadings[self.blocks.block_of_row].T * weights
            rows.append(2 * by_row - loadings.T @ loadings @ basis)
        return np.vstack(rows)


class ResampledSandwich:
    """This class computes the variances of the resamples of ``data`` (rows, measures).

    They come from matrix products alone, so the residuals of a resample are never formed.
    """

    def __init__(self, sandwich: Sandwich, data: Array, scheme: Scheme, used: Array) -> None:
        self._data, self._weights = data, sandwich.weights.astype(data.dtype)
        self._regressors = sandwich.regressors(used).astype(data.dtype)
        self._blocks = sandwich.blocks
        # A block's sign does not change its square.
        flips = isinstance(scheme, SignFlips)
        self._squares = by_columns(sandwich.variance, data)[:, None] if flips else None

    def for_batch(self, rearranged: Rearrangement) -> Callable[[Array, Array], Array]:
        """Return the function that gives (contrasts, resamples, measures).

        It takes the indices of some measures, and the fits of the basis to those.
        """
        regressors = rearranged(self._regressors)
        if self._squares is None:
            weights, (first, second) = rearranged(self._weights), self._blocks.row_pairs
            pair_weights = weights[..., first] * weights[..., second]
            pair_weights[..., first != second] *= 2

        def variance(measures: Array, fits: Array) -> Array:
            data = self._data.take(measures, axis=1)
            factors = products(regressors, data).reshape(len(self._weights), *fits.shape)
            fitted = np.einsum("kpm,ckpm->cpm", fits, factors)
            if self._squares is None:
                return products(pair_weights, data[first] * data[second]) - fitted
            return self._squares[..., measures] - fitted

        return variance
