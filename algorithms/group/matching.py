"""Which components recur across subjects, in whom, and how surely."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array, as_mask, is_smooth, signs
from fmrilica.algorithms.decomposition import heavier_tail
from fmrilica.algorithms.group import consensus, presence, significance
from fmrilica.algorithms.group.consensus import Assignment, Subject
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.surrogates import Surrogate
from fmrilica.algorithms.parallel import serial_blas, thread_map
from fmrilica.algorithms.settings import SETTINGS, Options, Settings

# Seeds and null studies use at most this many subjects, which keeps the cost linear. Chance
# agreement is higher among few subjects than among many, so this errs on the safe side.
SUBSAMPLE_SUBJECTS = 24
SUBSAMPLE_RUNS = 3

Loader = Callable[[int], Array]


@dataclass(frozen=True)
class Matching:
    """The group components, the best supported first. Runs are in the order they were given.

    With a single subject, its runs take the place of subjects in everything but ``presence``.
    """

    subjects: list[Hashable]
    presence: Array  # (subjects, group components), boolean
    components: Array  # (runs, group components): the member's index, or -1
    similarity: Array  # (runs, group components): |r| with the other subjects' template
    signs: Array  # (runs, group components)
    presence_p: Array  # (runs, group components): the p value of the run's subject
    p_values: Array  # (group components,), corrected for their number
    retest: Array  # (subjects, group components): mean r between a subject's runs, or NaN
    maps: Array  # (group components, voxels): the mean over subjects
    t_maps: Array


def match_components(
    components: Sequence[Array],
    *,
    subjects: Sequence[Hashable] | None = None,
    mask: Array | None = None,
    match_on: str = Settings.match_on,
    alpha: float = Settings.match_alpha,
    n_jobs: int = 1,
    random_state: int = Settings.random_seed,
) -> Matching:
    """Match components across runs, blind to their sign and order.

    ``components`` holds a (components, voxels) array a run, or a fitted
    estimator, with 0 or NaN where the run has no data. It may be a lazy sequence: one run
    is held at a time. With ``match_on="time"``, give (components, volumes) arrays instead.
    ``subjects`` labels each run's subject; by default each run is one. ``mask`` is the boolean
    volume whose voxels, in C order, are the columns: give it, for a better model of chance.
    """
    labels = list(range(len(components)) if subjects is None else subjects)
    if len(components) < 2 or len(labels) != len(components):
        raise ValueError("matching needs at least two runs, and one subject label for each")
    SETTINGS["match_on"].check("match_on", match_on)

    def given(run: int) -> Array:
        fitted: Any = components[run]
        if hasattr(fitted, "components_"):
            fitted = fitted.components_ if match_on == "space" else fitted.mixing_.T
        return np.nan_to_num(np.asarray(fitted, np.float32), posinf=0, neginf=0)

    if mask is None and match_on == "space" and is_smooth(given(0)):
        advice = (
            "Without a mask, chance is modelled poorly on smooth maps, and p values are too low."
        )
        warnings.warn(f"{advice} Pass mask=.", stacklevel=2)
    voxels = np.ones(given(0).shape[-1], bool) if mask is None else as_mask(mask)

    def load(run: int) -> Array:
        maps = given(run)
        if maps.ndim != 2 or maps.shape[1] != voxels.sum():
            raise ValueError(f"run {run} has shape {maps.shape}, not (components, {voxels.sum()})")
        return maps if len(maps) else np.zeros((1, maps.shape[1]), np.float32)  # matches nothing

    options = Options(match_alpha=alpha, random_seed=random_state, n_jobs=n_jobs)
    with serial_blas():
        return match(load, labels, Downsampler(voxels, match_on == "time"), options)


def match(
    load: Loader, labels: list[Hashable], downsampler: Downsampler, options: Options
) -> Matching:
    """``load(run)`` is called twice a run: to downsample it, and for the mean maps."""
    pooled = [downsampler(load(run)) for run in range(len(labels))]
    units = _in_canonical_order(_units(labels), pooled)
    study = [[pooled[run] for run in unit] for unit in units]
    templates, p_values = _significant_templates(study, downsampler.surrogate, options)
    components = np.full((len(labels), len(templates)), -1)
    correlation, presence_p = np.zeros((2, *components.shape))
    paired = components.copy()
    found = _memberships(study, templates, downsampler.surrogate, options)
    for unit, (assignment, member, p) in zip(units, found, strict=False):
        paired[unit], correlation[unit] = assignment.component, assignment.correlation
        components[unit], presence_p[unit] = np.where(member, assignment.component, -1), p
    retained = sum((components[unit] >= 0).any(axis=0).astype(int) for unit in units) >= np.int64(2)
    components, correlation, paired = (
        components[:, retained],
        correlation[:, retained],
        paired[:, retained],
    )
    maps, t_maps = average_members(
        load, downsampler.n_features, units, paired, correlation, components >= 0
    )
    # A time course has no heavier tail to go by, so most members keep the sign of their maps.
    votes = (signs(correlation) * (components >= 0)).sum(axis=0)
    flips = signs(votes) if downsampler.in_time else heavier_tail(maps)
    runs_of = _runs_by_subject(labels)
    present = np.array([(components[runs] >= 0).any(axis=0) for runs in runs_of.values()])
    counted = components if len(runs_of) == 1 else paired
    retest = [_retest(runs, pooled, counted, signs(correlation)) for runs in runs_of.values()]
    return Matching(
        subjects=list(runs_of),
        presence=present,
        components=components,
        similarity=np.abs(correlation),
        signs=(signs(correlation) * flips).astype(int),
        presence_p=presence_p[:, retained],
        p_values=p_values[retained],
        retest=np.where(present, retest, np.nan),
        maps=maps * flips[:, None],
        t_maps=t_maps * flips[:, None],
    )


def _runs_by_subject(labels: list[Hashable]) -> dict[Hashable, list[int]]:
    runs: dict[Hashable, list[int]] = {}
    for run, label in enumerate(labels):
        runs.setdefault(label, []).append(run)
    return runs


def _units(labels: list[Hashable]) -> list[list[int]]:
    """The runs of each independent unit: subjects, or where there is only one, its runs."""
    units = list(_runs_by_subject(labels).values())
    return units if len(units) > 1 else [[run] for run in units[0]]


def _in_canonical_order(units: list[list[int]], pooled: list[Array]) -> list[list[int]]:
    """Sort by content, so that the order of subjects, runs and components cannot matter."""
    keys = [float(np.square(maps * maps).sum(dtype=np.float64)) for maps in pooled]
    ordered = [sorted(unit, key=keys.__getitem__, reverse=True) for unit in units]
    return sorted(ordered, key=lambda unit: keys[unit[0]])


def _significant_templates(
    study: list[Subject], surrogate: Surrogate, options: Options
) -> tuple[Array, Array]:
    chosen = np.linspace(0, len(study) - 1, min(len(study), SUBSAMPLE_SUBJECTS)).round().astype(int)
    subsample = [study[index][:SUBSAMPLE_RUNS] for index in chosen]
    templates, assignments = consensus.refine(study, consensus.seed_templates(subsample))
    rng = np.random.default_rng([options.random_seed, 1])
    observed = significance.match_statistic(subsample, templates, assignments, surrogate, rng)
    p_values = significance.corrected_p_values(
        observed, subsample, surrogate, options.random_seed, options.n_jobs, options.progress
    )
    retained = np.argsort(-observed, kind="stable")[: (p_values <= options.match_alpha).sum()]
    return templates[retained], p_values[retained]


def _memberships(
    study: list[Subject], templates: Array, surrogate: Surrogate, options: Options
) -> Iterator[tuple[Assignment, Array, Array]]:
    """Assign again, now that chance templates no longer compete, and test each subject."""
    if not len(templates):
        return
    templates, assignments = consensus.refine(study, templates, prune=False)
    rng = np.random.default_rng([options.random_seed, 2])
    surrogates = significance.surrogate_maps(templates, surrogate, presence.N_SURROGATES, rng)
    pairs = zip(study, assignments, strict=True)
    tests = list(
        thread_map(
            lambda pair: presence.compare_with_null(*pair, surrogates), pairs, options.n_jobs
        )
    )
    for assignment, test, has in zip(
        assignments, tests, presence.decide_presence(tests), strict=True
    ):
        yield assignment, test.runs & has, test.p_values


def _retest(runs: list[int], pooled: list[Array], components: Array, flips: Array) -> Array:
    """The mean correlation over pairs of runs, from the length of the sum of unit rows."""
    held = components[runs] >= 0
    total = sum(
        pooled[run][components[run]] * (flips[run] * has)[:, None]
        for run, has in zip(runs, held, strict=True)
    )
    count = held.sum(axis=0)
    pairs = np.where(count > 1, count * (count - 1), np.nan)
    return (np.square(total).sum(axis=1) - count) / pairs


def average_members(
    load: Loader,
    n_features: int,
    units: list[list[int]],
    paired: Array,
    correlation: Array,
    member: Array,
) -> tuple[Array, Array]:
    """The mean map, and the one-sample t of the members. A subject's runs are averaged first.

    The mean weighs every paired component by its r with the others, so that a near miss still
    helps and a subject who lacks the network hardly counts.
    """
    shape = (paired.shape[1], n_features)
    weighted, weights, total, squares, count = np.zeros((5, *shape))
    for unit in units if paired.size else []:
        own, seen = np.zeros((2, *shape), np.float32)
        for run in unit:
            maps = load(run)
            covered, maps = maps.any(axis=0), maps[paired[run]] * signs(correlation[run])[:, None]
            weight = (np.abs(correlation[run]) / len(unit)).astype(np.float32)[:, None]
            weighted += weight * maps
            weights += weight * covered
            own += maps * member[run, :, None]
            seen += covered & member[run, :, None]
        own /= np.maximum(seen, 1)
        total += own
        squares += own * own
        count += seen > 0
    mean = total / np.maximum(count, 1)
    variance = np.maximum(squares - total * mean, 0) / np.maximum(count - 1, 1)
    error = np.sqrt(variance / np.maximum(count, 1))
    t = np.divide(mean, error, out=np.zeros_like(mean), where=(count > 1) & (error > 1e-6))
    return (weighted / np.maximum(weights, 1e-12)).astype(np.float32), t.astype(np.float32)
