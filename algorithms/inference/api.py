"""This module offers ``compare_groups``, the command's statistical test, for any measures."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.inference.columns import read_column
from fmrilica.algorithms.inference.design import Design, build_design
from fmrilica.algorithms.inference.permutation import permutation_test, value_table
from fmrilica.algorithms.inference.variables import SESSION, SUBJECT
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import SETTINGS, Options, Settings, seed_from
from fmrilica.algorithms.wording import counted


def compare_groups(
    values: Any,
    design: pd.DataFrame,
    effect: str,
    covariates: Sequence[str] = (),
    family: str | None = None,
    n_permutations: int = Settings.permutations,
    random_state: Any = Settings.random_seed,
    *,
    variance: str = Settings.variance,
) -> pd.DataFrame:
    """Test the effect of a group, a score, a session or an interaction on many measures.

    The test assumes neither equal variances nor independent rows. It fits a linear model by least
    squares, and estimates standard errors with a sandwich estimator that treats each subject or
    family as one cluster. Each p value is the larger of those from a wild bootstrap and from
    permutations. If the t statistic with the pooled variance is closer to 0 than the one with the
    sandwich estimator, the pooled one is tested.

    Parameters
    ----------
    values : array-like of shape (n_observations, n_measures)
        The measures to test, such as the amplitudes of networks. They must be finite.
    design : pandas.DataFrame
        One row per observation, in the order of `values`. It needs a column ``participant_id``,
        in which a repeated id means repeated measures. Text, categorical columns and numbers with
        only two values are treated as groups. Other numbers are fitted as a slope, and so are
        dates, in days. Rows with a missing value (NaN) are left out, with a warning. A number that
        looks like a code for a missing value, such as -9999, is used as it is, with a warning.
    effect : str
        The column to test, or an interaction of columns such as ``"group:session"``. If it changes
        within subjects, each subject is compared with itself. Otherwise each subject's rows are
        averaged first.
    covariates : sequence of str, default=()
        The columns to adjust for.
    family : str or None, default=None
        A column in which relatives have the same value. Relatives are not treated as independent.
    n_permutations : int, default=5000
        The number of permutations, and also the number of wild bootstrap resamples. It must be
        from 19 to 1,000,000.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of the resamples. With None they differ from call to call.
    variance : {"robust", "pooled"}, default="robust"
        With "pooled", the test is Student's t with permutations. That is valid only for
        independent subjects who all have the same variance.

    Returns
    -------
    pandas.DataFrame
        One row per contrast and measure, with these columns:

        - ``measure``: the index of the column of `values`.
        - ``contrast``: what was tested, such as "patient minus control".
        - ``effect`` and ``t``: the estimate, in the units of `values`, and its t statistic.
        - ``p_uncorrected``: the two-sided p value of this test alone.
        - ``p_fdr``: the same, adjusted for the false discovery rate (FDR) over all rows.
        - ``p_corrected``: the p value that controls the family-wise error (FWE) over all rows.
        - ``ci_low`` and ``ci_high``: the 95% confidence interval of this effect alone.

    References
    ----------
    Guillaume B, Hua X, Thompson PM, Waldorp L, Nichols TE (2014). Fast and accurate modelling of
    longitudinal and repeated measures neuroimaging data. NeuroImage 94, 287-302.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from fmrilica import compare_groups
    >>> design = pd.DataFrame(
    ...     {"participant_id": np.repeat(range(12), 2), "session": ["pre", "post"] * 12}
    ... )
    >>> values = np.random.default_rng(0).standard_normal((24, 3))
    >>> values[1::2, 2] += 3
    >>> tests = compare_groups(values, design, "session")
    >>> tests.query("p_corrected <= 0.05")[["measure", "contrast"]].to_numpy().tolist()
    [[2, 'post minus pre']]
    """
    SETTINGS["permutations"].check("n_permutations", n_permutations)
    SETTINGS["variance"].check("variance", variance)
    table = _checked_table(design).copy()
    data = _checked_values(values, len(table))
    if not isinstance(effect, str):
        raise ValueError(f"effect must be text, such as 'group' or 'group:session', not {effect!r}")
    names = [effect] if effect in table else [name.strip() for name in effect.split(":")]
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    _require_columns(table, [*names, *covariates], family)
    for name in dict.fromkeys([*names, *covariates]):
        table[name], messages = read_column(table[name])
        for message in messages:
            warnings.warn(message, stacklevel=2)
    built_design = build_design(table, names, covariates, family, variance)
    for message in _design_warnings(built_design, len(table), family):
        warnings.warn(message, stacklevel=2)
    if isinstance(random_state, np.random.RandomState):  # draw its seed as from a Generator
        random_state = np.random.default_rng(random_state)
    options = Options(permutations=n_permutations, random_seed=seed_from(random_state))
    with serial_blas():
        result = permutation_test(built_design.model, built_design.averaged(data), options)
    tests = value_table(built_design.model, result)
    return tests.assign(contrast=[built_design.contrasts[index] for index in tests["contrast"]])


def _checked_table(design: Any) -> pd.DataFrame:
    """Check the design table, and return it with "session_id" also available as "session"."""
    if not isinstance(design, pd.DataFrame) or SUBJECT not in design:
        raise ValueError(f"design must be a pandas DataFrame with a column '{SUBJECT}'")
    if design[SUBJECT].isna().any():
        raise ValueError(
            f"design has a row with no value in '{SUBJECT}'. Give the subject of every row"
        )
    if SESSION not in design and "session_id" in design:
        return design.assign(**{SESSION: design["session_id"]})
    return design


def _checked_values(values: Any, n_rows: int) -> np.ndarray:
    """Check the measures, and return them as a matrix with one row per observation."""
    data = np.asarray(values, float)
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim != 2 or len(data) != n_rows or not data.size:
        raise ValueError(
            "values must have shape (n_observations, n_measures), with one row for each of the "
            f"{n_rows} rows of design, but its shape is {data.shape}"
        )
    if not np.isfinite(data).all():
        row, column = np.argwhere(~np.isfinite(data))[0]
        raise ValueError(
            f"values must be finite, but row {row} of column {column} is {data[row, column]}. "
            "Leave out that row or that column"
        )
    return data


def _require_columns(table: pd.DataFrame, names: list[str], family: str | None) -> None:
    """Raise a ValueError if a column is missing, or if a variable has an infinite value."""
    for name in [*names, *([family] if family else [])]:
        if name not in table:
            known = ", ".join(map(str, table.columns))
            raise ValueError(f"design has no column '{name}'. Its columns are: {known}")
    for name in names:
        if pd.api.types.is_float_dtype(table[name]) and np.isinf(table[name]).any():
            raise ValueError(f"design has an infinite value in '{name}'. Replace it by NaN")


def _design_warnings(design: Design, n_rows: int, family: str | None) -> list[str]:
    """Return warnings about a small sample, missed sessions and rows that were left out."""
    messages = [design.size_warning(bool(family))]
    if design.uneven_sessions:
        messages.append(
            "Some subjects missed a session, so a change between sessions could be mistaken for "
            f"this effect. Add '{SESSION}' to the covariates."
        )
    if n_unused := n_rows - sum(map(len, design.observations)):
        messages.append(
            f"{counted(n_unused, 'row of design was', 'rows of design were')} left out, because a "
            "value is missing or because the effect is tested within subjects and does not change "
            "in that subject."
        )
    return [message for message in messages if message]
