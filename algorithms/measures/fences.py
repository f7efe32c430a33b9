"""This module finds the values of a quality measure that lie far from those of the other runs."""

import numpy as np

from fmrilica.algorithms.arrays import Array

N_DEVIATIONS = 3
MIN_VALUES = 5
_MAD_TO_SD = 1.4826  # for normal data, this turns the median absolute deviation into the SD


def fences(values: Array, least: float, least_share: float = 0) -> tuple[float, float] | None:
    """Return the limits beyond which a value is an outlier, or None if too few values are known.

    The limits lie N_DEVIATIONS robust standard deviations from the median. If nearly all values
    are equal, that would mark trivial differences. So they lie at least ``least`` from the median,
    and at least ``least_share`` of it.

    >>> fences(np.array([200, 200, 200, 199, 120, np.nan]), 0, 0.1)
    (180.0, 220.0)
    """
    known = values[np.isfinite(values)]
    if len(known) < MIN_VALUES:
        return None
    median = float(np.median(known))
    spread = _MAD_TO_SD * float(np.median(np.abs(known - median)))
    reach = max(N_DEVIATIONS * spread, least, least_share * abs(median))
    return median - reach, median + reach
