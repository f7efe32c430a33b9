"""How consistent a group of bootstrap estimates is, and whether noise could have made it."""

import numpy as np

from fmrilica.algorithms.arrays import ACTIVE_Z, Array


def reliability_cutoff(n_independent: float) -> float:
    """The share of runs that a component must recur in to be called reliable.

    It is most of them, and more where the mask holds few independent voxels: resamples of those
    are much alike, so noise recurs too. ``benchmarks/accuracy.py`` measures the margin over noise.
    """
    return float(np.clip(0.35 + 35 / n_independent, 0.5, 0.9))


def group_measures(similarity: Array, members: Array, runs: Array) -> dict[str, float]:
    """The measures of one group. ``runs`` says which bootstrap run each estimate came from."""
    rows = similarity[members]
    inside = rows[:, members][np.triu_indices(len(members), 1)]
    outside = np.delete(rows, members, axis=1).ravel()
    run_fraction = len(np.unique(runs[members])) / (runs.max() + 1)
    within, between = _distances(inside), _distances(outside)
    # With nothing inside there is no evidence of stability. With nothing outside, all is apart.
    separation = _geometric_mean(between, np.sqrt(2)) / _geometric_mean(within, np.inf)
    measures = {
        "n_estimates": len(members),
        "run_fraction": run_fraction,
        "stability": _mean(inside) - _mean(outside),
        "rank": np.log1p(len(members) / (runs.max() + 1) * separation),
    }
    for name, distances in (("within", within), ("between", between)):
        for summary in ("min", "mean", "max"):
            value = getattr(distances, summary)() if len(distances) else np.nan
            measures[f"{name}_{summary}"] = value
    return measures


def tail_measures(maps: Array) -> dict[str, Array]:
    """The energy of each z map's upper tail over its lower one, and the share left in between."""
    upper, lower = np.array([_tail_energies(row) for row in maps]).T
    one_voxel = ACTIVE_Z**2  # keeps the ratio finite when a tail is empty
    return {
        "tail_ratio": (upper + one_voxel) / (lower + one_voxel),
        "main_lobe": 1 - (upper + lower) / maps.shape[1],
    }


def _tail_energies(row: Array) -> tuple[float, float]:
    tails = row[np.abs(row) > ACTIVE_Z].astype(np.float64)
    return (tails[tails > 0] ** 2).sum(), (tails[tails < 0] ** 2).sum()


def _distances(similarities: Array) -> Array:
    """Between sign-aligned unit vectors."""
    return np.sqrt(np.maximum(2 - 2 * similarities, 1e-12))


def _mean(values: Array) -> float:
    return float(values.mean()) if len(values) else 0.0


def _geometric_mean(values: Array, default: float) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) else default
