"""This module runs two-sided permutation tests that control the family-wise error (FWE) rate.

The hypothesis is that no contrast differs from 0 in any column of a measure. A corrected p value is
the share of the resamples, the data among them, whose largest statistic reaches the observed one
(Nichols and Holmes, 2002). Only that largest value is kept of each resample. Where a model has two
schemes of resampling, every p value is the larger of the two.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.clusters import Clusters
from fmrilica.algorithms.inference.model import Fit, Model
from fmrilica.algorithms.inference.resampling import Scheme, by_columns
from fmrilica.algorithms.parallel import thread_map
from fmrilica.algorithms.settings import Options

CLUSTER_P = 0.001  # the two-sided p of a voxel at the cluster-forming threshold
CONFIDENCE = 0.95
BATCH_VALUES = 4_000_000  # the most t values in memory at once, in each thread
MAX_BATCH = 256  # resamples
MAP_VALUES = 150_000_000  # the maps that the threads test at once may have this many values in all
TIE = 1e-4  # statistics this close differ only by rounding, and count as equal


@dataclass(frozen=True)
class PermutationResult:
    """This holds the results of all tests of one measure.

    All arrays except ``null`` are (contrasts, columns), or for maps (components, contrasts,
    voxels). ``statistic`` is the tested |t|, or the mass of a voxel's cluster, divided by the
    contrast's critical t. That makes contrasts with different degrees of freedom comparable.
    ``null`` (schemes, resamples) holds the largest statistics. For maps, ``p_uncorrected`` is
    corrected only for the voxels of the same map.
    """

    effect: Array
    standard_error: Array
    t: Array
    statistic: Array
    p_uncorrected: Array
    null: Array
    smallest_p: float

    @property
    def p_corrected(self) -> Array:
        by_scheme = [fwe_p_values(null, self.statistic) for null in self.null]
        return np.maximum(np.max(by_scheme, axis=0), self.smallest_p)


def fwe_p_values(null: Array, observed: Array) -> Array:
    """Return the share of the ``null`` maxima that reach each ``observed`` statistic."""
    reaching = len(null) - np.searchsorted(np.sort(null), observed * (1 - TIE))
    return np.maximum(reaching, 1) / len(null)


def fwe_across_measures(
    results: Sequence[PermutationResult], result: PermutationResult, statistic: Array
) -> Array:
    """Return the p values of statistics of ``result``, corrected for all ``results`` together.

    That is how often the smallest of the measures' corrected p values is as small.
    """
    p_values = [np.full(np.shape(statistic), result.smallest_p)]
    for scheme, null in enumerate(result.null):
        nulls = (other.null[scheme] for other in results)
        smallest = np.sort(np.min([fwe_p_values(other, other) for other in nulls], axis=0))
        within = fwe_p_values(null, statistic)
        p_values += [within, np.searchsorted(smallest, within, "right") / len(smallest)]
    return np.max(p_values, axis=0)


def fdr_adjusted(p_values: Array) -> Array:
    """Adjust p values for the false discovery rate (Benjamini and Hochberg, 1995)."""
    from scipy.stats import false_discovery_control  # late: it is slow to import

    return false_discovery_control(p_values, axis=None).reshape(np.shape(p_values))


def critical_t(model: Model, p: float = CLUSTER_P) -> Array:
    """Return the |t| of each contrast that has the two-sided ``p`` under Student's distribution."""
    return -special.stdtrit(model.effective_dof, p / 2)


def value_table(model: Model, result: PermutationResult) -> pd.DataFrame:
    """Return one row per test of a single value. Its measure and contrast are given as indices."""
    margin = critical_t(model, 1 - CONFIDENCE)[:, None] * result.standard_error
    columns = dict(zip(("measure", "contrast"), np.indices(result.t.shape)[::-1], strict=True))
    columns |= {
        "effect": result.effect,
        "t": result.t,
        "p_uncorrected": result.p_uncorrected,
        "p_fdr": fdr_adjusted(result.p_uncorrected),
        "p_corrected": result.p_corrected,
        "ci_low": result.effect - margin,
        "ci_high": result.effect + margin,
    }
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def permutation_test(model: Model, values: Array, options: Options) -> PermutationResult:
    """Test each column of ``values`` (observations, columns)."""
    residuals, scale = model.null_residuals(values.astype(float)), critical_t(model)[:, None]
    fit = model.fit(residuals)
    statistic, nulls, counts = np.abs(fit.tested_t) / scale, [], []
    for scheme in model.schemes:
        null, count = [[statistic.max()]], np.ones(statistic.shape)
        for _, t in _resampled_t(model, residuals, scheme, options):
            np.abs(t, out=t)
            count += np.count_nonzero(t >= np.abs(fit.tested_t[:, None]) * (1 - TIE), axis=1)
            null.append((t.max(axis=2) / scale).max(axis=0))
        nulls.append(np.concatenate(null))
        counts.append(count)
    p = np.maximum(np.max(counts, axis=0) / (options.permutations + 1), model.smallest_p)
    return PermutationResult(
        fit.effect, fit.standard_error, fit.t, statistic, p, np.array(nulls), model.smallest_p
    )


def permutation_test_maps(
    model: Model, maps: Sequence[Array], domain: Domain, options: Options
) -> PermutationResult:
    """Test maps. ``maps`` may be lazy, and has (observations, voxels) for each component."""
    clusters = Clusters(domain) if options.inference == "cluster" else None

    def test_component(index: int) -> tuple[Array, Array]:
        residuals = by_columns(model.null_residuals, np.asarray(maps[index], np.float32))
        return _test_map(model, residuals, clusters, options)

    n_jobs = min(options.n_jobs, max(MAP_VALUES // (model.n_observations * domain.n_points), 1))
    parts, null = [], np.zeros((len(model.schemes), options.permutations + 1))
    for arrays, largest in thread_map(test_component, range(len(maps)), n_jobs):
        parts.append(arrays)
        null = np.maximum(null, largest)
        options.progress(len(parts), len(maps))
    effect, error, t, statistic, p = np.stack(parts, axis=1)
    return PermutationResult(effect, error, t, statistic, p, null, model.smallest_p)


def _test_map(
    model: Model, residuals: Array, clusters: Clusters | None, options: Options
) -> tuple[Array, Array]:
    """Return the first five fields of a result, stacked, and the null of this one map."""
    thresholds = critical_t(model)
    fit = Fit(*by_columns(lambda part: np.array(model.fit(part)), residuals))
    statistic = np.abs(fit.tested_t)
    if clusters:
        statistic = np.array(list(map(clusters.masses, fit.tested_t, thresholds.tolist())))
    statistic /= thresholds[:, None]
    # A t below the floor is in no cluster, and is practically never the largest of a map.
    floor_p = CLUSTER_P if clusters else min(max(CLUSTER_P, 100 / residuals.shape[1]), 1)
    floor = float(critical_t(model, floor_p).min())
    nulls, p = [], np.full(statistic.shape, model.smallest_p)
    for scheme in model.schemes:
        largest = [
            _max_statistic(*batch, thresholds, clusters)
            for batch in _resampled_t(model, residuals, scheme, options, floor)
        ]
        null = np.column_stack([statistic.max(axis=1), *largest])
        p = np.maximum(p, list(map(fwe_p_values, null, statistic)))
        nulls.append(null.max(axis=0))
    fields = np.array([fit.effect, fit.standard_error, fit.t, statistic, p], np.float32)
    return fields, np.array(nulls)


def _max_statistic(voxels: Array, t: Array, thresholds: Array, clusters: Clusters | None) -> Array:
    """Return the largest statistic of each contrast and resample."""
    if clusters:
        pairs = zip(t, thresholds.tolist(), strict=True)
        largest = np.array([clusters.largest_masses(maps, voxels, cut) for maps, cut in pairs])
    else:
        largest = np.abs(t).max(axis=2, initial=0)
    return largest / thresholds[:, None]


def _resampled_t(
    model: Model, residuals: Array, scheme: Scheme, options: Options, floor: float = 0
) -> Iterator[tuple[Array, Array]]:
    """Yield the resampled t values in batches, each with the columns that it covers."""
    values_per_resample = len(model.effective_dof) * sum(residuals.shape)
    size = int(np.clip(BATCH_VALUES // values_per_resample, 8, MAX_BATCH))
    batches = scheme.batches(options.permutations, size, options.random_seed)
    return map(model.resampled_t(residuals, scheme, floor), batches)
