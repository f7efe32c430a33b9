"""This module turns a stream of frames into a smoothed matrix, and finds its unusable voxels."""

from collections.abc import Container, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.parallel import stream_map
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.volumes.outliers import LARGEST_VALUE


class Extracted(NamedTuple):
    """This holds a run's data at the points of a domain, as differences from its first volume.

    ``changes`` (volumes, points) are the smoothed differences, and ``first`` is the smoothed first
    volume. In this form, a value that is not finite can count as no change. ``finite`` and
    ``varies`` say for each point whether it is always finite, and whether it ever changes.
    """

    changes: Array
    first: Array
    finite: Array
    varies: Array


def extract(
    frames: Iterator[Array],
    numbers: range,
    skipped: Container[int],
    domain: Domain,
    options: Options,
) -> Extracted:
    """Read and smooth ``frames``, which have these ``numbers``. Skipped ones get rows of zeros."""
    smooth, first = domain.smoother(options.smoothing or 0), next(frames)
    changes = np.empty((len(numbers), domain.n_points), np.float32)
    finite, varies = np.ones(domain.n_points, bool), np.zeros(domain.n_points, bool)

    def smoothed_change(numbered: tuple[int, Array]) -> Array:
        number, frame = numbered
        if number in skipped:
            return np.zeros(domain.n_points, np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            frame -= first
        if not -LARGEST_VALUE < frame.min() <= frame.max() < LARGEST_VALUE:
            bad = ~(np.abs(frame) < LARGEST_VALUE)
            finite[domain.values_in(bad)] = False
            frame[bad] = 0
        varies[domain.values_in(frame) != 0] = True  # thread-safe: flags only ever change one way
        return smooth(frame)

    numbered = zip(numbers, chain([first.copy("K")], frames), strict=True)
    for row, values in enumerate(stream_map(smoothed_change, numbered, options.n_jobs)):
        if not finite.any():
            raise UnsuitableData(
                f"by about volume {numbers[row] + 1}, every voxel of the mask has been NaN or "
                "infinite at least once. Fix or remove the volumes that are NaN"
            )
        changes[row] = values
        options.progress(row + 1, len(changes))
    first[~(np.abs(first) < LARGEST_VALUE)] = 0
    return Extracted(changes, smooth(first), finite, varies)


def varying(frames: Iterator[Array]) -> Array:
    """Return a frame that is True wherever some frame differs from the first one."""
    first = next(frames)
    varies = np.zeros_like(first, bool)
    for frame in frames:
        varies |= frame != first
    return varies


def keep_columns(data: Array, keep: Array) -> Array:
    """Return ``data[:, keep]`` in the memory of ``data``, because a copy may not fit."""
    packed = data.ravel()[: len(data) * keep.sum()].reshape(len(data), -1)
    for source, target in zip(data, packed, strict=True):
        target[:] = source[keep]
    return packed
