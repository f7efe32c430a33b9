"""This module finds volumes that would ruin a run: blank volumes, incomplete ones and spikes."""

import numpy as np
from scipy import ndimage

from fmrilica.algorithms.arrays import Array

SOLID_SLICE = 0.25  # Slices below this fraction of the strongest come and go with motion.
LOST = 0.3  # A slice is lost if it falls to this fraction of its usual signal.
MAX_BAD = 0.4  # If a larger fraction of the volumes stands out, they are normal for this run.
SPIKE = 8.0  # The unit is the usual deviation. Smaller spikes become components and are labelled.
NEIGHBOURS = 7  # In a median of this many volumes, up to three spikes in a row stand out.
SAMPLE_VOXELS = 4000
LARGEST_VALUE = 1e15  # float32 can still hold its square. Larger values count as infinite.


def slice_signals(volume: Array) -> Array:
    """Return the sum of absolute values in each slice, along each of the three axes in turn.

    Voxels that hold no usable number are left out.
    """
    magnitude = np.abs(volume)
    if not magnitude.max() < LARGEST_VALUE:
        magnitude[~(magnitude < LARGEST_VALUE)] = 0
    planes = magnitude.sum(axis=2)
    by_axis = [planes.sum(axis=1), planes.sum(axis=0), magnitude.sum(axis=(0, 1))]
    return np.concatenate(by_axis, dtype=float)


def total_signal(frame: Array) -> Array:
    """Return the sum of absolute values of a frame that has no slices, as its only slice."""
    magnitude = np.abs(frame)
    return np.array([magnitude.sum(where=magnitude < LARGEST_VALUE, dtype=float)])


def without_signal(signals: Array, shape: tuple[int, ...]) -> dict[int, str]:
    """Return a dictionary from the index of each bad volume to "blank" or "incomplete".

    ``signals`` has one row per volume, as returned by ``slice_signals``.
    """
    usual = np.median(signals, axis=0)
    by_axis = np.split(usual, np.cumsum(shape)[:-1])
    solid = np.concatenate([slices > SOLID_SLICE * slices.max() for slices in by_axis])
    # Demeaned data has no steady signal. In such data, only an empty slice counts as lost.
    steady = np.median(np.abs(signals - usual), axis=0) < 0.02 * usual
    lost = (signals <= np.where(steady, LOST, 1e-3) * usual)[:, solid]
    bad_volumes = np.flatnonzero(lost.any(axis=1)).tolist()
    found = {index: "blank" if lost[index].all() else "incomplete" for index in bad_volumes}
    return found if len(found) <= MAX_BAD * len(signals) else {}


def spikes(data: Array, good: Array) -> list[int]:
    """Return the indices of the ``good`` volumes that differ greatly from their neighbours in time.

    ``data`` has the shape (volumes, voxels).
    """
    sample = data[:, :: data.shape[1] // SAMPLE_VOXELS + 1][good].astype(float)
    running_median = ndimage.median_filter(sample, (NEIGHBOURS, 1), mode="mirror")
    deviation = np.sqrt(np.mean((sample - running_median) ** 2, axis=1))
    # A smooth signal equals its running median, so the usual step between volumes is a lower bound.
    step = np.median(np.sqrt(np.mean(np.diff(sample, axis=0) ** 2, axis=1))) / np.sqrt(2)
    found = np.flatnonzero(good)[deviation > SPIKE * max(np.median(deviation), step)]
    return found.tolist() if len(found) <= MAX_BAD * len(sample) / 2 else []
