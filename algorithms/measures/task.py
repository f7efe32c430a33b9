"""The response that a condition should evoke, and how well time courses follow it."""

import numpy as np
from scipy.special import gammainc

from fmrilica.algorithms.arrays import Array, correlate

UNDERSHOOT = 0.167
RESPONSE_SECONDS = 32.0
IMPULSE_SECONDS = 0.01


def _step_response(seconds: Array) -> Array:
    """The integral of SPM's canonical response. With it, convolution is exact at any timing."""
    seconds = np.clip(seconds, 0, RESPONSE_SECONDS)
    return gammainc(6, seconds) - UNDERSHOOT * gammainc(16, seconds)


def modelled_response(events: Array, times: Array) -> Array:
    """Of [onset, duration] rows. An impulse weighs as much as an event of one second."""
    response = np.zeros(len(times))
    for onset, duration in events:
        length, height = (duration, 1) if duration else (IMPULSE_SECONDS, 1 / IMPULSE_SECONDS)
        since = times - onset
        response += height * (_step_response(since) - _step_response(since - length))
    return response


def filtered_correlation(mixing: Array, regressors: Array, drift: Array) -> Array:
    """(components, regressors): r once the columns of ``drift`` are removed from both.

    It is NaN for a regressor of which nothing is left.
    """
    courses, models = (rows - rows @ drift @ drift.T for rows in (mixing.T, regressors.T))
    left = np.linalg.norm(models, axis=1) > 1e-6 * np.linalg.norm(regressors, axis=0)
    return np.where(left, correlate(courses, models), np.nan)
