"""The test of a group component. The null hypothesis is that each subject's maps lie anywhere."""

import numpy as np

from fmrilica.algorithms.arrays import Array, standardise
from fmrilica.algorithms.group.consensus import Assignment, Subject, refine, seed_templates
from fmrilica.algorithms.group.surrogates import Surrogate
from fmrilica.algorithms.parallel import thread_map
from fmrilica.algorithms.settings import Progress

NULL_STUDIES = 60
SCALE_SAMPLES = 200
# Moving a map on a grid roughens it, so real maps that share nothing agree a little better than
# moved ones: by this many standard deviations of the null, on blobs and on smooth noise alike.
ROUGHNESS_ALLOWANCE = 1.5
# The first discovery decides whether the subjects share anything, and is held to a stricter level.
FIRST_DISCOVERY = 10
# A subject's term is capped, the lower the more subjects there are, so that two or three
# whose blobs coincide cannot carry a component.
TOTAL_CAP, LEAST_CAP = 60.0, 4.0


def fisher_z(similarity: Array) -> Array:
    return np.arctanh(np.minimum(similarity, 0.99))


def surrogate_maps(
    rows: Array, surrogate: Surrogate, count: int, rng: np.random.Generator
) -> Array:
    """(count, rows, features): ``rows`` in ``count`` wrong places."""
    return np.array([standardise(rows.take(surrogate(rng), axis=1)) for _ in range(count)])


def match_statistic(
    subsample: list[Subject],
    templates: Array,
    assignments: list[Assignment],
    surrogate: Surrogate,
    rng: np.random.Generator,
) -> Array:
    """For each template, the mean over subjects of (z(r) - m) / s, with z Fisher's transform and m
    and s the mean and standard deviation of z in the subjects' best matches with its surrogates.

    Smooth or focal templates match well by chance, and this puts all on one scale. A subject
    below chance counts as at chance: lacking a network is no evidence against it.
    """
    surrogates = surrogate_maps(
        templates, surrogate, int(np.clip(SCALE_SAMPLES // len(subsample), 8, 24)), rng
    )
    rows = surrogates.reshape(-1, surrogates.shape[2])
    best = [np.abs(rows @ subject[0].T).max(axis=1) for subject in subsample]
    null = fisher_z(np.reshape(best, (-1, len(templates))))
    centre, scale = null.mean(axis=0), null.std(axis=0) + 0.01
    observed = fisher_z(np.array([assignment.similarity for assignment in assignments]))
    cap = max(TOTAL_CAP / len(subsample), LEAST_CAP)
    return np.clip((observed - centre) / scale, 0, cap).mean(axis=0)


def corrected_p_values(
    observed: Array,
    subsample: list[Subject],
    surrogate: Surrogate,
    seed: int,
    n_jobs: int,
    progress: Progress,
) -> Array:
    """P values that control the false discovery rate, from the best templates of null studies.

    Each null study moves every subject on its own and is matched from scratch, so it profits from
    all the choosing that the real one did. A Gumbel law, the limit for maxima, gives the tail.
    """

    def null_study(sequence: np.random.SeedSequence) -> float:
        rng = np.random.default_rng(sequence)
        study = []
        for subject in subsample:
            indices = surrogate(rng)
            study.append([standardise(run.take(indices, axis=1)) for run in subject])
        return match_statistic(study, *refine(study, seed_templates(study)), surrogate, rng).max()

    maxima: list[float] = []
    for maximum in thread_map(null_study, np.random.SeedSequence(seed).spawn(NULL_STUDIES), n_jobs):
        maxima.append(maximum)
        progress(len(maxima), NULL_STUDIES)
    return _false_discovery_rates(observed, np.array(maxima))


def _false_discovery_rates(observed: Array, maxima: Array) -> Array:
    """Benjamini and Hochberg's step-up, on how many chance templates would reach this statistic."""
    std = max(float(maxima.std(ddof=1)), 1e-6)
    scale = std * np.sqrt(6) / np.pi
    mode = maxima.mean() + ROUGHNESS_ALLOWANCE * std - np.euler_gamma * scale
    order = np.argsort(-observed, kind="stable")
    expected = np.exp(np.clip((mode - observed[order]) / scale, -700, 20))
    rates = np.minimum.accumulate((expected / np.arange(1, len(order) + 1))[::-1])[::-1]
    return np.clip(rates, min(FIRST_DISCOVERY * expected[0], 1), 1)[np.argsort(order)]
