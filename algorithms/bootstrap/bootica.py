"""Bootstrap ICA (Ylipaavalniemi, 2005): components are the estimates that keep coming back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array, signs, svd, unit_length
from fmrilica.algorithms.bootstrap import clustering
from fmrilica.algorithms.bootstrap.estimates import Estimates, draw_estimates
from fmrilica.algorithms.bootstrap.reliability import (
    group_measures,
    reliability_cutoff,
    tail_measures,
)
from fmrilica.algorithms.decomposition import (
    Decomposition,
    Variability,
    arrange,
    heavier_tail,
    unit_variance,
    unmix,
)
from fmrilica.algorithms.parallel import for_each_chunk
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.settings import Options

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class _Cluster:
    """Sign-aligned estimates of one source."""

    members: Array
    courses: Array
    filters: Array


def decompose(run: Conditioned, options: Options) -> Decomposition:
    """A map is the mean of its group's maps.

    Least squares on the groups' time courses would be the other way to get it, but there any two
    similar groups ruin each other's maps.
    """
    estimates = draw_estimates(run, options)
    similarity = np.abs(estimates.courses @ estimates.courses.T)
    groups = _distinct_groups(run, estimates, similarity, options)
    filters = np.array([group.filters.mean(axis=0) for group in groups])
    result = unmix(run, filters, True, options.n_jobs)
    rows = [group_measures(similarity, group.members, estimates.runs) for group in groups]
    measures = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    cutoff = reliability_cutoff(run.n_independent)
    measures["reliable"] = (measures["run_fraction"] >= cutoff) & (measures["n_estimates"] > 1)
    order, flips = np.lexsort([-measures["rank"], ~measures["reliable"]]), heavier_tail(result.maps)
    result = arrange(replace(result, metrics=result.metrics | measures), order, flips)
    return replace(
        result,
        metrics=result.metrics | tail_measures(result.maps),
        details=_details(estimates, cutoff),
        variability=_variability(
            [groups[i] for i in order], flips[order], result.mixing, similarity
        ),
    )


def _distinct_groups(
    run: Conditioned, estimates: Estimates, similarity: Array, options: Options
) -> list[_Cluster]:
    """The largest groups, passing over splinters whose map repeats that of a larger one."""
    threshold = options.bootstrap_threshold
    if options.bootstrap_clustering == "published":
        labels = clustering.greedy_links(similarity, threshold, options.bootstrap_power)
    else:
        labels = clustering.average_linkage(similarity, threshold)
    to_maps = run.subspace.dewhitener(run.subspace.rank)  # dot products become those of maps
    groups: list[_Cluster] = []
    taken = np.empty((0, run.subspace.rank))
    for members in clustering.largest_first(labels):
        centre = members[similarity[np.ix_(members, members)].sum(axis=1).argmax()]
        flips = signs(estimates.courses[members] @ estimates.courses[centre])[:, None]
        filters = unit_variance(run, estimates.filters[members] * flips)
        direction = unit_length(filters.mean(axis=0) @ to_maps)
        if np.abs(taken @ direction).max(initial=0) <= threshold:
            groups.append(_Cluster(members, estimates.courses[members] * flips, filters))
            taken = np.vstack([taken, direction])
        if len(groups) == run.n_components:
            break
    return groups


def _variability(
    groups: list[_Cluster], flips: Array, mixing: Array, similarity: Array
) -> Variability:
    """The bands show the estimates' scatter about their mean, laid around the time course."""
    quantiles = []
    for group, flip, course in zip(groups, flips, mixing.T, strict=True):
        mean = group.courses.mean(axis=0)
        scatter = flip * (group.courses - mean) * np.linalg.norm(course) / np.linalg.norm(mean)
        quantiles.append(course + np.quantile(scatter, QUANTILES, axis=0))
    shown = np.concatenate([group.members for group in groups])
    order = np.concatenate([shown, np.setdiff1d(np.arange(len(similarity)), shown)])
    return Variability(
        np.array(quantiles),
        [group.filters for group in groups],
        similarity.astype(np.float32)[order][:, order],
        np.array([len(group.members) for group in groups]),
    )


def _details(estimates: Estimates, cutoff: float) -> dict[str, Any]:
    unconverged = sum(not solution.converged for solution in estimates.solutions)
    return {
        "Converged": unconverged == 0,
        "UnconvergedRuns": unconverged,
        "Iterations": int(np.median([solution.n_iter for solution in estimates.solutions])),
        "PrincipalComponents": estimates.n_pcs,
        "SampleSize": estimates.sample_size,
        "BlockShape": estimates.block_shape,
        "ReliabilityCutoff": cutoff,
    }


def spatial_variability(run: Conditioned, variability: Variability, n_jobs: int = 1) -> Array:
    """(components, voxels): the standard deviation over each group's z maps."""
    directions = []
    for filters in variability.filters:
        _, singular, axes = svd(filters - filters.mean(axis=0))
        spanned = singular >= 1e-6 * singular[0]
        directions.append(singular[spanned, None] * axes[spanned] / np.sqrt(len(filters)))
    directions = [rows.astype(np.float32) for rows in directions]
    std = np.empty((len(directions), run.data.shape[1]), np.float32)

    def measure(chunk: slice) -> None:
        for row, rows in zip(std, directions, strict=True):
            deviations = rows @ run.data[:, chunk]
            row[chunk] = np.sqrt(np.einsum("ev,ev->v", deviations, deviations))

    for_each_chunk(measure, run.data.shape[1], n_jobs)
    return std
