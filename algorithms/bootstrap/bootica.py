"""Bootstrap ICA (Ylipaavalniemi, 2005) finds the components that recur across resamples.

Independent component analysis (ICA) is repeated on many resamples of the voxels. Each group of
similar estimates becomes one component.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fmrilica.algorithms import decomposition
from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.bootstrap import null, reliability, uncertainty, variability
from fmrilica.algorithms.bootstrap.estimates import Estimates, growing_estimates
from fmrilica.algorithms.bootstrap.groups import Group, distinct_groups, merged_groups
from fmrilica.algorithms.bootstrap.reliability import MIN_RESAMPLE_FRACTION, Cutoffs, Evidence
from fmrilica.algorithms.decomposition import Decomposition, Variability
from fmrilica.algorithms.parallel import side_by_side, thread_map
from fmrilica.algorithms.preparation.conditioning import Conditioned
from fmrilica.algorithms.settings import Options


def decompose(run: Conditioned, options: Options) -> Decomposition:
    """Decompose a run by bootstrap ICA, and list the reliable components first.

    A component's spatial map is the mean of its group's maps. The alternative would be least
    squares on the groups' time courses, but then any two similar groups ruin each other's maps.
    """
    estimates, noise, result, groups = _resample(run, options)
    courses, group_rows = _in_group_order(groups, estimates)
    cutoffs = Cutoffs.above(noise, estimates.n_resamples)
    measures = dict(result.metrics)
    measures |= _reliability_measures(groups, courses, group_rows, estimates, options.n_jobs)
    measures["nongaussianity"] = measures.pop("nongaussianity")  # the table has it after those
    evidence = _evidence(result, groups, estimates)
    measures["reliable"] = cutoffs.reliable(evidence)
    measures["borderline"] = uncertainty.borderline(evidence, noise)
    order = np.lexsort([-measures["rank"], ~measures["reliable"]])
    result = decomposition.reordered(replace(result, metrics=measures), order)
    groups = [groups[index] for index in order]
    shown = np.concatenate([*(group_rows[index] for index in order), group_rows[-1]])
    links = variability.links(run, [group.filters for group in groups], estimates.n_pcs)
    return replace(
        result,
        metrics=result.metrics | reliability.tail_measures(result.maps) | links,
        details=_details(estimates, noise, cutoffs),
        variability=_variability(run, result, groups, courses[shown]),
    )


def _resample(
    run: Conditioned, options: Options
) -> tuple[Estimates, null.NoiseLevel, Decomposition, list[Group]]:
    """Draw the requested number of resamples, or else draw until the result has settled.

    Return their estimates, the level of the surrogates, the components and their groups.
    """
    counts = [options.bootstrap_runs] if options.bootstrap_runs else uncertainty.CHECKS
    batches = growing_estimates(run, options, counts)
    estimates = next(batches)
    found, draw = side_by_side(
        lambda n_jobs: _find_components(run, estimates, replace(options, n_jobs=n_jobs)),
        lambda _: null.spatial_noise(run),
        options.n_jobs,
    )
    (result, groups), noise = found, null.noise_level(run, draw, options)
    while estimates.n_resamples < counts[-1]:
        if uncertainty.has_settled(_evidence(result, groups, estimates), noise):
            options.progress(estimates.n_resamples, estimates.n_resamples)
            break
        estimates = next(batches)
        result, groups = _find_components(run, estimates, options)
    return estimates, noise, result, groups


def _find_components(
    run: Conditioned, estimates: Estimates, options: Options
) -> tuple[Decomposition, list[Group]]:
    """Group the estimates, and return the components with their groups."""
    groups = merged_groups(run, distinct_groups(run, estimates, options), estimates, options)
    result = decomposition.unmix(run, np.array([group.filter for group in groups]), options)
    result.metrics["nongaussianity"] = null.nongaussianity(result.maps, run.domain, options.n_jobs)
    return result, groups


def _evidence(result: Decomposition, groups: list[Group], estimates: Estimates) -> Evidence:
    """Collect what decides whether each component is reliable."""
    return Evidence(
        n_found=np.array([len(np.unique(group.resamples)) for group in groups]),
        nongaussianity=result.metrics["nongaussianity"],
        eligible=np.array([len(group.resamples) > 1 and not group.is_repeat for group in groups]),
        n_resamples=estimates.n_resamples,
    )


def _in_group_order(groups: list[Group], estimates: Estimates) -> tuple[Array, list[Array]]:
    """Return the time courses of all estimates, sorted by group, and the rows of each group.

    The estimates that are in no group come last, and have the last array of rows.
    """
    others = np.delete(estimates.courses, np.hstack([group.members for group in groups]), axis=0)
    courses = np.vstack([*(group.courses for group in groups), others], dtype=np.float32)
    ends = np.cumsum([len(group.resamples) for group in groups])
    return courses, np.split(np.arange(len(courses)), ends)


def _reliability_measures(
    groups: list[Group], courses: Array, group_rows: list[Array], estimates: Estimates, n_jobs: int
) -> dict[str, Array]:
    """Return the reliability measures, each with one value per group."""
    n_resamples = estimates.n_resamples

    def measure(index: int) -> dict[str, float]:
        group, members = groups[index], group_rows[index]
        similarity = np.abs(courses[members] @ courses.T)
        measures = reliability.group_measures(similarity, members, group.resamples, n_resamples)
        return {"n_pieces": group.n_pieces} | measures

    rows = list(thread_map(measure, range(len(groups)), n_jobs))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _variability(
    run: Conditioned, result: Decomposition, groups: list[Group], courses: Array
) -> Variability:
    """Describe each group's estimates in the units of the result's maps and time courses."""
    unit_filters = decomposition.unit_variance(run, result.filters)
    gains = np.linalg.norm(result.filters, axis=1) / np.linalg.norm(unit_filters, axis=1)
    pairs = zip(groups, result.mixing.T, strict=True)
    quantiles = np.array([variability.bands(group.courses, course) for group, course in pairs])
    filters = [gain * group.filters for gain, group in zip(gains, groups, strict=True)]
    return Variability(quantiles, filters, courses)


def _details(estimates: Estimates, noise: null.NoiseLevel, cutoffs: Cutoffs) -> dict[str, Any]:
    """Return the facts about the bootstrap that go into the sidecar."""
    unconverged = sum(not solution.converged for solution in estimates.solutions)
    return {
        "Converged": unconverged == 0,
        "Resamples": estimates.n_resamples,
        "UnconvergedRuns": unconverged,
        "Iterations": int(np.median([solution.n_iter for solution in estimates.solutions])),
        "PrincipalComponents": estimates.n_pcs,
        "SampleSize": estimates.sample_size,
        "BlockShape": estimates.block_shape,
        "ReliabilityCutoff": MIN_RESAMPLE_FRACTION,
        "Surrogates": {
            "Count": noise.n_surrogates,
            "Resamples": null.RESAMPLES,
            "RunFraction": noise.run_fraction,
            "NonGaussianity": noise.nongaussianity,
            "RunFractionCutoff": cutoffs.run_fraction if cutoffs.run_fraction <= 1 else None,
            "NonGaussianityCutoff": cutoffs.nongaussianity,
        },
    }
