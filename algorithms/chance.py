"""Tests of matches against chance, where chance is the same maps in the wrong places."""

import numpy as np
from scipy import stats

from fmrilica.algorithms.arrays import Array, standardise
from fmrilica.algorithms.consensus import Assignment, Subject, refine, seed_templates
from fmrilica.algorithms.parallel import Progress, thread_map
from fmrilica.algorithms.shuffles import Shuffle

NULL_STUDIES = 60
SCALE_SAMPLES = 200
PRESENCE_SHUFFLES = 99
PRESENCE_ALPHA = 0.05


def _fisher(similarity: Array) -> Array:
    return np.arctanh(np.minimum(similarity, 0.99))


def moved(rows: Array, shuffle: Shuffle, count: int, rng: np.random.Generator) -> Array:
    """(count, rows, features): ``rows`` in ``count`` wrong places."""
    return np.array([standardise(rows.take(shuffle(rng), axis=1)) for _ in range(count)])


def evidence(
    panel: list[Subject],
    templates: Array,
    assignments: list[Assignment],
    shuffle: Shuffle,
    rng: np.random.Generator,
) -> Array:
    """For each template, how far its subjects' similarities exceed its own best chance matches.

    Smooth or focal templates match well by chance, and this puts all on one scale. A subject
    below chance counts as at chance: lacking a network is no evidence against it.
    """
    decoys = moved(templates, shuffle, int(np.clip(SCALE_SAMPLES // len(panel), 8, 24)), rng)
    rows = decoys.reshape(-1, decoys.shape[2])
    best = [np.abs(rows @ subject[0].T).max(axis=1) for subject in panel]
    null = _fisher(np.reshape(best, (-1, len(templates))))
    centre, scale = null.mean(axis=0), null.std(axis=0) + 0.01
    observed = _fisher(np.array([assignment.similarity for assignment in assignments]))
    return np.maximum((observed - centre) / scale, 0).mean(axis=0)


def corrected_p_values(
    observed: Array, panel: list[Subject], shuffle: Shuffle, seed: int, n_jobs: int, tell: Progress
) -> Array:
    """The chance that the best template of a study that shares nothing has as much evidence.

    Each null study moves every subject on its own and is matched from scratch, so it profits from
    all the choosing that the real one did. A Gumbel law, the limit for maxima, gives the tail.
    """

    def null_study(sequence: np.random.SeedSequence) -> float:
        rng = np.random.default_rng(sequence)
        study = []
        for subject in panel:
            indices = shuffle(rng)
            study.append([standardise(run.take(indices, axis=1)) for run in subject])
        return evidence(study, *refine(study, seed_templates(study)), shuffle, rng).max()

    maxima: list[float] = []
    for maximum in thread_map(null_study, np.random.SeedSequence(seed).spawn(NULL_STUDIES), n_jobs):
        maxima.append(maximum)
        tell(len(maxima), NULL_STUDIES)
    scale = max(float(np.std(maxima, ddof=1)), 1e-6) * np.sqrt(6) / np.pi
    return stats.gumbel_r.sf(observed, np.mean(maxima) - np.euler_gamma * scale, scale)


def membership(subject: Subject, assignment: Assignment, decoys: Array) -> tuple[Array, Array]:
    """Which runs (runs, templates) hold each template, and the subject's p value for each.

    A subject who lacks a network is paired with the best of its components that other networks
    leave free. So that is what the ``decoys``, the templates in wrong places, may choose from.
    """
    rows = decoys.reshape(-1, decoys.shape[2])
    chance = [np.abs(rows @ run.T).reshape(*decoys.shape[:2], -1) for run in subject]
    observed = np.abs(assignment.correlation)
    member = np.zeros(observed.shape, bool)
    for _ in range(3):
        runs = zip(chance, assignment.component, member, strict=True)
        null = np.array([_best_free(*run) for run in runs]).swapaxes(0, 1)
        p_values = _p_value(observed.mean(axis=0), null.mean(axis=1))
        convincing = (_p_value(observed, null) <= PRESENCE_ALPHA) | (observed == observed.max(0))
        member = convincing & (p_values <= PRESENCE_ALPHA) & (assignment.component >= 0)
    return member, p_values


def _best_free(chance: Array, component: Array, member: Array) -> Array:
    """(decoys, templates), from ``chance`` (decoys, templates, components)."""
    free = np.ones(chance.shape[1:], bool)
    free[:, component[member]] = False
    free[member, component[member]] = True
    return (chance * free).max(axis=2)


def _p_value(observed: Array, null: Array) -> Array:
    return (1 + (null >= observed).sum(axis=0)) / (1 + len(null))
