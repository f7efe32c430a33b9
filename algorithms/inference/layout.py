"""This module turns the rows of a design's table into the rows and blocks of its model."""

from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from fmrilica.algorithms.arrays import Array, UnsuitableData, svd, unit_length
from fmrilica.algorithms.inference.resampling import Blocks
from fmrilica.algorithms.inference.variables import SUBJECT, Variable, varies_within_subjects


class Layout:
    """A layout says how the table's rows become observations, and those the model's rows.

    Rows with the same ``unit`` are one observation. Observations are sorted by family, by subject
    and by the variables that change within it.
    """

    def __init__(
        self, table: pd.DataFrame, unit: pd.Series, family: str | None, effect: list[Variable]
    ) -> None:
        subject, cell = _codes(table[SUBJECT]), _codes(unit)
        block = subject if family is None else _family_codes(table, family, subject)
        self.within = any(variable.within for variable in effect)
        keys = [_codes_in_order(variable) for variable in reversed(effect) if variable.within]
        order = np.lexsort([cell, *keys, subject, block])
        self.observations = np.split(order, np.flatnonzero(np.diff(cell[order], prepend=-1)))[1:]
        self.first = np.array([rows[0] for rows in self.observations], int)
        self.subjects = list(table[SUBJECT].to_numpy(object)[self.first])
        self.block_of_observation = block[self.first]
        self._subject_of_row, self._subject_of_observation = subject, subject[self.first]

    @cached_property
    def to_rows(self) -> sparse.csr_array:
        """Return the matrix that turns observations into the rows of the model.

        Within subjects, n observations become n - 1 orthonormal differences. That is the same as
        giving each subject an indicator, but the model does not grow with the study.
        """
        if not self.within:
            return sparse.eye_array(len(self.first), format="csr")
        counts = Counter(self._subject_of_observation).values()
        return sparse.csr_array(sparse.block_diag([-linalg.helmert(count) for count in counts]))

    @cached_property
    def blocks(self) -> Blocks:
        """Return the independent blocks of the model's rows: one per subject or family."""
        used = np.ones(len(self.first), bool)
        if self.within:
            used = np.diff(self._subject_of_observation, prepend=-1) == 0
        return Blocks(np.bincount(self.block_of_observation[used]))

    def rows(self, columns: Array) -> Array:
        """Turn columns of the table into columns of the model."""
        return self.to_rows @ averaged_rows(columns, self.observations)

    def subject_means(self, values: Array) -> Array:
        """Return for each row of the table the mean of ``values`` in its subject."""
        return pd.Series(values).groupby(self._subject_of_row).transform("mean").to_numpy()

    def span(self, columns: Array, beside: Array | None = None) -> Array:
        """Return a basis of what the table's ``columns`` add to a constant, and to ``beside``."""
        rows = self.rows(unit_length(columns.T).T)
        rows = rows if self.within else rows - rows.mean(axis=0)
        if beside is not None and beside.size:
            rows = rows - beside @ np.linalg.lstsq(beside, rows)[0]
        left, singular, _ = svd(rows)
        return left[:, singular > 1e-8]


def averaged_rows(values: Array, observations: list[Array]) -> Array:
    """Return, for each observation, the mean of its rows of ``values``."""
    return np.array([values[rows].mean(axis=0) for rows in observations])


def _codes(labels: pd.Series) -> Array:
    """Number the labels in the order in which they first appear."""
    return pd.factorize(labels.astype(object))[0]


def _codes_in_order(variable: Variable) -> Array:
    columns = variable.columns()
    return columns @ np.arange(1, columns.shape[1] + 1)


def _family_codes(table: pd.DataFrame, family: str, subject: Array) -> Array:
    """Number the family of each row. A subject without a value is a family of one."""
    if varies_within_subjects(table, family):
        raise UnsuitableData(f"'{family}' changes within a subject. Give each subject one family")
    if len(table) and table[family].isna().all():
        raise UnsuitableData(
            f"'{family}' has no value for any subject, so it cannot identify families. Fill it in, "
            "or leave it out"
        )
    known = _codes(table[family].astype(object).groupby(subject).transform("first"))
    return _codes(pd.Series(np.where(known >= 0, known, -1 - subject)))
