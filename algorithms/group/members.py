"""This module decides which component of each run belongs to each template (consensus map)."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.nulls.surrogates import Surrogate
from fmrilica.algorithms.group import presence
from fmrilica.algorithms.group.assignment import RunComponents, Subject
from fmrilica.algorithms.group.consensus import Consensus
from fmrilica.algorithms.parallel import thread_map
from fmrilica.algorithms.settings import Options


@dataclass(frozen=True)
class Members:
    """These are the runs' matches with the templates. Each field has shape (runs, templates)."""

    paired: Array  # the run's component, or -1 if it had none left
    correlation: Array
    p_values: Array
    probability: Array
    found: Array

    @property
    def components(self) -> Array:
        """Return each run's component for each template, or -1 where the run is not a member."""
        return np.where(self.found, self.paired, -1)

    def only(self, chosen: Array) -> "Members":
        return Members(*(getattr(self, field.name)[:, chosen] for field in fields(self)))


def find_members(
    study: list[Subject],
    units: list[list[int]],
    whole: Consensus,
    surrogates: Sequence[Surrogate],
    options: Options,
) -> Members:
    """Pair components with the final templates, and test which subjects are members.

    The pairing is repeated here because templates that arose by chance no longer compete. ``units``
    lists the runs of each subject of the ``study``.
    """
    if not len(whole.templates):
        nothing = np.zeros((sum(map(len, units)), 0))
        return Members(nothing.astype(int), nothing, nothing, nothing, nothing.astype(bool))
    rng = np.random.default_rng([options.random_seed, 3])
    copies = presence.draw_surrogates(whole.templates, surrogates, rng)
    assignments = whole.assignments(study)
    pairs = zip(study, assignments, strict=True)
    tests = list(
        thread_map(lambda pair: presence.compare_with_chance(*pair, copies), pairs, options.n_jobs)
    )
    position = np.argsort(np.concatenate(units))  # of each run in the study
    unit_of = np.repeat(np.arange(len(units)), [len(unit) for unit in units])[position]
    probability = presence.probabilities(tests)[unit_of]
    return Members(
        np.vstack([assignment.component for assignment in assignments])[position],
        np.vstack([assignment.correlation for assignment in assignments], dtype=float)[position],
        np.array([test.p_values for test in tests])[unit_of],
        probability,
        np.vstack([test.runs for test in tests])[position] & (probability > presence.FOUND),
    )


def retest(
    subject_runs: list[int], runs: list[RunComponents], components: Array, flips: Array
) -> Array:
    """Return each template's test-retest correlation: the mean over pairs of a subject's runs.

    The maps have length 1, so this mean follows from the length of their sum.
    """
    is_member = components[subject_runs] >= 0
    total = sum(
        runs[run].maps[components[run]] * (flips[run] * has)[:, None]
        for run, has in zip(subject_runs, is_member, strict=True)
    )
    count = is_member.sum(axis=0)
    pairs = np.where(count > 1, count * (count - 1), np.nan)
    return (np.square(total).sum(axis=1) - count) / pairs
