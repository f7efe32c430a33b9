"""Two-sided permutation tests, corrected by the largest statistic of their family.

The hypothesis is that no contrast differs from 0 in any measure of the family. A p value is the
share of the permutations, the true order among them, whose largest statistic reaches the observed
one (Nichols and Holmes, 2002). Only that largest value is kept of each.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.inference.clusters import Clusters
from fmrilica.algorithms.inference.model import Model
from fmrilica.algorithms.parallel import thread_map
from fmrilica.algorithms.settings import Options

CLUSTER_P = 0.001  # two-sided, of a voxel
BATCH_VALUES = 2_000_000
TIE = 1e-4  # statistics this close are equal but for rounding


@dataclass(frozen=True)
class Outcome:
    """All but ``null`` are (contrasts, measures), or for maps (components, contrasts, voxels).
    ``statistic`` is |t|, or the mass of a voxel's cluster."""

    effect: Array
    t: Array
    statistic: Array
    null: Array

    @property
    def p(self) -> Array:
        return share_reaching(self.null, self.statistic)


def share_reaching(null: Array, observed: Array) -> Array:
    reaching = len(null) - np.searchsorted(np.sort(null), observed * (1 - TIE))
    return (np.maximum(reaching, 1) / len(null)).astype(np.float32)


def over_families(outcomes: Sequence[Outcome], p: Array) -> Array:
    """``p`` corrected for all the families too: how often the least of theirs is as small."""
    least = np.min([share_reaching(own.null, own.null) for own in outcomes], axis=0)
    return np.maximum(np.searchsorted(np.sort(least), p * (1 + TIE), "right") / len(least), p)


def cluster_cut(model: Model) -> float:
    return float(-special.stdtrit(model.degrees_of_freedom, CLUSTER_P / 2))


def of_values(model: Model, values: Array, options: Options) -> Outcome:
    """``values`` is (subjects, measures)."""
    return _outcome(model, values.astype(float), None, options)


def of_maps(model: Model, maps: Sequence[Array], mask: Array, options: Options) -> Outcome:
    """``maps`` has (subjects, voxels of ``mask``) for each component, and may be lazy."""
    clusters = Clusters(mask, cluster_cut(model)) if options.inference == "cluster" else None

    def of_component(index: int) -> Outcome:
        return _outcome(model, np.asarray(maps[index], np.float32), clusters, options)

    parts, null = [], np.zeros(options.permutations + 1)
    for done, own in enumerate(thread_map(of_component, range(len(maps)), options.n_jobs), 1):
        parts.append(np.array([own.effect, own.t, own.statistic], np.float32))
        null = np.maximum(null, own.null)
        options.progress(done, len(maps))
    effect, t, statistic = np.stack(parts, axis=1)
    return Outcome(effect, t, statistic, null)


def _outcome(model: Model, values: Array, clusters: Clusters | None, options: Options) -> Outcome:
    standardised = model.standardised(values)
    (t,) = model.t(standardised, np.arange(model.n_subjects)[None])
    statistic = np.abs(t)
    if clusters:
        passing, cluster, masses = clusters.find(t)
        statistic = np.zeros(t.shape)
        statistic.flat[passing] = masses[cluster]
    null = [[statistic.max()]]
    for orders in _orders(model.n_subjects, max(BATCH_VALUES // t.size, 16), options):
        shuffled = model.t(standardised, orders).reshape(-1, t.shape[1])
        largest = clusters.largest_masses(shuffled) if clusters else np.abs(shuffled).max(axis=1)
        null.append(largest.reshape(len(orders), -1).max(axis=1))
    return Outcome(model.effects(values), t, statistic, np.concatenate(null))


def _orders(n_subjects: int, batch: int, options: Options) -> Iterator[Array]:
    """The same for every measure, whatever the batch, so that their largest can be compared."""
    rng, batch = np.random.default_rng(options.random_seed), min(batch, 500)
    for start in range(0, options.permutations, batch):
        yield rng.random((min(batch, options.permutations - start), n_subjects)).argsort(axis=1)
