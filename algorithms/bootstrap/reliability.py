"""This module measures how consistent a group of estimates is, and if noise could explain it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from fmrilica.algorithms.arrays import ACTIVE_Z, Array
from fmrilica.algorithms.bootstrap.null import NoiseLevel

# A component that replicates in the other half of a real run is seldom found in fewer resamples.
MIN_RESAMPLE_FRACTION = 0.3
# The best non-Gaussianity of one surrogate varies by chance. In smooth noise, of one width or of
# several, the run's own best stayed below this multiple of it, plus this constant.
MARGIN_FACTOR, MARGIN_ADDED = 1.3, 35.0
# Noise is assumed to recur in this share of the resamples that its surrogate missed, too. A
# component must recur so often that noise would do so with at most this probability.
RECURRENCE_MARGIN, RECURRENCE_P = 0.4, 1e-3


@dataclass(frozen=True)
class Evidence:
    """This holds what decides whether each component is reliable.

    A component was found in ``n_found`` of the ``n_resamples``. It is not ``eligible`` if it has
    only one estimate, or if it repeats other components.
    """

    n_found: Array
    nongaussianity: Array
    eligible: Array
    n_resamples: int

    @property
    def share(self) -> Array:
        return self.n_found / self.n_resamples


@dataclass(frozen=True)
class Cutoffs:
    """A component exceeds the noise level if it reaches either of these cutoffs.

    ``run_fraction`` is a share of the bootstrap resamples. If it is above 1, it cannot be reached.
    """

    run_fraction: float
    nongaussianity: float

    @classmethod
    def above(cls, noise: NoiseLevel, n_resamples: int) -> "Cutoffs":
        """Return the cutoffs that lie a safe margin above what the surrogates reached."""
        chance = noise.run_fraction + RECURRENCE_MARGIN * (1 - noise.run_fraction)
        counts = np.arange(n_resamples + 1)
        likely = bdtrc(counts - 1, n_resamples, chance) > RECURRENCE_P  # that noise reaches a count
        nongaussianity = MARGIN_FACTOR * noise.nongaussianity + MARGIN_ADDED
        return cls(int(likely.sum()) / n_resamples, nongaussianity)

    def reliable(self, evidence: Evidence) -> Array:
        """Say for each component whether it recurs often enough, and exceeds the noise level.

        Recurrence alone cannot decide: with few independent voxels, noise recurs in every resample.
        """
        share = evidence.share
        beyond = (share >= self.run_fraction) | (evidence.nongaussianity >= self.nongaussianity)
        return beyond & (share >= MIN_RESAMPLE_FRACTION) & evidence.eligible


def group_measures(
    similarity: Array, members: Array, resamples: Array, n_resamples: int
) -> dict[str, float]:
    """Return the reliability measures of one group.

    ``similarity`` (members, all estimates) holds absolute correlations, and ``members`` are the
    group's columns in it. ``resamples`` says which bootstrap resample each member came from.
    """
    inside = similarity[:, members][np.triu_indices(len(members), 1)].astype(float)
    outside = np.delete(similarity.T, members, axis=0).ravel("K")
    within, between = _distances(inside), _distances(outside)
    # A single member is no evidence of stability. A group with no other estimates is fully apart.
    separation = _geometric_mean(between, np.sqrt(2)) / _geometric_mean(within, np.inf)
    measures = {
        "n_estimates": len(members),
        "run_fraction": len(np.unique(resamples)) / n_resamples,
        "stability": _mean(inside) - _mean(outside),
        "rank": np.log1p(len(members) / n_resamples * separation),
    }
    for name, distances in (("within", within), ("between", between)):
        for summary in ("min", "mean", "max"):
            value = float(getattr(distances, summary)()) if len(distances) else np.nan
            measures[f"{name}_{summary}"] = value
    return measures


def tail_measures(maps: Array) -> dict[str, Array]:
    """Measure the tails of each z map, by their energy (sum of squares).

    ``tail_ratio`` is the energy of the upper tail divided by that of the lower tail. ``main_lobe``
    is the share of the map's energy that lies between the tails.
    """
    upper, lower = np.array([_tail_energies(row) for row in maps]).T
    one_voxel = ACTIVE_Z**2  # keeps the ratio finite when a tail is empty
    tail_ratio = (upper + one_voxel) / (lower + one_voxel)
    main_lobe = 1 - (upper + lower) / np.einsum("kv,kv->k", maps, maps)
    return {"tail_ratio": tail_ratio, "main_lobe": main_lobe}


def _tail_energies(row: Array) -> tuple[float, float]:
    tails = row[np.abs(row) > ACTIVE_Z].astype(np.float64)
    return (tails[tails > 0] ** 2).sum(), (tails[tails < 0] ** 2).sum()


def _distances(similarities: Array) -> Array:
    """Convert the similarities of sign-aligned unit vectors to Euclidean distances."""
    return np.sqrt(np.maximum(2 - 2 * similarities, 1e-12))


def _mean(values: Array) -> float:
    return float(values.mean()) if len(values) else 0.0


def _geometric_mean(values: Array, default: float) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) else default
