"""This module tells the user, on the screen and the pages, which results are out of date.

A result is out of date if one of its inputs has changed, or is itself out of date.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fmrilica.algorithms.wording import counted
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.source_files import SourceFiles
from fmrilica.formats.derivatives import inventory, outputs, quality
from fmrilica.formats.derivatives.outputs import Files, GroupFiles, QualityFiles, RunFiles
from fmrilica.formats.derivatives.provenance import changed_inputs, parse_input_name, regressed_data
from fmrilica.formats.derivatives.results import ComparisonResult, Result, RunResult
from fmrilica.formats.derivatives.sidecars import MadeFrom, Sidecar
from fmrilica.formats.io.errors import UserError, listed
from fmrilica.reports.banner import read_banner, write_banner
from fmrilica.stages.exclusions import excluded_runs
from fmrilica.stages.selections import available_runs

MAX_PRINTED = 12
# A method that was prepared differently from a later one is still a true result of its settings,
# so that aspect is not listed.
_CAUSES = {
    "components": "the components of {} have changed or were removed",
    "noise": "the noise labels of {} have changed",
    "input": "{} was prepared or denoised again",
    "regression": "the dual regression of {} has changed or was removed",
    "group": "the group maps of {} have changed",
}
_DECOMPOSE = "Run the participant level again."
_CLEAN = "Run the participant level with --denoise."
_REGRESS = "Repeat the command that made it."
_GROUP = (
    "Do not report this result. Update any run that is out of date, then run the group level again."
)
_QUALITY = "Run the group level again."
_REMOVED = " If a run was removed on purpose, first delete its files in the output folder."

Messages = dict[str, str]  # by the result that each is about


class Survey:
    """A survey finds the outdated results of an output folder, looking only at ``subjects``."""

    def __init__(self, root: Path, sources: SourceFiles, subjects: list[str]) -> None:
        self._root, self._sources, self._subjects = root, sources, set(subjects)
        self._known: dict[Files, list[str]] = {}

    def subject_messages(self, subject: str) -> Messages:
        """Describe a subject's outdated decompositions, cleaned series and dual regressions."""
        root = self._root
        messages: Messages = {}
        for run in inventory.started(root, subject):
            title = f"the {run.method} decomposition of {run.name}"
            messages |= _message(title, self.causes(run), _DECOMPOSE)
            messages |= self._name_messages(run, title, _DECOMPOSE)
        for series in inventory.cleanings(root, subject):
            messages |= _message(
                f"the denoised series of {series.name}", self.causes(series), _CLEAN
            )
        for run in inventory.regressions(root, subject):
            messages |= _message(
                f"the {run.method} dual regression of {run.name}", self.causes(run), _REGRESS
            )
        return messages

    def group_messages(self) -> Messages:
        """Describe the outdated matchings, summaries, comparisons and quality tables."""
        messages: Messages = {}
        for group in inventory.finished_groups(self._root):
            files, name = group.files, f"{group.name} ({group.method})"
            of_maps = [] if group.is_given else self._group_causes(files, group.name)
            messages |= _message(f"the matching of {name}", of_maps, _GROUP)
            messages |= self._name_messages(files, name, _REGRESS)
            if files.summary.is_whole:
                causes = of_maps + self._group_causes(files.summary, group.name)
                messages |= _message(f"the mean networks of {name}", causes, _GROUP)
            for test in files.comparisons():
                with suppress(UserError):
                    title = (
                        f"the comparison of '{ComparisonResult(test).sidecar['Column']}' in {name}"
                    )
                    causes = of_maps + self._group_causes(test, group.name)
                    messages |= _message(title, causes, _GROUP)
        for table in inventory.quality_tables(self._root):
            with suppress(UserError, KeyError):
                causes = list(self._quality_causes(table))
                messages |= _message(f"the quality table of {table.name}", causes, _QUALITY)
        return messages

    def _group_causes(self, target: Files, group: str) -> list[str]:
        """Add to the causes of a group's result that other runs are excluded now.

        The group's quality table has the exclusions of the last command.
        """
        causes = list(self.causes(target))
        with suppress(UserError, KeyError):
            last = quality.QualityResult(QualityFiles(self._root, group)).sidecar
            facts = Result[Files, Sidecar](target).sidecar
            now, then = (excluded_runs(found.get("Selection", {})) for found in (last, facts))
            used = {parse_input_name(self._root, name)[1].name for name in facts["MadeFrom"]}
            causes += [f"{name} is now excluded" for name in now if name in used]
            back = (name for name in then if name not in now and name in last["MadeFrom"]["rows"])
            causes += [f"{name} is no longer excluded" for name in back]
        return causes

    def _quality_causes(self, table: QualityFiles) -> Iterator[str]:
        facts = quality.QualityResult(table).sidecar
        rows, excluded = facts["MadeFrom"]["rows"], excluded_runs(facts["Selection"])
        for name, recorded in rows.items():
            if name not in excluded and self._covers(f"rows:{name}"):
                measures = quality.measure(quality.results_of(self._root, name))
                if quality.fingerprint(measures) != recorded:
                    yield f"the results of {name} have changed or were removed"
        of_any_method = GroupFiles(self._root, table.name, outputs.TEMPLATE)
        now = available_runs(of_any_method, facts["Selection"], rows, list(self._subjects))
        yield from (f"{name} was added" for name in now if name not in rows)

    def causes(self, target: Files) -> list[str]:
        """Return why a result is out of date. One that is unfinished or damaged has no causes."""
        if target not in self._known:
            self._known[target] = []
            with suppress(UserError, KeyError):  # whatever reads a damaged result says so itself
                if target.is_whole:
                    self._known[target] = list(dict.fromkeys(self._find_causes(target)))
        return self._known[target]

    def _find_causes(self, target: Files) -> Iterator[str]:
        facts = Result[Files, Sidecar](target).sidecar
        inputs = facts["MadeFrom"]
        yield from self._source_causes(inputs.get("sources", {}))
        surveyed = [
            name for name in inputs if name.partition(":")[0] in _CAUSES and self._covers(name)
        ]
        changed = changed_inputs(target, surveyed)
        if target.name.startswith("ses-"):  # a selection that was set aside
            changed = [name for name in changed if not self._serves_other_maps(name, inputs)]
        for name in surveyed:
            aspect, run = parse_input_name(self._root, name)
            causes = [
                cause for result in _results_behind(aspect, run) for cause in self.causes(result)
            ]
            yield from causes or ([_CAUSES[aspect].format(run.name)] if name in changed else [])
        if "runs" in inputs:
            group = GroupFiles(self._root, target.name, target.method)
            now = available_runs(group, facts["Selection"], inputs["runs"], list(self._subjects))
            yield from (f"{name} was added" for name in now if name not in inputs["runs"])

    def _serves_other_maps(self, name: str, inputs: MadeFrom) -> bool:
        """Return True if a run was only regressed again for another selection, on the same data."""
        aspect, run = parse_input_name(self._root, name)
        if aspect != "regression":
            return False
        now = RunResult(run.regression(run.method))
        if not now.files.is_whole or regressed_data(now) != inputs.get("data", {}).get(run.name):
            return False
        return any(now.sidecar["MadeFrom"][key] != inputs[key] for key in ("maps", "noise_units"))

    def _name_messages(self, target: Files, title: str, remedy: str) -> Messages:
        """Describe network names whose atlas has changed. No other result depends on them."""
        with suppress(UserError, KeyError):
            recorded = Result[Files, Sidecar](target).sidecar["MadeFrom"]["names"]
            causes = list(self._source_causes(recorded))
            return _message(f"the network names in {title}", causes, remedy)
        return {}

    def _source_causes(self, recorded: dict[str, str]) -> Iterator[str]:
        for uri, fingerprint in self._sources.present(recorded).items():
            name = uri.replace(":", "/").rpartition("/")[2]
            if fingerprint != recorded[uri]:
                yield f"the input {name} has changed"
            elif self._sources.is_gone(uri):
                yield f"the input {name} no longer exists"

    def _covers(self, name: str) -> bool:
        subject = entities.parse(name.partition(":")[2]).get("sub")
        if subject is None or subject in self._subjects:
            return True
        # A folder with no subjects at all is a copy of the group's results, and not a loss.
        return bool(self._subjects) and not (self._root / f"sub-{subject}").is_dir()


def _results_behind(aspect: str, run: RunFiles) -> list[Files]:
    """Return the results that an aspect of ``run`` comes from."""
    if aspect == "regression":
        return [run.regression(run.method)]
    if aspect != "input":
        return [] if aspect == "group" else [run]
    found = inventory.decompositions(run.root, run.name)
    if run.method == outputs.TEMPLATE and found:
        run = inventory.latest(found).files
    return [run, run.cleaned]


def _message(title: str, causes: list[str], remedy: str) -> Messages:
    if any(
        cause.startswith("the input") and cause.endswith("no longer exists") for cause in causes
    ):
        remedy += _REMOVED
    return {title: f"Out of date: {title}, because {listed(causes)}. {remedy}"} if causes else {}


def mark_outdated(job: Job, subjects: list[str], at_group_level: bool = False) -> None:
    """Warn of outdated results, and renew the banners of the subjects' pages and the group's.

    A job for some subjects looks only at those, so it can add to the group's banner, but
    cannot clear it.
    """
    root = job.output_dir
    printed: list[str] = []
    survey = Survey(root, job.source_files, subjects)
    for subject in subjects:
        messages = survey.subject_messages(subject)
        _renew(job, f"sub-{subject}", outputs.subject_report(root, subject), messages)
        printed += [] if at_group_level else messages.values()
    messages = survey.group_messages()
    is_partial = not at_group_level and not set(subjects) >= set(entities.subjects_in(root))
    _renew(job, outputs.GROUP_FOLDER, root / outputs.GROUP_REPORT, messages, is_partial)
    printed[:0] = messages.values()
    for text in printed[:MAX_PRINTED]:
        log.warning("%s", text)
    if len(printed) > MAX_PRINTED:
        more = counted(len(printed) - MAX_PRINTED, "more result is", "more results are")
        log.warning("%s out of date. The reports have the full list.", more)


def _renew(job: Job, lock: str, page: Path, messages: Messages, keep: bool = False) -> None:
    def wanted() -> Messages:
        return (read_banner(page) if keep else {}) | messages

    if page.is_file() and read_banner(page) != wanted():
        with job.lock([lock]):
            write_banner(page, wanted())
