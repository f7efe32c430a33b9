"""This module decides which runs --exclude and --max-motion leave out of the group level."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self, TypeVar

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.algorithms.wording import counted
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.entities import Entities
from fmrilica.formats.derivatives import inventory, quality
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.derivatives.provenance import is_current, withdraw
from fmrilica.formats.external.run_lists import Entry, read_entries
from fmrilica.formats.io.errors import BadData, NothingFound, UserError, listed
from fmrilica.stages.cohorts import kind_of

R = TypeVar("R", bound=RunFiles)


def excluded_runs(selection: Mapping[str, list[Any]]) -> dict[str, str]:
    """Return the reason for each run that a recorded selection left out."""
    return {entry["Run"]: entry["Reason"] for entry in selection.get("Excluded", [])}


class Rules:
    """These rules say why a run is excluded. ``named`` gives the user's comment on each name."""

    def __init__(self, root: Path, named: dict[str, str], max_motion: float | None) -> None:
        self._root, self._named, self._max_motion = root, named, max_motion
        self._by_subject = grouped_by(named, lambda name: entities.parse(name).get("sub"))
        self._motions: dict[str, float] = {}

    @classmethod
    def from_record(cls, root: Path, selection: Mapping[str, list[Any]]) -> "Rules":
        named = dict.fromkeys(selection.get("Exclude", []), "")
        return Rules(root, named, next(iter(selection.get("MaxMotion", [])), None))

    def names(self, run: str) -> list[str]:
        """Return the user's names that stand for this run, or for all of this subject."""
        parsed = entities.parse(run)
        candidates = [*self._by_subject.get(parsed["sub"], []), *self._by_subject.get(None, [])]
        return [name for name in candidates if _fits(name, parsed)]

    def reason(self, run: str) -> str | None:
        """Return why a run is excluded, or None if it is not."""
        reasons = []
        if names := self.names(run):
            comments = ", ".join(dict.fromkeys(filter(None, map(self._named.get, names))))
            reasons.append(quality.NAMED + (f" ({comments})" if comments else ""))
        if (limit := self._max_motion) and (motion := self._motion(run) or 0) > limit:
            reasons.append(
                f"mean framewise displacement of {_told_apart(motion, limit)} mm, above "
                f"--max-motion {limit:g}"
            )
        return "; ".join(reasons) or None

    def _motion(self, run: str) -> float | None:
        with suppress(UserError, KeyError):  # whatever reads a damaged result says so itself
            if run not in self._motions and (results := quality.results_of(self._root, run)):
                self._motions[run] = quality.describing(results).sidecar["MeanDisplacement"]
        return self._motions.get(run)


class Exclusions(Rules):
    """This applies the flags of a job, and remembers the ``reasons`` of the runs that it left out.

    The names are checked at once, so that a typing error is reported before any work starts.
    """

    def __init__(self, job: Job) -> None:
        named = _checked_names(job) if job.args.exclude else {}
        super().__init__(job.output_dir, named, job.args.max_motion)
        self._job = job
        self.reasons: dict[str, str] = {}

    def leaves_out(self, run: str) -> bool:
        if reason := self.reason(run):
            self.reasons[run] = reason
        return bool(reason)

    def skips(self, bold: Path) -> bool:
        """Say whether an input run needs no dual regression.

        The motion of a run that was not decomposed is measured by that regression.
        """
        name = entities.join(entities.without(entities.parse(bold.name), "desc", "hemi"))
        is_known = self.names(name) or (
            self._max_motion and inventory.decompositions(self._root, name)
        )
        return bool(is_known) and self.leaves_out(name)

    def kept(self, runs: list[R]) -> list[R]:
        """Return the runs that are not excluded. If none is left, add an error to the job."""
        names = list(dict.fromkeys(run.name for run in runs))
        if self._max_motion and names and all(self._motion(name) is None for name in names):
            raise BadData(
                f"{self._root}: no selected run has a measure of head motion, which --max-motion "
                "needs. Put fMRIPrep's confounds tables in the same folders as the runs and run "
                "the participant level again, or name the runs with --exclude."
            )
        left = {name for name in names if not self.leaves_out(name)}
        if self.reasons and not left:
            self._job.errors.append(
                BadData(
                    f"{self._root}: every selected run is excluded, so nothing is left to analyse. "
                    "Name fewer runs in --exclude, or raise --max-motion."
                )
            )
        return [run for run in runs if run.name in left]

    def like(self, names: Iterable[str]) -> list[str]:
        """Return the excluded runs that have the task and the space of one of these."""
        kinds = set(map(kind_of, names))
        return sorted((run for run in self.reasons if kind_of(run) in kinds), key=entities.natural)

    def record(self, excluded: list[str]) -> dict[str, list[Any]]:
        """Return what a sidecar's ``Selection`` says of the flags, and of the ``excluded`` runs."""
        if not (self._named or self._max_motion):
            return {}
        return {
            "Exclude": list(self._named),
            "MaxMotion": [self._max_motion] if self._max_motion else [],
            "Excluded": [{"Run": run, "Reason": self.reasons[run]} for run in excluded],
        }

    def subjects(self) -> set[str]:
        """Return the subjects of whom anything is excluded, such as sub-05."""
        labels = {entities.parse(name).get("sub") for name in (*self._named, *self.reasons)}
        return {f"sub-{label}" for label in labels if label}

    def expected(self, subjects: list[str], runs: list[R]) -> list[str]:
        """Return the ``subjects`` who would be missing if they had none of these ``runs``."""
        names = [run.name for run in runs]
        tasks = {None, *(entities.parse(name)["task"] for name in names)}
        left_out = map(entities.parse, (*self.like(names), *self._named))
        excused = {parsed.get("sub") for parsed in left_out if parsed.get("task") in tasks}
        return [subject for subject in subjects if subject not in excused]

    def explain(self, error: UserError, runs: list[R]) -> UserError:
        """Add to an error about too few ``runs`` how many others were excluded, if any were."""
        if count := len(self.like(run.name for run in runs)):
            return type(error)(
                f"{error} --exclude or --max-motion left out {counted(count, 'other run')}."
            )
        return error

    def motion_warnings(self, names: list[str]) -> list[str]:
        """Return a warning that names the runs to which --max-motion could not be applied."""
        unknown = [name for name in names if self._max_motion and self._motion(name) is None]
        warning = (
            f"--max-motion could not check {listed(unknown)}, whose head motion is unknown. These "
            "runs are kept. To leave them out, name them in --exclude."
        )
        return [warning] if unknown else []

    def warn_of_idle_names(self, runs: list[str]) -> None:
        """Warn of names that stand for none of the ``runs``, though their subject has some."""
        subjects = {None, *(entities.parse(run)["sub"] for run in runs)}
        used = {name for run in runs for name in self.names(run)}
        idle = (name for name in self._named if name not in used)
        if names := [name for name in idle if entities.parse(name).get("sub") in subjects]:
            log.warning(
                "These names in --exclude match none of the selected runs: %s. The names of the "
                "runs are in the column 'source' of the quality table.",
                listed(names),
            )

    def withdraw_outdated_regressions(self, methods: Collection[str]) -> None:
        """Remove the excluded runs' dual regressions on group maps that have been replaced.

        No command would renew them, and their components are no longer those of the group.
        """
        for name in self.reasons:
            for method in methods:
                regression = RunFiles(self._root, name, method).regression(method)
                with suppress(BadData):  # a damaged one is not used either
                    if regression.is_whole and not is_current(regression):
                        with self._job.lock([f"sub-{entities.parse(name)['sub']}"]):
                            withdraw(regression)


def _fits(name: str, run: Entities) -> bool:
    """Say whether a run has all entities of a name. Whole labels are compared."""
    return all(entities.same(k, label, run.get(k)) for k, label in entities.parse(name).items())


def _told_apart(value: float, limit: float) -> str:
    """Round a value to as few decimals as still show that it is above the limit."""
    texts = (f"{value:.{digits}f}" for digits in range(2, 10))
    return next((text for text in texts if float(text) > limit), str(value))


class _Study:
    """This lists the subjects and runs that exist, in the output or in the input datasets.

    A run need not be selected, so that one list serves all tasks and sessions. It need not have
    results either, because a run that could not be analysed is often the one to exclude.
    """

    def __init__(self, folders: list[Path]) -> None:
        self._folders = list(dict.fromkeys(folders))
        self.labels = {label for folder in folders for label in entities.subjects_in(folder)}

    @classmethod
    def of(cls, job: Job) -> Self:
        with suppress(UserError):  # the group level accepts a BIDS_DIR that is no valid dataset
            return cls([job.output_dir, job.args.bids_dir, *job.links.values()])
        return cls([job.output_dir, job.args.bids_dir])

    def has(self, name: str) -> bool:
        subject = entities.parse(name).get("sub")
        labels = self.labels & {subject} if subject else self.labels
        runs = (run for label in labels for run in [f"sub-{label}", *self._runs(label)])
        return any(_fits(name, entities.parse(run)) for run in runs)

    def nearest(self, entry: Entry) -> list[str]:
        """Return the existing names that are most like one that matches nothing."""
        name = entry.name or entry.written
        if (subject := entities.parse(name).get("sub", "")) in self.labels:
            return get_close_matches(name, self._runs(subject), 3, 0)
        subjects = sorted((f"sub-{label}" for label in self.labels), key=entities.natural)
        padded = [s for s in subjects if s[4:].lstrip("0").lower() == subject.lstrip("0").lower()]
        return padded or get_close_matches(name, subjects, 3, 0)

    def _runs(self, label: str) -> set[str]:
        folders = [folder / f"sub-{label}" for folder in self._folders]
        patterns = ("func/sub-*", "ses-*/func/sub-*")
        paths = (path for folder in folders for p in patterns for path in folder.glob(p))
        return {
            entities.join(entities.without(entities.parse(path.name), "desc", "hemi"))
            for path in paths
        }


def _checked_names(job: Job) -> dict[str, str]:
    """Return the names of --exclude with their comments, and refuse any that matches nothing."""
    study = _Study.of(job)
    entries = read_entries(job.args.exclude, study.labels)
    if unknown := [entry for entry in entries if not (entry.name and study.has(entry.name))]:
        where = f" (in {unknown[0].file})" if unknown[0].file else ""
        names = listed([f"'{entry.written}'" for entry in unknown])
        raise NothingFound(
            f"--exclude names {names}{where}, but there is no such subject, run or file. The most "
            f"similar names are: {listed(study.nearest(unknown[0])) or 'none'}. Correct --exclude."
        )
    if not entries:
        log.warning("%s lists no names, so --exclude leaves nothing out.", listed(job.args.exclude))
    return {entry.name: entry.comment for entry in entries if entry.name}
