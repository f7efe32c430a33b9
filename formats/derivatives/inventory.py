"""This module finds the results that an output folder holds."""

import re
from contextlib import suppress
from pathlib import Path

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.algorithms.methods import METHODS
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import outputs
from fmrilica.formats.derivatives.outputs import (
    CLEANED_OUTPUTS,
    TEMPLATE,
    CleanedFiles,
    DualFiles,
    Files,
    GroupFiles,
    QualityFiles,
    RunFiles,
)
from fmrilica.formats.derivatives.results import GroupResult, RunResult
from fmrilica.formats.io import files, image_names
from fmrilica.formats.io.errors import UserError

_ORDER = [*METHODS, TEMPLATE]
# A user's backup, such as task-rest_old, is none of our groups.
_GROUP_NAME = re.compile(r"(ses-[^_]+_)?task-[^_]+(_(space|cohort|den)-[^_]+)*")


def started(root: Path, subject: str) -> list[RunFiles]:
    """Return, in order, every run and method of which a subject's folder holds any file."""
    found = set()
    for path in _subject_files(root, subject, "*_desc-*"):
        name, _, ending = image_names.plain(path).name.removeprefix(".").partition("_desc-")
        method = ending.split("_")[0]
        if method in METHODS and name.startswith("sub-") and path.suffix != files.PARTIAL:
            found.add(RunFiles(root, name, method))
    return sorted(found, key=_in_order)


def finished(root: Path, subject: str) -> list[RunResult]:
    """Return a subject's finished decompositions."""
    return [RunResult(run) for run in started(root, subject) if run.is_whole]


def decompositions(root: Path, name: str) -> list[RunResult]:
    """Return the finished decompositions of one run."""
    runs = (RunFiles(root, name, method) for method in METHODS)
    return [RunResult(run) for run in runs if run.is_whole]


def regressions(root: Path, subject: str, method: str = "*") -> list[DualFiles]:
    """Return a subject's finished dual regressions."""
    pattern = "sub-*_" + outputs.DUAL_OUTPUTS["sidecar"].format(method=method)
    parts = [path.name.partition("_desc-") for path in _subject_files(root, subject, pattern)]
    found = [DualFiles(root, name, rest.partition("Dual_")[0]) for name, _, rest in parts]
    return sorted((run for run in found if run.method in _ORDER and run.is_whole), key=_in_order)


def cleanings(root: Path, subject: str) -> list[CleanedFiles]:
    """Return a subject's finished cleaned series, in all spaces."""
    paths = (root / f"sub-{subject}").rglob(f"func/sub-*_{CLEANED_OUTPUTS['sidecar']}")
    return [CleanedFiles(root, path.name.partition("_desc-")[0], "") for path in sorted(paths)]


def finished_groups(root: Path) -> list[GroupResult]:
    """Return the finished matchings, and the groups that were regressed on given maps."""
    groups, folder = [], root / outputs.GROUP_FOLDER
    for path in [
        *folder.glob("[!.]*_desc-*_matching.json"),
        *folder.glob(f"*-{TEMPLATE}_networks.json"),
    ]:
        name, method = path.name.partition("_desc-")[0], entities.parse(path.name).get("desc", "")
        # Our names begin with a BIDS entity. A user's backup, such as old_task-rest, does not.
        if method in _ORDER and "-" in name.partition("_")[0]:
            groups.append(GroupFiles(root, name, method))
    return [GroupResult(group) for group in sorted(groups, key=_in_order)]


def quality_tables(root: Path) -> list[QualityFiles]:
    """Return the finished tables of quality measures. Those that were set aside come last."""
    ending = f"_{outputs.QUALITY_OUTPUTS['sidecar']}"
    folder = root / outputs.GROUP_FOLDER
    paths = (path for key in ("task", "ses") for path in sorted(folder.glob(f"{key}-*{ending}")))
    tables = (QualityFiles(root, path.name.removesuffix(ending)) for path in paths)
    return [table for table in tables if _GROUP_NAME.fullmatch(table.name) and table.is_whole]


def latest(results: list[RunResult]) -> RunResult:
    """Return the decomposition to which the shared files of a run, such as its mask, belong.

    If the mask's sidecar does not say, as before format 3, the times of the files decide.
    """
    newest_first = sorted(results, key=lambda result: -result.files["sidecar"].stat().st_mtime)
    with suppress(UserError, KeyError, StopIteration):
        shared = files.read_json(results[0].files["mask_sidecar"])["Preparation"]
        return next(result for result in newest_first if result.preparation == shared)
    return newest_first[0]


def by_run(results: list[RunResult]) -> list[list[RunResult]]:
    """Sort results into one list per run."""
    return list(grouped_by(results, lambda result: result.name).values())


def _subject_files(root: Path, subject: str, pattern: str) -> list[Path]:
    folder = root / f"sub-{subject}"
    return [*folder.glob(f"func/{pattern}"), *folder.glob(f"ses-*/func/{pattern}")]


def _in_order(found: Files) -> tuple[list[str | int], int]:
    return entities.natural(found.name), _ORDER.index(found.method)
