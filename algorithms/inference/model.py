"""The linear model of a comparison, and its t statistics under permutations of the subjects."""

import numpy as np

from fmrilica.algorithms.arrays import Array, unit_length

LEAST_RESIDUAL = 1e-6  # of the variance; a perfect fit gets a large t, not an infinite one


class Model:
    """y = X b + Z g + e, with exchangeable errors. Each row c of ``contrasts`` tests c b = 0.

    X is ``tested``. Z is ``covariates`` and a constant. All have a row a subject. A permutation is
    Freedman and Lane's (1983): it shuffles what Z leaves of y, and fits the whole model again.
    """

    def __init__(self, tested: Array, covariates: Array, contrasts: Array) -> None:
        self.n_subjects = len(tested)
        self._nuisance = np.linalg.qr(np.column_stack([np.ones(len(tested)), covariates]))[0]
        own = self.adjusted(tested)
        self._estimators = contrasts @ np.linalg.pinv(own)
        basis = np.linalg.qr(own)[0]
        # No permutation gives residuals a mean, so the constant need not be fitted again.
        self._basis = np.column_stack([basis, self._nuisance[:, 1:]]).T
        self._directions = unit_length(self._estimators) @ basis
        self.degrees_of_freedom = len(tested) - len(self._basis) - 1

    def adjusted(self, values: Array) -> Array:
        """What the covariates and the mean leave of ``values`` (subjects, ...)."""
        nuisance = self._nuisance.astype(np.result_type(values, np.float32))
        values = values - values[0]
        return values - nuisance @ (nuisance.T @ values)

    def effects(self, values: Array) -> Array:
        """(contrasts, measures): c b."""
        return self._estimators @ self.adjusted(values)

    def standardised(self, values: Array) -> Array:
        """What ``t`` takes. A measure that is the same in everyone is 0, and so is its t."""
        residuals = self.adjusted(values)
        varies = np.abs(residuals).max(axis=0) > 1e-5 * np.abs(values - values[0]).max(axis=0)
        return np.ascontiguousarray(unit_length(residuals.T).T * varies)

    def t(self, standardised: Array, orders: Array) -> Array:
        """(permutations, contrasts, measures), for ``orders`` (permutations, subjects)."""
        dtype, n_tested = standardised.dtype, self._directions.shape[1]
        bases = self._basis[:, orders].swapaxes(0, 1).astype(dtype)
        fits = (bases.reshape(-1, self.n_subjects) @ standardised).reshape(*bases.shape[:2], -1)
        residual = 1 - np.einsum("pkm,pkm->pm", fits, fits)
        np.maximum(residual, LEAST_RESIDUAL, out=residual)
        scaled = (self._directions * np.sqrt(self.degrees_of_freedom)).astype(dtype)
        t = np.einsum("ck,pkm->pcm", scaled, fits[:, :n_tested])
        t /= np.sqrt(residual, out=residual)[:, None]
        return t
