"""This module decides which finished runs are matched together, and how they are aligned."""

from collections.abc import Iterable

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.algorithms.settings import SETTINGS, Settings
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives.cohorts import Cohort
from fmrilica.formats.derivatives.outputs import GroupFiles, RunFiles
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.io.errors import BadData, UserError, listed

_GROUP_ENTITIES = ("task", "space", "cohort", "den")


def group_runs(
    runs: Iterable[RunFiles], across_tasks: bool = False
) -> dict[tuple[str, str], list[RunFiles]]:
    """Sort runs by the name of their group and by their method.

    Tasks can be compared only if they share the same networks. With ``across_tasks``, all tasks
    therefore form one group, with a name such as task-a+b.
    """
    found: dict[tuple[str, str], list[RunFiles]] = {}
    named = [(run, entities.parse(run.name)) for run in runs]
    tasks = "+".join(sorted({parsed["task"] for _, parsed in named})) if across_tasks else None
    for run, parsed in named:
        parsed |= {"task": tasks} if tasks else {}
        name = entities.join({key: parsed[key] for key in _GROUP_ENTITIES if key in parsed})
        found.setdefault((name, run.method), []).append(run)
    return found


def kind_of(name: str) -> tuple[str | None, ...]:
    """Return the task and the space of a run. Runs that share them belong to one group."""
    return tuple(map(entities.parse(name).get, _GROUP_ENTITIES))


def missing_subject_warnings(subjects: list[str], name: str, runs: list[RunFiles]) -> list[str]:
    """Return a warning that names the ``subjects`` with none of these ``runs``, if any."""
    present = {entities.parse(run.name)["sub"] for run in runs}
    missing = [f"sub-{subject}" for subject in subjects if subject not in present]
    advice = f"If they have runs of {name}, run the participant level for them."
    return (
        [f"There are no {runs[0].method} results for {listed(missing)}. {advice}"]
        if missing
        else []
    )


def form_cohort(name: str, runs: list[RunFiles], settings: Settings, warnings: list[str]) -> Cohort:
    """Build the cohort of the runs that can be matched, with warnings about the others."""
    root, method = runs[0].root, runs[0].method
    warnings = list(warnings)
    results = _one_version_per_scan(_without_unfinished_subjects(runs, warnings), warnings)
    causes = list(warnings)
    alignment, results = _align(name, results, settings, warnings)
    if len(results) < 2:
        raise BadData(
            f"{root}: {name} has {counted(len(results), 'usable run')} with {method} results, but "
            "matching needs at least two. "
            + " ".join([*causes, "Run the participant level on more subjects or runs."])
        )
    name = _name_after(alignment, name, results)
    if unknown := [result.name for result in results if not result.sides_known]:
        warnings.append(
            f"The left-right orientation is unknown in {listed(unknown)}, so the maps may be "
            "mirrored."
        )
    kept = tuple(result.files for result in results)
    warnings += _mixed_settings_warnings(results)
    return Cohort(GroupFiles(root, name, method), kept, alignment, tuple(warnings))


def aligned_name(name: str, runs: list[RunFiles], settings: Settings) -> tuple[str, str | None]:
    """Return the name of a cohort of these runs, and its alignment, or None if it has none."""
    try:
        alignment, results = _align(name, [RunResult(run) for run in runs], settings, [])
    except UserError:
        return name, None
    return _name_after(alignment, name, results), alignment


def _name_after(alignment: str, name: str, results: list[RunResult]) -> str:
    """Put the space to which the runs were registered into the name of their group."""
    if alignment != "registration" or not results:
        return name
    space = results[0].sidecar["Registration"]["Space"]
    return entities.join(entities.parse(name) | {"space": space})


def _without_unfinished_subjects(runs: list[RunFiles], warnings: list[str]) -> list[RunResult]:
    unfinished = {RunResult(run).participant for run in runs if run.is_unfinished}
    if unfinished:
        warnings.append(
            f"Left out because their results are unfinished: {listed(sorted(unfinished))}. A job "
            "is still running or was stopped. Run the participant level for them again."
        )
    return [result for result in map(RunResult, runs) if result.participant not in unfinished]


def _one_version_per_scan(results: list[RunResult], warnings: list[str]) -> list[RunResult]:
    """Keep one version of each scan, such as its middle echo.

    The versions of a scan share its noise, which would look like a reproducible component.
    """
    scans = grouped_by(results, lambda result: entities.join(entities.scan(result.entities)))
    chosen = [versions[len(versions) // 2] for versions in scans.values()]
    pairs = zip(chosen, scans.values(), strict=True)
    if several := [result.name for result, versions in pairs if len(versions) > 1]:
        warnings.append(
            "Some scans have several versions, such as echoes. Only one version of each scan is "
            f"matched: {listed(several)}. To choose another version, use --bids-filter-file."
        )
    return chosen


def _align(
    name: str, results: list[RunResult], settings: Settings, warnings: list[str]
) -> tuple[str, list[RunResult]]:
    """Return how the runs are aligned with each other, and the runs for which that is possible."""
    if settings.match_on == "time":
        return "time", results
    if entities.parse(name).get("space", "native") not in entities.NATIVE_SPACES:
        return "template", results
    registered = [r for r in results if r.sidecar.get("Registration", {}).get("Usable")]
    one_subject = len({result.participant for result in results}) <= 1
    if settings.assume_aligned or (one_subject and len(registered) < len(results)):
        warnings.append("The maps are in native space, and are assumed to be aligned already.")
        return "assumed", results
    others = sorted({r.name for r in results} - {r.name for r in registered})
    if not one_subject and len({result.participant for result in registered}) < 2:
        raise BadData(
            f"{results[0].files.root}: these maps are in native space, with no usable registration "
            f"to a common space: {listed(others)}. Analyse data in a template space, such as the "
            "output of fMRIPrep, or use --match-on time. If the maps are already aligned, pass "
            "--assume-aligned."
        )
    if others:
        warnings.append(f"Left out because they have no usable registration: {listed(others)}.")
    return "registration", registered


def _mixed_settings_warnings(results: list[RunResult]) -> list[str]:
    """Return a warning for each setting that differs between the runs but should not."""
    warnings = []
    for setting in results[0].sidecar["Settings"]:
        users: dict[str, list[str]] = {}
        for result in results:
            value = result.sidecar["Settings"].get(setting)
            if isinstance(value, bool):  # a switch such as --no-registration changes the default
                value = "not given" if value == getattr(Settings, setting) else "given"
            if value is None and setting == "bootstrap_runs":
                value = "auto"
            users.setdefault(str(value), []).append(result.participant)
        if len(users) > 1 and not SETTINGS[setting].may_differ:
            uses = "; ".join(f"{value} in {listed(who)}" for value, who in users.items())
            warnings.append(
                f"Mixed settings: {SETTINGS[setting].flag} is {uses}. This can hide real "
                "differences or create false ones. Run the participant level with the same setting "
                "for all subjects."
            )
    return warnings
