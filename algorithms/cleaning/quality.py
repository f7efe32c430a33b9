"""The usual measures of a run's noise, gathered as its volumes go by."""

from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array

CARPET_VOXELS = 240
BATCH_VOLUMES = 16


class Quality:
    """``add`` takes the voxels of each volume in turn. ``drift`` (volumes, terms) is orthonormal
    and spans the mean and what else is too slow to count as variance."""

    def __init__(self, drift: Array, n_voxels: int) -> None:
        self._drift = drift
        self._slow, self._squares = np.zeros((drift.shape[1], n_voxels)), np.zeros(n_voxels)
        self._total = np.zeros(n_voxels)
        self._shown = np.linspace(0, n_voxels - 1, min(CARPET_VOXELS, n_voxels)).astype(int)
        self._carpet: list[Array] = []
        self._waiting: list[Array] = []
        self.dvars: list[float] = []  # the root mean square change since the volume before

    def add(self, voxels: Array) -> None:
        if not self.dvars:
            self._first = self._last = voxels
        change = voxels - self._last
        self.dvars.append(float(np.sqrt(np.mean(change * change))) if self.dvars else np.nan)
        self._last = voxels
        self._carpet.append(voxels[self._shown])
        self._waiting.append(voxels - self._first)
        if len(self._waiting) == BATCH_VOLUMES or len(self.dvars) == len(self._drift):
            self._add_waiting()

    def _add_waiting(self) -> None:
        batch, end = np.array(self._waiting, float), len(self.dvars)
        self._slow += self._drift[end - len(batch) : end].T @ batch
        self._squares += np.einsum("tv,tv->v", batch, batch)
        self._total += batch.sum(axis=0)
        self._waiting = []

    @property
    def variance(self) -> Array:
        left = self._squares - np.einsum("kv,kv->v", self._slow, self._slow)
        return np.maximum(left, 0) / len(self._drift)

    @property
    def temporal_snr(self) -> Array:
        mean, std = self._first + self._total / len(self._drift), np.sqrt(self.variance)
        return np.divide(mean, std, out=np.zeros_like(mean), where=std > 0)

    @property
    def carpet(self) -> Array:
        """(an even sample of the voxels, volumes), without the drift."""
        series = np.array(self._carpet, float)
        return (series - self._drift @ (self._drift.T @ series)).T


def compared(before: Quality, after: Quality) -> dict[str, Any]:
    """Pairs are before and after. Data without a baseline has no temporal SNR."""
    snr = [float(np.median(own.temporal_snr)) for own in (before, after)]
    return {
        "VarianceRemoved": float(1 - after.variance.sum() / before.variance.sum()),
        "MeanDVARS": [float(np.mean(own.dvars[1:])) for own in (before, after)],
        "MedianTemporalSNR": snr if snr[0] > 1 else None,
    }
