"""The response that a condition should evoke, and how well time courses follow it."""

import numpy as np
from scipy.special import gammainc

from fmrilica.algorithms.arrays import Array, correlate, unit_length
from fmrilica.algorithms.parallel import voxel_chunks
from fmrilica.algorithms.preparation.conditioning import Conditioned

UNDERSHOOT = 0.167
RESPONSE_SECONDS = 32.0
IMPULSE_SECONDS = 0.01
LAG_STEP = 0.5  # seconds
LARGEST_LAG, LARGEST_LAG_VOLUMES = 8.0, 2  # whichever is longer
TOP_SHARE = 0.01  # of the voxels, where Graña and others cut their maps


def _step_response(seconds: Array) -> Array:
    """The integral of SPM's canonical response. With it, convolution is exact at any timing."""
    seconds = np.clip(seconds, 0, RESPONSE_SECONDS)
    return gammainc(6, seconds) - UNDERSHOOT * gammainc(16, seconds)


def modelled_response(events: Array, times: Array) -> Array:
    """Of rows of onset, duration and perhaps height. An impulse weighs as much as one second."""
    onsets, durations, *heights = np.transpose(events)
    weights = heights[0] if heights else 1
    lengths = np.where(durations > 0, durations, IMPULSE_SECONDS)
    since = times[:, None] - onsets
    near = (since > 0) & (since < lengths + RESPONSE_SECONDS)  # the rest, nearly all, add nothing
    volume, event = np.nonzero(near)
    each = _step_response(since[near]) - _step_response(since[near] - lengths[event])
    return np.bincount(
        volume, each * (weights / np.where(durations > 0, 1, lengths))[event], len(times)
    )


def filtered_correlation(mixing: Array, regressors: Array, nuisance: Array) -> Array:
    """(components, regressors): r once the columns of ``nuisance`` are removed from both.

    It is NaN for a regressor of which nothing is left.
    """
    courses, models = (rows - rows @ nuisance @ nuisance.T for rows in (mixing.T, regressors.T))
    left = np.linalg.norm(models, axis=1) > 1e-6 * np.linalg.norm(regressors, axis=0)
    return np.where(left, correlate(courses, models), np.nan)


def best_lags(mixing: Array, events: Array, times: Array, nuisance: Array) -> tuple[Array, Array]:
    """For each component, the seconds to add to the onsets for the best fit, and |r| there."""
    largest = max(LARGEST_LAG, LARGEST_LAG_VOLUMES * (times[1] - times[0])) // LAG_STEP
    lags = LAG_STEP * np.arange(-largest, largest + 1)
    responses = np.column_stack([modelled_response(events, times - lag) for lag in lags])
    r = np.nan_to_num(np.abs(filtered_correlation(mixing, responses, nuisance)))
    return lags[r.argmax(axis=1)], r.max(axis=1)


def glm_maps(run: Conditioned, responses: Array, nuisance: Array) -> Array:
    """(conditions, voxels): t by ordinary least squares, of each response beside the nuisance."""
    models = unit_length(responses.T - responses.T @ nuisance @ nuisance.T).astype(np.float32)
    voxels = (run.data[:, part].T + run.mean_course for part in voxel_chunks(run.data.shape[1]))
    r = np.hstack([models @ unit_length(series).T for series in voxels])
    n_free = max(len(responses) - nuisance.shape[1] - 1, 1)
    return r * np.sqrt(n_free / np.maximum(1 - r * r, 1e-6))


def top_voxels(values: Array) -> Array:
    return values > np.quantile(values, 1 - TOP_SHARE)


def dice(first: Array, second: Array) -> float:
    return float(2 * (first & second).sum() / max(first.sum() + second.sum(), 1))
