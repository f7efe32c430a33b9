"""This module says how each variable entered a comparison, in sentences and for the sidecar."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fmrilica.algorithms.inference.variables import SUBJECT, Variable
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids.study_sources import Column

MAX_CODES = 40  # more whole numbers than this are taken as a quantity without comment
MAX_LISTED = 12
_NAMES_OF_GROUPS = re.compile(
    r"(.*[_. ])?(site|cent(er|re)|scanner|group|diagnosis|dx|cohort|batch|race|ethnicity|arm|sex)"
    r"(_?(id|code|number))?"
)


@dataclass
class Coding:
    """A coding describes the variables of one design. ``facts`` has one entry per variable."""

    facts: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_variable(self, table: pd.DataFrame, name: str, column: Column | None) -> None:
        """Describe a variable by the rows of the model. Without a column, it is from the runs."""
        variable = Variable.from_table(table, name)
        if variable.levels:
            members = Counter(g for g, _ in set(zip(variable.labels, table[SUBJECT], strict=True)))
            sizes = {group: members[group] for group in variable.level_names}
            facts = {"Type": "groups", "Reference": variable.level_names[0], "Subjects": sizes}
            within_subjects = sum(sizes.values()) > table[SUBJECT].nunique()
            noun = "levels within subjects" if within_subjects else "groups"
            self._add(name, column, facts, _groups_phrase(sizes, noun))
            return
        values = set(map(float, variable.values))
        low, high = min(values), max(values)
        phrase = f"is fitted as one slope, with values from {low:g} to {high:g}."
        if column and _may_be_codes(name, values, table[SUBJECT].nunique()):
            phrase += self._advise_groups(name, column)
        self._add(name, column, {"Type": "slope", "Range": [low, high]}, phrase)

    def add_family(self, name: str, column: Column | None, count: int) -> None:
        """Describe the column of --family."""
        facts = {"Type": "families", "Count": count}
        self._add(
            name, column, facts, f"is used to identify {counted(count, 'family', 'families')}."
        )

    def _advise_groups(self, name: str, column: Column) -> str:
        """Return how to turn numbers into groups. Warn too, if the name suggests groups."""
        remedy = f'replace the numbers by names, or list them as "Levels" in {_sidecar(column)}.'
        if _NAMES_OF_GROUPS.fullmatch(name.lower()):
            self.warnings.append(
                f"The name '{name}' suggests groups, but its numbers are fitted as one slope. To "
                f"fit one term per group, {remedy}"
            )
        return f" If these numbers stand for groups, {remedy}"

    def _add(self, name: str, column: Column | None, facts: dict[str, Any], phrase: str) -> None:
        table = column.source.path.name if column else None
        self.facts.setdefault(name, {"Table": table} | facts)
        self.notes.append(f"'{name}', from {table or 'the runs'}, {phrase}")
        if column:
            self.facts[name] |= column.reading.facts
            self.notes += [*column.reading.notes, *column.source.notes]


def _sidecar(column: Column) -> str:
    return column.reading.codebook.file


def _groups_phrase(sizes: dict[str, int], noun: str) -> str:
    groups = [f"{group} (n = {size})" for group, size in sizes.items()]
    more = f" and {len(groups) - MAX_LISTED} more" if len(groups) > MAX_LISTED else ""
    return f"is fitted as {len(groups)} {noun}: {', '.join(groups[:MAX_LISTED])}{more}."


def _may_be_codes(name: str, values: set[float], n_subjects: int) -> bool:
    """Say whether numbers could stand for groups: they are whole, and few or suitably named."""
    is_few = len(values) <= min(MAX_CODES, n_subjects / 2)
    is_suspect = is_few or bool(_NAMES_OF_GROUPS.fullmatch(name.lower()))
    return is_suspect and name.lower() != "age" and all(value.is_integer() for value in values)
