"""This module publishes each group's table of quality measures, which has one row per run."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from fmrilica.algorithms.measures.fences import fences
from fmrilica.algorithms.settings import Settings
from fmrilica.execution.job import Job
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.study_sources import Sessions, Source
from fmrilica.formats.bids.study_tables import PARTICIPANTS, StudyTables
from fmrilica.formats.derivatives import columns, inventory, quality
from fmrilica.formats.derivatives.columns import QUALITY_COLUMNS, QUALITY_MEASURES
from fmrilica.formats.derivatives.outputs import TEMPLATE, GroupFiles, QualityFiles, RunFiles
from fmrilica.formats.derivatives.provenance import publishing, withdraw
from fmrilica.formats.derivatives.quality import QualityResult
from fmrilica.formats.derivatives.sidecars import QualitySidecar
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import UserError
from fmrilica.formats.io.tables import write_table
from fmrilica.stages import cohorts, selections
from fmrilica.stages.designs import ComparisonSpec
from fmrilica.stages.exclusions import Exclusions, excluded_runs
from fmrilica.stages.selections import Recorded

MAX_GROUPS = 40
MAX_NUMBERED_GROUPS = 8  # numbers with more values, such as ages, are taken to be a quantity
_USUAL_GROUPINGS = ("group", "diagnosis", "site")
_PER_METHOD = ("n_components_", "n_reliable_", "n_noise_")

Groupings = dict[str, list[str | None]]


def publish_tables(
    job: Job,
    subjects: list[str],
    exclusions: Exclusions,
    spec: ComparisonSpec | None,
    done: list[GroupFiles],
) -> list[QualityFiles]:
    """Publish a table for each task and space of the selected runs, and return those tables.

    ``done`` are the groups that this job has finished. The others get a table too.
    """
    root, published = job.output_dir, []
    names = [name for name in _analysed_runs(root, subjects) if job.selection.accepts_result(name)]
    for name in names:
        exclusions.leaves_out(name)
    runs = [RunFiles(root, name, "") for name in dict.fromkeys([*names, *exclusions.reasons])]
    exclusions.warn_of_idle_names([run.name for run in runs])
    finished = {group.name for group in done}
    stored = {group.name for group in inventory.finished_groups(root)}
    for (name, _), members in cohorts.group_runs(runs, bool(spec and spec.across_tasks)).items():
        names = sorted((run.name for run in members), key=entities.natural)
        table = _Table(job, name, names, selections.record(job, names, exclusions), job.settings)
        earlier = _recorded_selection(table.target)
        if table.target.name in stored - finished and earlier and not table.selects_as(earlier):
            continue  # the earlier results stay, and so does the table of their runs
        if earlier and selections.is_of_other_sessions(earlier, table.selection):
            _set_aside(table.target, earlier)
        table.publish(spec.factors if spec else ())
        published.append(table.target)
    _withdraw_superseded(root, published, stored)
    return published


def publish_missing_tables(job: Job) -> None:
    """Publish the tables of the groups that have none, as those of earlier releases."""
    root, subjects = job.output_dir, entities.subjects_in(job.output_dir)
    for group in inventory.finished_groups(root):
        if QualityFiles(root, group.name).is_whole:
            continue
        facts = group.sidecar
        selection: Recorded = {"Subjects": [], "Sessions": [], "Filters": []}
        selection |= facts.get("Selection", {})
        members = facts.get("Runs") or list(facts["Fingerprints"])
        of_any_method = replace(group.files, method=TEMPLATE)
        if names := selections.available_runs(of_any_method, selection, members, subjects):
            names = sorted({*names, *excluded_runs(selection)}, key=entities.natural)
            settings = replace(job.settings, assume_aligned=facts["Alignment"] == "assumed")
            table = _Table(job, _plain_name(names[0]), names, selection, settings)
            table.target = QualityFiles(root, group.name)
            table.publish(())


class _Table:
    """This gathers the measures of the runs ``names``, whose task and space are in ``group``."""

    def __init__(
        self, job: Job, group: str, names: list[str], selection: Recorded, settings: Settings
    ) -> None:
        self._job, self.selection = job, selection
        self._measures: dict[str, quality.Row] = {}
        self._runs: list[RunFiles] = []
        for name in names:
            results = quality.results_of(job.output_dir, name)
            self._measures[name] = quality.measure(results)
            self._runs += [quality.describing(results).files] if results else []
        name, _ = cohorts.aligned_name(group, self._runs, settings)
        in_space = replace(settings, match_on=Settings.match_on)
        _, self._alignment = cohorts.aligned_name(group, self._runs, in_space)
        self.target = QualityFiles(job.output_dir, name)

    def selects_as(self, other: Recorded) -> bool:
        return all(other[key] == self.selection[key] for key in ("Subjects", "Filters"))

    def publish(self, factors: Iterable[str]) -> None:
        table = self._rows()
        limits = _outlier_limits(table)
        table["outlier"] = _outlying_measures(table, limits)
        sidecar: QualitySidecar = {
            "Description": "The quality measures of each run, and whether the run was excluded.",
            "Selection": self.selection,
            "OutlierLimits": limits,
            "Groupings": _groupings(self._job, list(self._measures), factors),
        }
        rows = {name: quality.fingerprint(row) for name, row in self._measures.items()}
        with publishing(self.target, {**_described(table), **sidecar}, {"rows": rows}):
            write_table(self.target["quality"], table)

    def _rows(self) -> pd.DataFrame:
        table = pd.DataFrame([quality.identify(name) | row for name, row in self._measures.items()])
        if self._alignment:
            coverage = quality.mask_coverage(self._runs, self._alignment == "registration")
            table["mask_coverage"] = table["source"].map(coverage)
        table["excluded"] = table["source"].map(excluded_runs(self.selection))
        wanted = [n for n in QUALITY_COLUMNS if n in table or not n.startswith(_PER_METHOD)]
        numbers = [name for name in wanted if name in QUALITY_MEASURES]
        return table.reindex(columns=wanted).astype(dict.fromkeys(numbers, float))


def _plain_name(run: str) -> str:
    ((name, _),) = cohorts.group_runs([RunFiles(Path(), run, "")])
    return name


def _analysed_runs(root: Path, subjects: list[str]) -> list[str]:
    """Return the runs that have a decomposition, or a dual regression on given maps."""
    runs: list[RunFiles] = []
    for subject in subjects:
        runs += [run for run in inventory.started(root, subject) if run.is_whole]
        runs += inventory.regressions(root, subject, TEMPLATE)
    return list(dict.fromkeys(run.name for run in runs))


def _described(table: pd.DataFrame) -> dict[str, dict[str, str]]:
    entries = columns.describe(table, QUALITY_COLUMNS)
    for name in ("framewise_displacement", "dvars_change"):
        entries[name]["Units"] = QUALITY_MEASURES[name].unit
    return entries


def _outlier_limits(table: pd.DataFrame) -> dict[str, list[float | None]]:
    """Return the lower and upper limit of each measure. A side that is not worse has None.

    Excluded runs count too. Otherwise every exclusion would make new outliers.
    """
    limits = {}
    for name, measure in QUALITY_MEASURES.items():
        if name in table and (
            found := fences(table[name].to_numpy(), measure.least, measure.least_share)
        ):
            sides = zip(found, ("low", "high"), strict=True)
            limits[name] = [
                round(at, 6) if measure.worse in (s, "both") else None for at, s in sides
            ]
    return limits


def _outlying_measures(table: pd.DataFrame, limits: dict[str, list[float | None]]) -> pd.Series:
    beyond = {
        name: table[name].clip(low, high).sub(table[name]).abs() > 0
        for name, (low, high) in limits.items()
    }
    rows = pd.DataFrame(beyond, table.index, dtype=bool)
    texts = [", ".join(rows.columns[row]) or None for row in rows.to_numpy(bool)]
    return pd.Series(texts, table.index, object)


def _groupings(job: Job, names: list[str], factors: Iterable[str]) -> Groupings:
    """Return the group of each run, for every variable that sorts the runs into a few groups.

    The variables are those of --compare, the columns of participants.tsv, the session and the task.
    A column that cannot be read is left out, since no result depends on these groups.
    """
    parsed = [entities.parse(name) for name in names]
    visits = [(f"sub-{run['sub']}", run.get("ses") and f"ses-{run['ses']}") for run in parsed]
    sessions: Sessions = {subject: [] for subject, _ in visits}
    for subject, session in dict.fromkeys(visits):
        sessions[subject] += [session] if session else []
    roots, found = [job.args.bids_dir], {}
    with suppress(UserError):
        roots += job.links.values()
    tables = StudyTables(roots, sessions)
    for variable in dict.fromkeys([*factors, *_participant_columns(roots, sessions)]):
        with suppress(UserError):
            if place := tables.find(variable):
                column = place[0].column(place[1])
                values = [column.value(*visit) for visit in visits]
                if _are_groups(values, len(sessions)):
                    found[variable] = [f"{v:g}" if isinstance(v, float) else v for v in values]
    for variable, key in (("session", "ses"), ("task", "task")):
        labels = [run.get(key) for run in parsed]
        if 1 < len(set(labels)) <= MAX_GROUPS:
            found.setdefault(variable, labels)
    return {name: found[name] for name in (*factors, *_USUAL_GROUPINGS, *found) if name in found}


def _participant_columns(roots: list[Path], sessions: Sessions) -> list[str]:
    for path in (root / PARTICIPANTS for root in roots):
        with suppress(UserError):
            return Source(path, {path: None}, sessions, roots).column_names
    return []


def _are_groups(values: list[Any], n_subjects: int) -> bool:
    """Say whether the values are a few groups, and not a quantity or one label per subject."""
    distinct = set(values) - {None}
    if all(isinstance(value, str) for value in distinct):
        return 1 < len(distinct) <= min(MAX_GROUPS, max(n_subjects - 1, 2))
    return 1 < len(distinct) <= min(MAX_NUMBERED_GROUPS, n_subjects / 2)


def _recorded_selection(table: QualityFiles) -> Recorded | None:
    with suppress(UserError, KeyError):  # there is no table, or it is damaged and will be replaced
        return QualityResult(table).sidecar["Selection"]
    return None


def _set_aside(table: QualityFiles, selection: Recorded) -> None:
    """Copy a table to the name that the results of its sessions have been given."""
    kept = replace(table, name=selections.name_when_set_aside(table.name, selection))
    withdraw(kept)
    for key in table.essential if table.is_whole else ():
        files.copy(table[key], kept[key])


def _withdraw_superseded(root: Path, published: list[QualityFiles], groups: set[str]) -> None:
    """Remove the earlier tables that belong to no group result, if a new one has taken over."""
    runs = {run for table in published for run in QualityResult(table).sidecar["MadeFrom"]["rows"]}
    for table in inventory.quality_tables(root):
        if table not in published and table.name not in groups:
            with suppress(UserError, KeyError):
                rows = QualityResult(table).sidecar["MadeFrom"]["rows"]
                if table.name.startswith("ses-") or runs.intersection(rows):
                    withdraw(table)
