"""This module records which runs a group result is of, and keeps selections from replacing others.

The names of group results do not say which sessions were selected. So the newest selection has
those names, and an earlier one is kept under names that begin with its sessions, such as ses-pre.
"""

import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.source_files import by_location
from fmrilica.formats.derivatives import inventory, outputs
from fmrilica.formats.derivatives.cohorts import Cohort
from fmrilica.formats.derivatives.outputs import GroupFiles
from fmrilica.formats.derivatives.provenance import withdraw
from fmrilica.formats.derivatives.results import GroupResult
from fmrilica.formats.derivatives.sidecars import MadeFrom
from fmrilica.formats.external import lookup
from fmrilica.formats.io.errors import UserError, listed
from fmrilica.formats.io.maps import copy_output
from fmrilica.inputs.selection import Selection
from fmrilica.stages.cohorts import kind_of
from fmrilica.stages.exclusions import Exclusions, Rules

MAX_LABEL = 40  # characters

Recorded = dict[str, list[Any]]

_SESSION_ADVICE = (
    " Select one session with --session-label, or test the difference between sessions with "
    "--compare session."
)


def record(job: Job, names: list[str], exclusions: Exclusions) -> Recorded:
    """Describe how these runs were selected, and which others of their kind were excluded."""
    excluded = exclusions.like(names)
    return {
        "Subjects": list(job.selection.labels),
        "Sessions": _sessions([*names, *excluded]),  # an exclusion makes no new selection
        "Filters": [[key, list(values)] for key, values in job.selection.filters],
        **exclusions.record(excluded),
    }


def with_selection(job: Job, cohort: Cohort, exclusions: Exclusions) -> Cohort:
    """Add to a cohort how its runs were selected, and which runs there were to select from."""
    names = [run.name for run in cohort.runs]
    selection = record(job, names, exclusions)
    subjects = entities.subjects_in(job.output_dir)
    available = available_runs(cohort.target, selection, names, subjects)
    notes = []
    if job.selection.filters:
        notes.append(f"The runs were selected with these filters: {job.selection}.")
    if len(pooled := _sessions(names)) > 1:
        is_tested = "session" in (job.settings.compare or "").split(":")
        notes.append(
            f"The sessions {listed(pooled)} are pooled: all runs of a subject are combined, except "
            f"in a comparison within subjects.{'' if is_tested else _SESSION_ADVICE}"
        )
    inputs: MadeFrom = {"runs": available, "names": job.atlas_fingerprints}
    if cohort.target.method == outputs.TEMPLATE:
        inputs["names"] = job.atlas_fingerprints | by_location(lookup.tables_of(job.args.networks))
        inputs["sources"] = by_location([job.args.networks])
    cohort = replace(cohort, warnings=(*cohort.warnings, *exclusions.motion_warnings(names)))
    return replace(cohort, selection=selection, notes=tuple(notes), made_from=inputs)


def available_runs(
    group: GroupFiles, selection: Recorded, members: Iterable[str], subjects: list[str]
) -> list[str]:
    """Return the analysed runs of ``subjects`` that fit the selection and resemble ``members``.

    Runs that the selection excludes are not among them.
    """
    root, is_given = group.root, group.method == outputs.TEMPLATE
    wanted = Selection((), tuple((key, tuple(values)) for key, values in selection["Filters"]))
    runs = []
    for subject in set(subjects) & set(selection["Subjects"] or subjects):
        runs += [
            run
            for run in inventory.started(root, subject)
            if is_given or run.method == group.method
        ]
        runs += inventory.regressions(root, subject, group.method) if is_given else []
    kinds = set(map(kind_of, members))
    names = {run.name for run in runs if not run.is_unfinished and kind_of(run.name) in kinds}
    rules = Rules.from_record(root, selection)
    return sorted(name for name in names if wanted.accepts_result(name) and not rules.reason(name))


def make_room(job: Job, cohort: Cohort) -> None:
    """Set aside the results of other sessions that have the names which ``cohort`` will write."""
    group = cohort.target
    with job.lock([outputs.GROUP_FOLDER]):
        earlier = _recorded_selection(group)
        if not earlier:  # a job may have failed after it had set this selection aside
            if (kept := _named_by_sessions(group, cohort.selection)).is_whole:
                _rename(kept, group)
        elif is_of_other_sessions(earlier, cohort.selection):
            kept = _named_by_sessions(group, earlier)
            _rename(group, kept)
            _rename(_named_by_sessions(group, cohort.selection), group)
            log.warning(
                "The earlier results of %s belong to other sessions. They are kept as %s_desc-%s.",
                *(group.name, kept.name, kept.method),
            )
        elif any(earlier.get(key, value) != value for key, value in cohort.selection.items()):
            log.warning(
                "The earlier results of %s were made from a different selection of runs, and are "
                "replaced.",
                group.name,
            )


def is_of_other_sessions(earlier: Recorded, selection: Recorded) -> bool:
    """Say whether the results of an earlier selection are kept beside those of a new one."""
    return _label(earlier) != _label(selection) and earlier["Sessions"] != selection["Sessions"]


def name_when_set_aside(name: str, selection: Recorded) -> str:
    return f"ses-{_label(selection)}_{name}"


def _recorded_selection(group: GroupFiles) -> Recorded | None:
    """Return the selection of a finished group. Before format 3, only its sessions are known."""
    try:
        facts = GroupResult(group).sidecar if group.is_whole else None
    except UserError:  # a rerun is the remedy for a damaged result
        return None
    if facts is None:
        return None
    return facts.get("Selection") or {
        "Sessions": _sessions(facts.get("Runs") or facts["Fingerprints"])
    }


def _label(selection: Recorded) -> str:
    """Name the sessions of a selection. Several that no filter chose are called "all"."""
    sessions = selection["Sessions"]
    is_chosen = len(sessions) == 1 or "ses" in dict(selection.get("Filters", []))
    label = "+".join(sessions)
    if len(label) > MAX_LABEL:  # sessions that are named by date would make a file name too long
        label = f"{sessions[0]}+{zlib.crc32(label.encode()):08x}"
    return label if sessions and is_chosen else "all"


def _named_by_sessions(group: GroupFiles, selection: Recorded) -> GroupFiles:
    return GroupFiles(group.root, name_when_set_aside(group.name, selection), group.method)


def _rename(group: GroupFiles, target: GroupFiles) -> None:
    """Give all results of a group the names of ``target``, in place of any that it has."""
    for result in (*target.comparisons(), target.summary, target):
        withdraw(result)
    results = (*group.comparisons(), group.summary, group)
    renamed = {old: replace(old, name=old.name.replace(group.name, target.name)) for old in results}
    moves = {old.plain(key): renamed[old].plain(key) for old in results for key in old.outputs}
    sidecars = {result["sidecar"] for result in results}
    # As in publishing, a sidecar never stands beside an incomplete result.
    for path in sorted(moves, key=sidecars.__contains__):
        copy_output(path, moves[path])
    for result in results:
        withdraw(result)


def _sessions(names: Iterable[str]) -> list[str]:
    return sorted(
        {entities.parse(name).get("ses", "") for name in names} - {""}, key=entities.natural
    )
