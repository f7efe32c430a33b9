"""This module estimates a run's temporal signal-to-noise ratio (SNR) from a sample of voxels."""

from collections.abc import Iterator

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.volumes.outliers import LARGEST_VALUE

SAMPLED_POINTS = 4000


class SignalSample:
    """This class keeps the unsmoothed values of evenly spread points, while a run is being read."""

    def __init__(self, domain: Domain) -> None:
        count = min(SAMPLED_POINTS, domain.n_points)
        self._places = domain.storage_index[np.linspace(0, domain.n_points - 1, count).astype(int)]
        self._rows: list[Array] = []

    def taken_from(self, frames: Iterator[Array]) -> Iterator[Array]:
        """Yield the frames unchanged, and keep the sampled values of each."""
        for frame in frames:
            self._rows.append(frame.ravel("F")[self._places])
            yield frame

    def temporal_snr(self, drift: Array, is_bad: Array) -> float | None:
        """Return the median over the points of the mean divided by the standard deviation (SD).

        The SD is taken without the ``drift``, an orthonormal basis (volumes, terms) that also has
        a regressor for each volume that ``is_bad``. Data without a baseline gives None.
        """
        series = np.array(self._rows, float)
        series[is_bad] = series[np.argmin(is_bad)]
        series = series[:, (np.abs(series) < LARGEST_VALUE).all(axis=0)]
        series = series[:, np.ptp(series, axis=0) > 0]
        residual = series - drift @ (drift.T @ series)
        std = np.sqrt(np.square(residual).sum(axis=0) / np.count_nonzero(~is_bad))
        ratios = series[~is_bad].mean(axis=0)[std > 0] / std[std > 0]
        median = float(np.median(ratios)) if len(ratios) else 0.0
        return float(f"{median:.4g}") if median > 1 else None
