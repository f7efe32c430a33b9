"""Which components two methods agree on."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from fmrilica.algorithms.arrays import Array, correlate

AGREEMENT_R = 0.7


def pair_maps(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The best one-to-one pairing: rows of ``first``, rows of ``second``, and their r."""
    r = np.clip(correlate(first, second), -1, 1)  # float32 can overshoot
    rows, columns = linear_sum_assignment(np.abs(r), maximize=True)
    return rows, columns, r[rows, columns]
