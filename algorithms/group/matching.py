"""This module finds which components recur across subjects, in whom, and how certainly."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from fmrilica.algorithms.arrays import Array, signs
from fmrilica.algorithms.decomposition import heavier_tail
from fmrilica.algorithms.group import averages, halves
from fmrilica.algorithms.group.assignment import RunComponents
from fmrilica.algorithms.group.consensus import Consensus, find_consensus
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.halves import Half
from fmrilica.algorithms.group.members import Members, find_members, retest
from fmrilica.algorithms.settings import Options

FEW_SUBJECTS = (
    5  # with up to this many subjects, the halves are so small that only close matches pass
)

# A loader takes the index of a run. It returns the run's maps, and which are reliable (or None).
Loader = Callable[[int], tuple[Array, Array | None]]


@dataclass(frozen=True)
class Matching:
    """The result of `match_components`: the group components and their members.

    A member is the component of one run that belongs to a group component. Group components are
    sorted by `replication`, the highest first. Runs are in the order in which they were given. If
    there is only one subject, its runs take the place of subjects in the tests and the averages.

    Attributes
    ----------
    subjects : list of length n_subjects
        The subjects, in the order of their first runs.
    presence : ndarray of bool of shape (n_subjects, n_group_components)
        True where the group component was found in at least one run of the subject. False does not
        show that the subject lacks the network.
    components : ndarray of int of shape (n_runs, n_group_components)
        The index of the member among the run's components, or -1 if the run has no member.
    similarity : ndarray of shape (n_runs, n_group_components)
        The absolute correlation of the run's paired component with the template of the other
        subjects. It is also given where that component is not a member.
    signs : ndarray of int of shape (n_runs, n_group_components)
        The factor, 1 or -1, that gives the run's component the sign of the group map.
    presence_p : ndarray of shape (n_runs, n_group_components)
        The p value of the match of the run's subject, against that subject's chance matches.
    p_values : ndarray of shape (n_group_components,)
        The p value of each group component, adjusted for the false discovery rate (FDR).
    retest : ndarray of shape (n_subjects, n_group_components)
        The test-retest reliability: the mean correlation between the components of a subject's
        runs. It is NaN if the group component was not found in the subject, or if there are no two
        runs to compare.
    maps : ndarray of shape (n_group_components, n_voxels)
        The weighted mean spatial maps over the subjects. If time courses were matched, these are
        the mean time courses, and the columns are volumes.
    t_maps : ndarray of shape (n_group_components, n_voxels)
        The one-sample t statistic of the members. It is only descriptive and not a test, because
        the members were chosen for their agreement.
    replication : ndarray of shape (n_group_components,)
        The correlation between the maps of two independent halves of the subjects, averaged over
        the splits.
    probability : ndarray of shape (n_subjects, n_group_components)
        The probability that the subject's paired component is a member, and not a chance match.
    n_splits : int
        The number of times that the subjects were split into halves.

    Examples
    --------
    >>> import numpy as np
    >>> from fmrilica import match_components
    >>> rng = np.random.default_rng(0)
    >>> maps = rng.exponential(size=(2, 500)) ** 2
    >>> runs = [rng.permutation(maps) + rng.standard_normal((2, 500)) for _ in range(6)]
    >>> group = match_components(runs)

    Get the first run's member of the first group component, with the sign of the group map:

    >>> member = runs[0][group.components[0, 0]] * group.signs[0, 0]
    >>> print(np.corrcoef(member, group.maps[0])[0, 1] > 0.9)
    True
    """

    subjects: list[Hashable]
    presence: Array
    components: Array
    similarity: Array
    signs: Array
    presence_p: Array
    p_values: Array
    retest: Array
    maps: Array
    t_maps: Array
    replication: Array
    probability: Array
    n_splits: int


def match(
    load: Loader, labels: list[Hashable], downsampler: Downsampler, options: Options
) -> Matching:
    """Match the components of all runs. ``labels`` gives the subject of each run.

    ``load`` is called up to twice per run: to downsample its maps, and to compute the mean maps.
    """
    runs = [_downsample_run(*load(run), downsampler, options) for run in range(len(labels))]
    units = _shuffle_units(_independent_units(labels), runs, options.random_seed)
    study = [[runs[run] for run in unit] for unit in units]
    pooled_maps = [run.maps for subject in study for run in subject]
    surrogates = downsampler.surrogates(pooled_maps, options.random_seed)
    tested = halves.tested_halves(study, surrogates, downsampler.in_time, options)
    consensus = find_consensus(study)
    p_values = halves.p_values(consensus.templates, tested)
    passed = np.flatnonzero(p_values <= options.match_alpha)
    members = find_members(study, units, consensus.only(passed), surrogates, options)
    recurs = np.sum([members.found[unit].any(axis=0) for unit in units], axis=0) >= 2
    passed, members = passed[recurs], members.only(recurs)
    maps, t_maps, replication = _average_maps(
        load, downsampler.n_features, units, consensus.only(passed), members, tested
    )
    order = np.argsort(-replication, kind="stable")
    maps, members = maps[order], members.only(order)
    flips = _group_signs(maps, members, downsampler.in_time)[:, None]
    subjects, present, probability, retests = _summarise_subjects(labels, runs, members)
    return Matching(
        subjects=subjects,
        presence=present,
        components=members.components,
        similarity=np.abs(members.correlation),
        signs=(signs(members.correlation) * flips.T).astype(int),
        presence_p=members.p_values,
        p_values=p_values[passed[order]],
        retest=retests,
        maps=maps * flips,
        t_maps=t_maps[order] * flips,
        replication=replication[order],
        probability=probability,
        n_splits=len(tested) // 2,
    )


def _group_signs(maps: Array, members: Members, in_time: bool) -> Array:
    """Return the sign that makes the heavier tail of each group map positive.

    The tails of a time course say nothing, so it gets the sign that most of its members have.
    """
    votes = (signs(members.correlation) * members.found).sum(axis=0)
    return (signs(votes) if in_time else heavier_tail(maps)).astype(np.float32)


def _summarise_subjects(
    labels: list[Hashable], runs: list[RunComponents], members: Members
) -> tuple[list[Hashable], Array, Array, Array]:
    """Return the subjects, and for each its presence, probability and test-retest reliability."""
    subjects, run_indices = zip(*_runs_by_subject(labels).items(), strict=True)
    present = np.array([members.found[rows].any(axis=0) for rows in run_indices])
    probability = np.array([members.probability[rows].max(axis=0) for rows in run_indices])
    counted = members.components if len(subjects) == 1 else members.paired
    retests = [retest(rows, runs, counted, signs(members.correlation)) for rows in run_indices]
    return list(subjects), present, probability, np.where(present, retests, np.nan)


def _downsample_run(
    maps: Array, reliable: Array | None, downsampler: Downsampler, options: Options
) -> RunComponents:
    """Return a run's downsampled maps, with a lower weight for the unreliable ones."""
    is_reliable = np.ones(len(maps), bool) if reliable is None else reliable
    return RunComponents(
        downsampler(maps), np.where(is_reliable, 1, options.unreliable_weight).astype(np.float32)
    )


def _runs_by_subject(labels: list[Hashable]) -> dict[Hashable, list[int]]:
    runs: dict[Hashable, list[int]] = {}
    for run, label in enumerate(labels):
        runs.setdefault(label, []).append(run)
    return runs


def _independent_units(labels: list[Hashable]) -> list[list[int]]:
    """Return the run indices of each subject. With only one subject, each run is a unit."""
    units = list(_runs_by_subject(labels).values())
    return units if len(units) > 1 else [[run] for run in units[0]]


def _shuffle_units(units: list[list[int]], runs: list[RunComponents], seed: int) -> list[list[int]]:
    """Return the units in a random order that depends only on the seed and on their data.

    They are first sorted by content, so that the order of the input cannot change the result.
    """
    keys = [float(np.square(run.maps * run.maps).sum(dtype=np.float64)) for run in runs]
    ordered = [sorted(unit, key=keys.__getitem__, reverse=True) for unit in units]
    ordered.sort(key=lambda unit: keys[unit[0]])
    return [ordered[index] for index in np.random.default_rng([seed, 0]).permutation(len(units))]


def _average_maps(
    load: Loader,
    n_voxels: int,
    units: list[list[int]],
    consensus: Consensus,
    members: Members,
    tested: list[Half],
) -> tuple[Array, Array, Array]:
    """Return the mean maps, the t maps of the members, and the replication between halves."""
    shape = (len(consensus.templates), n_voxels)
    mean, t_maps = averages.WeightedMean(*shape), averages.OneSampleT(*shape)
    replication = averages.Replication(len(tested), *shape)
    by_half = [half.loadings_for(consensus.templates) for half in tested]
    components, flips = members.components, signs(members.correlation).astype(np.float32)
    for index, unit in enumerate(units if len(consensus.templates) else []):
        for position, run in enumerate(unit):
            maps, _ = load(run)
            mean.add(maps, consensus.loadings[index][position])
            t_maps.add(maps, components[run], flips[run])
            loadings = {n: half[index][position] for n, half in enumerate(by_half) if index in half}
            replication.add(maps, loadings)
        t_maps.next_subject()
    return mean.result(), t_maps.result(), replication.result()
