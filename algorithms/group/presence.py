"""This module decides whether a subject has a group component, or matched it only by chance.

The matches of a template (a group's consensus map) are a mixture. Chance matches are distributed as
those of the template's surrogates. Members' matches follow Student's t on the scale of Fisher's z.
Their centre, width and share are fitted by expectation maximisation (EM).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.nulls.surrogates import Surrogate
from fmrilica.algorithms.group.assignment import Assignment, Subject

N_COPIES = 99
FOUND = 0.5  # the probability above which a subject is a member
DOUBTFUL_P = 0.2  # a match with a larger p is not a member, however common the component
RUN_P = 0.05
EM_STEPS = 30
# Heavy tails and a minimum width leave room for a subject whose scans are worse than the rest.
DEGREES_OF_FREEDOM, MIN_WIDTH = 4, 0.05
_GRID = np.linspace(0, 2.7, 271)  # values of Fisher's z
_KERNEL_STEPS = 3


@dataclass(frozen=True)
class SubjectTest:
    """This is the comparison of one subject's matches with its chance matches."""

    observed: Array  # (templates,)
    chance: Array  # (copies, templates)
    p_values: Array  # (templates,)
    runs: Array  # (runs, templates): the runs that have the component, if the subject has it


def draw_surrogates(
    templates: Array, surrogates: Sequence[Surrogate], rng: np.random.Generator
) -> Array:
    """Draw surrogates of the templates, equally from all kinds: (copies, templates, features)."""
    copies = np.empty((N_COPIES, *templates.shape), np.float32)
    for index, template in enumerate(templates):
        drawn = np.vstack([draw(template, N_COPIES // 2, rng) for draw in surrogates])
        copies[:, index] = drawn[np.resize(rng.permutation(len(drawn)), N_COPIES)]
    return copies


def compare_with_chance(subject: Subject, assignment: Assignment, copies: Array) -> SubjectTest:
    """Compare a subject's matches with its matches to ``copies``, the displaced templates.

    A subject who lacks a network is paired with the best of its components that other networks
    leave free. So the copies also choose among those components.
    """
    rows = copies.reshape(-1, copies.shape[2])
    matches = [np.abs(rows @ run.maps.T).reshape(*copies.shape[:2], -1) for run in subject]
    observed = np.abs(assignment.correlation)
    taken = np.zeros(observed.shape, bool)
    for _ in range(3):
        runs = zip(matches, assignment.component, taken, strict=True)
        chance = np.array([_best_free(*run) for run in runs]).swapaxes(0, 1)
        p_values = _p_value(observed.mean(axis=0), chance.mean(axis=1))
        convincing = (_p_value(observed, chance) <= RUN_P) | (observed == observed.max(axis=0))
        convincing &= assignment.component >= 0
        taken = convincing & (p_values <= DOUBTFUL_P)
    return SubjectTest(observed.mean(axis=0), chance.mean(axis=1), p_values, convincing)


def probabilities(tests: list[SubjectTest]) -> Array:
    """Return the posterior probability of being a member, of shape (subjects, templates)."""
    observed = np.array([test.observed for test in tests]).T
    chance = np.array([test.chance for test in tests]).T
    p_values = np.array([test.p_values for test in tests]).T
    rows = zip(_fisher_z(observed), _fisher_z(chance), p_values, strict=True)
    return np.reshape([_posterior(*row) for row in rows], observed.shape).T


def _posterior(z: Array, chance: Array, p_values: Array) -> Array:
    """Fit the mixture for one template, and return each subject's probability of membership."""
    by_chance, possible = _density(chance), p_values <= DOUBTFUL_P
    # Start from the closest matches. Otherwise the members' part would fit the tail of chance.
    posterior = np.where(p_values <= max(np.sort(p_values)[1], 0.02), 1.0, 0.0)
    for _ in range(EM_STEPS):
        centre = np.average(z, weights=posterior + 1e-12)
        variance = np.average((z - centre) ** 2, weights=posterior + 1e-12)
        width = np.sqrt(variance + MIN_WIDTH**2)
        prior_odds = (posterior.sum() + 1) / ((1 - posterior).sum() + 1)
        odds = prior_odds * np.interp(z, _GRID, _likelihood_ratio(centre, width, by_chance))
        posterior = possible * odds / (1 + odds)
    return posterior


def _density(chance: Array) -> Array:
    """Estimate the density of the chance matches on ``_GRID``.

    One more draw is spread over the whole grid, to cover the values that no draw reached.
    """
    step = _GRID[1]
    counts = np.bincount(np.rint(chance.ravel() / step).astype(int), minlength=len(_GRID))
    smooth = ndimage.gaussian_filter1d(counts.astype(float), _KERNEL_STEPS) + 1 / len(_GRID)
    return smooth / (smooth.sum() * step)


def _likelihood_ratio(centre: float, width: float, by_chance: Array) -> Array:
    """Return the ratio of the members' density to that of chance, on ``_GRID``.

    The ratio is made monotonic, so that a closer match is never less likely to be a member.
    """
    squares = ((_GRID - centre) / width) ** 2
    shape = (1 + squares / DEGREES_OF_FREEDOM) ** (-(DEGREES_OF_FREEDOM + 1) / 2)
    ratio = shape / (shape.sum() * _GRID[1]) / by_chance
    below, above = np.split(ratio, [np.searchsorted(_GRID, centre)])
    return np.maximum.accumulate([*np.minimum.accumulate(below[::-1])[::-1], *above])


def _fisher_z(similarity: Array) -> Array:
    return np.arctanh(np.minimum(similarity, 0.99))


def _best_free(matches: Array, component: Array, taken: Array) -> Array:
    """Return each copy's best match among the components that no other template has taken.

    ``matches`` has the shape (copies, templates, components), and the result (copies, templates).
    """
    free = np.ones(matches.shape[1:], bool)
    free[:, component[taken]] = False
    free[taken, component[taken]] = True
    return (matches * free).max(axis=2)


def _p_value(observed: Array, chance: Array) -> Array:
    return (1 + (chance >= observed).sum(axis=0)) / (1 + len(chance))
