"""This module builds the design of a comparison from --compare, the study's tables and its runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import UnsuitableData
from fmrilica.algorithms.inference.design import Design, build_design
from fmrilica.algorithms.inference.requirements import UnsuitableGroups
from fmrilica.algorithms.inference.variables import (
    SESSION,
    SUBJECT,
    TASK,
    named_groups_in_order,
    varies_within_subjects,
)
from fmrilica.algorithms.settings import SCAN_PROPERTIES, Settings
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids.spellings import loose_matches, with_prefix
from fmrilica.formats.bids.study_sources import Column
from fmrilica.formats.bids.study_tables import StudyTables
from fmrilica.formats.derivatives.cohorts import Comparison
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.tables import plain
from fmrilica.stages.coding import Coding

_CHOOSING_SESSIONS = (
    "Select sessions with --session-label. If they are named by date, name the visits in a column "
    "of sessions.tsv, and compare that column."
)


class RefusedDesign(BadData):
    """The comparison cannot be made with these runs and tables."""


@dataclass(frozen=True)
class ComparisonSpec:
    """This holds what the user asked to test.

    ``factors`` are the parts of ``effect`` between its colons. ``roots`` are the folders in which
    the study's tables are looked for. ``excluded_subjects`` returns the subjects of whom the user
    has excluded something, so that they are not reported as missing.
    """

    roots: tuple[Path, ...]
    effect: str
    factors: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    family: str | None = None
    variance: str = Settings.variance
    measures: tuple[str, ...] = Settings.measures
    across_tasks: bool = False
    group_order: str = Settings.group_order
    excluded_subjects: Callable[[], set[str]] = set

    @classmethod
    def from_settings(cls, settings: Settings, roots: Sequence[Path]) -> "ComparisonSpec":
        """Build the specification, and check that every column that it names exists.

        The check comes first, so that a typing error is reported before the slow matching.
        """
        effect, tables = str(settings.compare), StudyTables(roots, {})
        is_one_column = ":" not in effect or tables.find(effect)
        factors = (effect,) if is_one_column else tuple(map(str.strip, effect.split(":")))
        wanted = [(name, "--compare") for name in factors]
        from_tables = [name for name in settings.covariates if plain(name) not in SCAN_PROPERTIES]
        wanted += [(name, "--covariates") for name in from_tables]
        wanted += [(settings.family, "--family")] if settings.family else []
        for name, flag in wanted:
            if plain(name) not in (SESSION, TASK):
                tables.require(name, flag)
        across_tasks = any(plain(name) == TASK and not tables.find(name) for name, _ in wanted)
        options = (settings.covariates, settings.family, settings.variance, settings.measures)
        return cls(tuple(roots), effect, factors, *options, across_tasks, settings.group_order)

    def before_regression(self) -> "ComparisonSpec":
        """Return a copy without the covariates that are known only after dual regression."""
        known = (name for name in self.covariates if plain(name) not in SCAN_PROPERTIES)
        return replace(self, covariates=tuple(known))


def run_table(results: Sequence[RunResult]) -> pd.DataFrame:
    """Return one row per run, with its name, its entities and what is known of the scan."""
    return pd.DataFrame(map(_run_row, results))


def _run_row(result: RunResult) -> dict[str, Any]:
    facts = result.sidecar
    cleaning = (facts.get("Input") or {}).get("Cleaning")
    scan = {
        "framewise_displacement": facts.get("MeanDisplacement"),
        "noise_level": facts.get("NoiseLevel"),
        "n_volumes": facts.get("VolumesUsed", facts["NumberOfVolumes"] - facts["DummyScans"]),
        "repetition_time": facts["RepetitionTime"],
        "n_components_removed": len(cleaning["Removed"]) if cleaning else 0,
    }
    entities = {SESSION: result.entities.get("ses"), TASK: result.entities.get("task")}
    numbers = {name: np.nan if value is None else float(value) for name, value in scan.items()}
    return {"name": result.name, SUBJECT: result.participant} | entities | numbers


def plan_comparison(spec: ComparisonSpec, runs: pd.DataFrame) -> Comparison:
    """Look up the variables of each run in ``run_table``, and build the model."""
    try:
        return _plan(spec, runs)
    except BadData as error:
        count = len(spec.excluded_subjects())
        also = (
            f" --exclude or --max-motion left out runs of {counted(count, 'subject')}."
            if count
            else ""
        )
        raise RefusedDesign(f"{error}{also}") from None


def _plan(spec: ComparisonSpec, runs: pd.DataFrame) -> Comparison:
    variables = _Variables(spec, runs)
    for name in spec.factors:
        variables.add(name, "--compare")
    within = any(varies_within_subjects(variables.table, name) for name in spec.factors)
    cells = runs.groupby([SUBJECT, SESSION, TASK] if within else SUBJECT, dropna=False).ngroup()
    counts = [name for name in spec.covariates if plain(name) == "n_runs"]
    for name in (name for name in spec.covariates if name not in counts):
        variables.add(name, "--covariates", sessions_first=within)
    runs = variables.runs = runs.assign(n_runs=_count_usable_runs(variables.table, cells))
    for name in counts:
        variables.add(name, "--covariates", sessions_first=within)
    if spec.family:
        variables.add(spec.family, "--family")
    needed = [*spec.factors, *spec.covariates]
    model = (spec.factors, spec.covariates, spec.family, spec.variance)
    try:
        design = build_design(variables.table, *model, cells.to_numpy())
    except UnsuitableData as error:
        where = ", ".join(dict.fromkeys(variables.paths.values())) or f"--compare {spec.effect}"
        in_sessions = isinstance(error, UnsuitableGroups) and error.variable == SESSION
        advice = [_CHOOSING_SESSIONS] if in_sessions else []
        message = " ".join(
            [f"{where}: {error}.", *advice, *variables.warnings(needed), *variables.notes]
        )
        raise BadData(message) from None
    warnings = variables.warnings([name for name in needed if name not in design.unused_covariates])
    sources = {name: Path(path).name for name, path in variables.paths.items()}
    coding = variables.coding(spec, design)
    warnings += [*coding.warnings, *_design_warnings(spec, design)]
    asked = (spec.effect, spec.covariates, spec.family, spec.measures)
    notes = tuple(dict.fromkeys(coding.notes))
    return Comparison(*asked, design, runs, sources, warnings, notes, coding.facts)


def _count_usable_runs(table: pd.DataFrame, observations: pd.Series) -> pd.Series:
    """Count, for each run, the runs of its observation that lack no value which the others have."""
    known = table.notna()
    usable = known.eq(known.groupby(observations).transform("max")).all(axis=1)
    return usable.groupby(observations).transform("sum").astype(float)


class _Variables:
    """This collects the variables of a design in ``table``, which has one row per run."""

    def __init__(self, spec: ComparisonSpec, runs: pd.DataFrame) -> None:
        self._by_code = spec.group_order == "codes"
        self._excluded = spec.excluded_subjects()
        self.runs, self.table = runs, runs[[SUBJECT, SESSION]].copy()
        self.paths: dict[str, str] = {}
        self._columns: dict[str, Column] = {}
        sessions = [f"ses-{label}" if pd.notna(label) else None for label in runs[SESSION]]
        self._visits = list(zip(runs[SUBJECT], sessions, strict=True))
        self._sessions: dict[str, list[str]] = {subject: [] for subject in runs[SUBJECT]}
        for subject, session in dict.fromkeys(self._visits):
            self._sessions[subject] += [session] if session else []
        self._tables = StudyTables(spec.roots, self._sessions)

    def add(self, name: str, flag: str, sessions_first: bool = False) -> None:
        """Add the variable ``name``, which the option ``flag`` asked for, to the table."""
        if self._comes_from_runs(name, flag):
            if self.runs[plain(name)].isna().all() and plain(name) == SESSION:
                raise BadData(
                    f"'{name}' in {flag} needs sessions, but {self.runs['name'].iloc[0]} and the "
                    "other runs have no session in their names. Use a column of a table, such as "
                    "participants.tsv, instead."
                )
            self.table[name] = self.runs[plain(name)]
            return
        source, heading = self._tables.require(name, flag, sessions_first)
        self._columns[name] = column = source.column(heading, as_ids=flag == "--family")
        self.table[name] = pd.Series([column.value(*visit) for visit in self._visits])
        if names := column.reading.names:
            within = varies_within_subjects(self.table, name)
            order = named_groups_in_order(names, within, self._by_code)
            self.table[name] = pd.Categorical(self.table[name], order)
        self.paths[name] = str(source.path)

    @property
    def notes(self) -> list[str]:
        """Return what was inferred about the cells, which may explain why a design is refused."""
        return [note for column in self._columns.values() for note in column.reading.notes]

    def coding(self, spec: ComparisonSpec, design: Design) -> Coding:
        """Describe how each variable entered the model."""
        coding, used = Coding(), self.table.iloc[np.concatenate(design.observations)]
        covariates = [name for name in spec.covariates if name not in design.unused_covariates]
        for name in dict.fromkeys([*spec.factors, *covariates]):
            coding.add_variable(used, name, self._columns.get(name))
        if spec.family:
            coding.add_family(spec.family, self._columns.get(spec.family), design.n_blocks)
        return coding

    def _comes_from_runs(self, name: str, flag: str) -> bool:
        """Return True if the variable is read from the runs, and not from a table of the study.

        A table's column of the same name is preferred, except for a session or task that varies
        within subjects.
        """
        key = plain(name)
        if key in (SESSION, TASK):
            return varies_within_subjects(self.runs, key) or not self._tables.find(name)
        return flag == "--covariates" and key in SCAN_PROPERTIES and not self._tables.find(name)

    def warnings(self, needed: list[str]) -> list[str]:
        """Return warnings that name every subject or run that is left out, however many."""
        reasons: dict[str, list[str]] = {}
        for name in needed:
            lacking = self._without_value(name)
            if name in self._columns:
                source = self._columns[name].source
                listed = set(source.subjects.values())
                absent = [subject for subject in self._sessions if subject not in listed]
                reasons[f"they are not in {source.path.name}"] = absent
                unmatched = self._not_excluded(source.unmatched)
                reasons[
                    f"they are in {source.path.name} but have no results in the output folder"
                ] = unmatched
                lacking = [who for who in lacking if who not in absent]
            reasons[f"they have no value for '{name}'"] = lacking
        notes = [
            f"Left out of the comparison, because {why}: {', '.join(who)}."
            for why, who in reasons.items()
            if who
        ]
        readings = [column.reading for column in self._columns.values()]
        return [warning for reading in readings for warning in reading.warnings] + notes

    def _not_excluded(self, ids: list[str]) -> list[str]:
        """Return those of a table's ids that stand for no excluded subject, however spelled."""
        loose = loose_matches(ids, self._excluded)
        return [id_ for id_ in ids if loose.get(id_, with_prefix(id_, "sub")) not in self._excluded]

    def _without_value(self, name: str) -> list[str]:
        """Return the subjects without a value, or their runs if only some have none."""
        missing = self.table[name].isna()
        wholly = missing.groupby(self.runs[SUBJECT]).transform("all")
        return list(dict.fromkeys(self.runs[SUBJECT].where(wholly, self.runs["name"])[missing]))


def _design_warnings(spec: ComparisonSpec, design: Design) -> list[str]:
    warnings = []
    if design.left_out:
        warnings.append(
            f"Left out of the comparison, because '{spec.effect}' is tested within subjects and "
            f"does not change in these subjects: {', '.join(design.left_out)}. To compare between "
            "subjects instead, select one session with --session-label."
        )
    if design.uneven_sessions:
        warnings.append(
            "Some subjects missed a session, so a change between sessions could be mistaken for "
            "this effect. Add session to --covariates."
        )
    for name in design.unused_covariates:
        cause = (
            "it does not change within subjects, and each subject is compared with itself"
            if design.within
            else "its mean over a subject's runs is the same for every subject"
        )
        warnings.append(f"The covariate '{name}' is not needed, because {cause}.")
    small = design.size_warning(bool(spec.family), len(spec.measures))
    return [*warnings, small] if small else warnings
