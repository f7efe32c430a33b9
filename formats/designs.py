"""From columns of participants.tsv to the model of a comparison, and the words for it."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array, standardise
from fmrilica.algorithms.inference.model import Model
from fmrilica.formats import entities
from fmrilica.formats.cohorts import listed
from fmrilica.formats.confounds import DISPLACEMENT
from fmrilica.formats.errors import BadData
from fmrilica.formats.participants import Participants, Variable
from fmrilica.formats.tables import plain

# A group of such a name is the one that is subtracted. Otherwise the first by name is.
_REFERENCES = {"control", "controls", "ctrl", "hc", "healthy", "placebo", "sham", "td"}
COLLINEAR = 1e-3  # what may be left of a column, of length 1, once the others are fitted
MAX_GROUPS = 8


@dataclass(frozen=True)
class Question:
    table: Path
    column: str
    covariates: tuple[str, ...]


@dataclass(frozen=True)
class Design:
    """``groups`` is empty if the column is a number. ``contrasts`` names the model's."""

    model: Model
    subjects: list[str]
    values: list[Any]
    groups: list[str]
    contrasts: list[str]
    without_covariates: Model
    warnings: list[str]


def design_of(question: Question, motion: dict[str, float | None]) -> Design:
    """``motion`` has each subject with results, and its mean displacement if that is known."""
    table = Participants(question.table, list(motion))
    variables = [table.variable(question.column, "--compare")]
    variables += [_covariate(table, name, motion) for name in question.covariates]
    subjects = [s for s in motion if all(s in variable.values for variable in variables)]
    warnings = _left_out(table, variables, list(motion))
    values = [[variable.values[subject] for subject in subjects] for variable in variables]
    groups = _groups(values[0])
    _require_groups(question, values[0], groups, warnings)
    blocks = [_columns(own) for own in values]
    _require_estimable(question, blocks, warnings)
    contrasts, names = _contrasts(question.column, groups)
    covariates = np.hstack([np.empty((len(subjects), 0)), *blocks[1:]])
    models = [Model(blocks[0], own, contrasts) for own in (covariates, covariates[:, :0])]
    warnings += _too_few(values[0])
    return Design(models[0], subjects, values[0], groups, names, models[1], warnings)


def _covariate(table: Participants, name: str, motion: dict[str, float | None]) -> Variable:
    if plain(name) != DISPLACEMENT or table.has(name):
        return table.variable(name, "--covariates")
    return Variable(name, {subject: mm for subject, mm in motion.items() if mm is not None})


def _left_out(table: Participants, variables: list[Variable], subjects: list[str]) -> list[str]:
    """Everyone is named, however many."""
    reasons = {
        f"they are not in {table.path.name}": [s for s in subjects if s not in table.rows],
        f"they are in {table.path.name}, but have no results here": table.unmatched,
    }
    for variable in variables:
        lacking = [subject for subject in table.rows if subject not in variable.values]
        reasons[f"they have no value of '{variable.name}'"] = lacking
    notes = [f"Not compared, as {why}: {', '.join(who)}." for why, who in reasons.items() if who]
    return [*table.warnings, *notes]


def _groups(values: list[Any]) -> list[Any]:
    """The reference comes first. Two numbers are two groups."""
    levels = set(values)
    if not all(isinstance(value, str) for value in levels):
        return sorted(levels) if len(levels) <= 2 else []
    return sorted(levels, key=lambda v: (v.lower() not in _REFERENCES, entities.natural(v.lower())))


def _columns(values: list[Any]) -> Array:
    if groups := _groups(values):
        return np.array([[value == group for group in groups[1:]] for value in values], float)
    return np.array(values, float)[:, None]


def _contrasts(column: str, groups: list[Any]) -> tuple[Array, list[str]]:
    """Every pair of groups, the later less the earlier."""
    if not groups:
        return np.ones((1, 1)), [f"slope on {column}"]
    rows, pairs = np.eye(len(groups))[:, 1:], list(combinations(range(len(groups)), 2))
    names = [f"{group_name(groups[b])} minus {group_name(groups[a])}" for a, b in pairs]
    return np.array([rows[b] - rows[a] for a, b in pairs]), names


def group_name(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _require_groups(
    question: Question, values: list[Any], groups: list[Any], notes: list[str]
) -> None:
    counts, where = Counter(values), f"{question.table}: '{question.column}'"
    if len(counts) < 2:
        found = f"is {group_name(values[0])} for every" if values else "has no value for any"
        fault = f"{where} {found} subject with results. A comparison needs two values."
        raise BadData(" ".join([fault, *notes]))
    if lone := [group_name(group) for group in groups if counts[group] < 2]:
        fault = (
            f"{where} has a group of only one subject: {listed(lone)}. Correct its spelling, "
            "join it to another group, or write n/a to leave it out."
        )
        raise BadData(" ".join([fault, *notes]))
    if len(groups) > MAX_GROUPS:
        raise BadData(f"{where} has {len(groups)} groups. Compare at most {MAX_GROUPS}.")


def _require_estimable(question: Question, blocks: list[Array], notes: list[str]) -> None:
    names, (n_subjects, n_terms) = [question.column, *question.covariates], np.hstack(blocks).shape
    if n_subjects < n_terms + 3:
        fault = (
            f"{question.table}: {n_subjects} subjects are too few for a model of "
            f"{', '.join(names)}, which needs {n_terms + 3}. Add subjects, or leave covariates out."
        )
        raise BadData(" ".join([fault, *notes]))
    for index, block in enumerate(blocks[1:], 1):
        where = f"{question.table}: the covariate '{names[index]}'"
        if not block.size:
            raise BadData(f"{where} is the same for every subject. Leave it out of --covariates.")
        if _is_collinear(blocks[: index + 1]):
            alone = [names[own] for own in range(index) if _is_collinear([blocks[own], block])]
            raise BadData(
                f"{where} is collinear with {', '.join(alone or names[:index])}, so their effects "
                "cannot be told apart. Leave it out of --covariates."
            )


def _is_collinear(blocks: list[Array]) -> bool:
    return bool(np.linalg.svd(standardise(np.hstack(blocks).T), compute_uv=False)[-1] < COLLINEAR)


def _too_few(values: list[Any]) -> list[str]:
    """Groups of one size can swap names, which a two-sided test cannot tell from the truth."""
    sizes = list(Counter(values).values())
    arrangements = math.factorial(len(values)) // math.prod(map(math.factorial, sizes))
    if arrangements >= 20 * (2 if len(set(sizes)) == 1 else 1):
        return []
    return [f"{len(values)} subjects allow too few permutations for any p to reach 0.05."]
