"""This module writes the labels in a metrics table, and the noise tables that depend on them."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from fmrilica.algorithms.cleaning.regression import without_signal
from fmrilica.algorithms.labelling.rules import Verdict
from fmrilica.algorithms.wording import counted
from fmrilica.formats.derivatives import columns
from fmrilica.formats.derivatives.labelling import signatures
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.derivatives.results import RunResult, checksum
from fmrilica.formats.derivatives.sidecars import Denoising, RunSidecar
from fmrilica.formats.external.atlases import with_network
from fmrilica.formats.external.fix_labels import SIGNAL
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import UserError
from fmrilica.formats.io.tables import read_output_table, write_table

RULES, REVIEW, GROUP_REVIEW = "rules", "review", "group review"
# This column holds "signal" or a kind of noise. A table has it only if a group review reached it.
GROUP_VERDICT = "group_verdict"
NOTE_START = "The label file "  # every note on a review begins so
_ORTHOGONALISED = " The time courses of the signal components were regressed out of it."


@dataclass(frozen=True)
class Choice:
    """A choice is a reviewer's label for one component. Noise may come without a ``kind``.

    A choice that repeats the rules or the group review is no decision, unless it is ``deliberate``.
    Its ``origin`` is a file in FSL's format, a downloaded table, or a table that a person wrote.
    ``group_verdict`` is the group's label that the report showed when the choice was downloaded.
    """

    is_noise: bool
    kind: str | None = None
    deliberate: bool = False
    origin: Literal["fsl", "download", "person"] = "fsl"
    group_verdict: str | None = None

    def repeats(self, verdict: str | None) -> bool:
        """Return True if this says the same as ``verdict``, which is signal or a kind of noise."""
        if verdict is None:
            return False
        return self.is_noise == (verdict != SIGNAL) and self.kind in (None, verdict)


Row = dict[Any, Any]
Choices = dict[str, Choice]
GroupChoices = dict[str, Choice | None]  # None withdraws the label of an earlier group review


@dataclass(frozen=True)
class Decisions:
    """These are the choices for one decomposition, from reviews of the run and of its group."""

    of_run: Choices = field(default_factory=dict)
    of_group: GroupChoices = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.of_run | self.of_group)


def label_columns(verdicts: list[Verdict]) -> dict[str, Any]:
    """Return the label columns of a metrics table, from the rules' verdicts."""
    return {
        "artefact": [verdict.kind and verdict.reason for verdict in verdicts],
        "label": ["noise" if verdict.kind else "signal" for verdict in verdicts],
        "noise_kind": [verdict.kind for verdict in verdicts],
        "decided_by": RULES,
        "noise_score": [verdict.score for verdict in verdicts],
        "rules_kind": [verdict.kind for verdict in verdicts],
        "rules_reason": [verdict.reason for verdict in verdicts],
    }


def reviewed(result: RunResult) -> Decisions:
    """Return the decisions of earlier reviews."""
    earlier = Decisions()
    for row in result.table("metrics").to_dict("records"):
        if row["decided_by"] == REVIEW:
            kind = _text(row["noise_kind"])
            earlier.of_run[row["component"]] = Choice(row["label"] == "noise", kind, True)
        if verdict := _text(row.get(GROUP_VERDICT)):
            kind = None if verdict == SIGNAL else verdict
            earlier.of_group[row["component"]] = Choice(bool(kind), kind)
    return earlier


def relabel(target: RunFiles, choices: Choices | Decisions) -> None:
    """Apply ``choices`` to a metrics table, and rewrite the files that depend on it.

    A decision on the run outranks one on its group, and that outranks the rules. Components that
    ``choices`` does not name keep their labels.
    """
    decisions = choices if isinstance(choices, Decisions) else Decisions(choices)
    rows = RunResult(target).table("metrics").to_dict("records")
    metrics = pd.DataFrame([_decided(row, decisions) for row in rows])
    if metrics[GROUP_VERDICT].isna().all():
        metrics = metrics.drop(columns=GROUP_VERDICT)
    metrics = with_network(metrics)
    _write_noise(target, metrics)
    files.write_json(target["columns"], columns.describe(metrics, columns.RUN_COLUMNS))
    write_table(target["metrics"], metrics)


def _decided(row: Row, decisions: Decisions) -> Row:
    """Return a component's row as it is after the ``decisions``."""
    name, rules = row["component"], _text(row["rules_kind"]) or SIGNAL
    group = former = _text(row.get(GROUP_VERDICT))
    if name in decisions.of_group:
        given = decisions.of_group[name]
        group = _verdict(given, rules) if given else None
    row = row | {GROUP_VERDICT: group}
    if choice := decisions.of_run.get(name):
        if _is_decision(choice, row, rules, former):
            return row | _label_cells(row, _verdict(choice, rules), REVIEW)
    elif row["decided_by"] == REVIEW or name not in decisions.of_group:
        return row
    return row | _label_cells(row, group or rules, GROUP_REVIEW if group else RULES)


def _is_decision(choice: Choice, row: Row, rules: str, former: str | None) -> bool:
    """Return True if a choice for a run is a person's decision, and does not only repeat a label.

    ``former`` is the group's verdict from before this command, which a download may still repeat.
    """
    if choice.deliberate:
        return True
    if choice.group_verdict:
        return not choice.repeats(choice.group_verdict)
    group = row[GROUP_VERDICT]
    if choice.repeats(rules):
        return choice.origin == "person" and group is not None and not choice.repeats(group)
    if choice.origin != "fsl":  # only FSL's formats give the group's labels without saying so
        return True
    was_decided = row["decided_by"] == REVIEW and choice.repeats(_text(row["noise_kind"]) or SIGNAL)
    return was_decided or not any(map(choice.repeats, (group, former)))


def _verdict(choice: Choice, rules: str) -> str:
    """Return signal or the kind of noise. A choice without a kind takes that of the rules."""
    if not choice.is_noise:
        return SIGNAL
    return choice.kind or ("unstructured" if rules == SIGNAL else rules)


def _label_cells(row: Row, verdict: str, decided_by: str) -> Row:
    """Return the cells of a component's row that a verdict sets."""
    kind = None if verdict == SIGNAL else verdict
    agrees = kind == _text(row["rules_kind"])
    return {
        "label": "noise" if kind else SIGNAL,
        "noise_kind": kind,
        "artefact": kind
        and (row["rules_reason"] if agrees else f"was labelled noise in the {decided_by}"),
        "decided_by": decided_by,
    }


def _write_noise(target: RunFiles, metrics: pd.DataFrame) -> None:
    """Write the noise components' time courses: as they are, and as confounds for a GLM.

    A table needs a column, so without noise components there is none.
    """
    noise = metrics[metrics["label"] == "noise"]
    if noise.empty:
        for key in ("noise", "noise_columns", "confounds", "confound_columns"):
            files.remove(target[key])
        return
    mixing, names = read_output_table(target["mixing"]), list(noise["component"])
    confounds = without_signal(mixing[names].to_numpy(), mixing.drop(columns=names).to_numpy())
    write_table(target["noise"], mixing[names])
    write_table(target["confounds"], pd.DataFrame(confounds, columns=names))
    for key, note in {"noise_columns": "", "confound_columns": _ORTHOGONALISED}.items():
        meanings = {
            row.component: {
                "Description": (
                    f"The time course of a noise component (kind: {row.noise_kind}). Reason for "
                    f"the label: {row.artefact}.{note}"
                )
            }
            for row in noise.itertuples()
        }
        files.write_json(target[key], meanings)


def _text(cell: Any) -> str | None:
    return cell if isinstance(cell, str) else None


def record_notes(target: RunFiles, notes: list[str], keep_earlier: bool = False) -> None:
    """Put the notes on a review into the sidecar, by default in place of the earlier ones."""
    path = target["sidecar"]
    sidecar, times = files.read_json(path), path.stat()
    before = sidecar.get("Notes", [])
    kept = [note for note in before if keep_earlier or not note.startswith(NOTE_START)]
    after = kept + [note for note in notes if note not in kept]
    if after != before:
        files.write_json(path, sidecar | {"Notes": after})
        # In older formats, the sidecars' times tell which method was run last.
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def no_signal_warnings(results: list[RunResult]) -> list[str]:
    """Return a warning for each decomposition whose components are all labelled noise."""
    return [
        f"No signal was found by {result.method}: every component ({len(labels)} in total) is "
        "labelled noise. Denoising cannot repair such a run. Review the components, and leave the "
        "run out if they are all artefacts."
        for result in results
        if ((labels := result.table("metrics")["label"]) == "noise").all()
    ]


def removed_everything(cleaning: Denoising, results: list[RunResult]) -> bool:
    """Return True if a cleaning removed every component of the decomposition that it used."""
    counts = [r.sidecar["NumberOfComponents"] for r in results if r.method == cleaning["Method"]]
    return len(cleaning["Removed"]) in counts


def review_to_keep(target: RunFiles, new_mixing: Path, facts: RunSidecar) -> Decisions:
    """Return the earlier review of a run, if the new decomposition has the same components.

    In that case ``facts`` gets the earlier checksums, so that labels which name them still apply.
    """
    if not target.is_whole:
        return Decisions()
    earlier = RunResult(target)
    try:
        review, sidecar = reviewed(earlier), earlier.sidecar
        tables = (earlier.table("mixing"), read_output_table(new_mixing))
        is_same = signatures.are_the_same(*(table.to_numpy(float) for table in tables))
    except (UserError, KeyError, ValueError):  # a rerun is the remedy for a damaged result
        return Decisions()
    if is_same:
        known = {*sidecar.get("EarlierIdentities", []), earlier.identity}
        if identities := sorted(known - {checksum(new_mixing)}):
            facts["EarlierIdentities"] = identities
        facts["Notes"] += [note for note in sidecar["Notes"] if note.startswith(NOTE_START)]
        return review
    if review:
        facts["Warnings"].append(
            f"The review of {counted(len(review), target.method + ' component')} was made for an "
            "earlier decomposition, and no longer applies. Review the new components."
        )
    return Decisions()
