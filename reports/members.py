"""This module lists the matched components of every run, for the group page and its review."""

import csv
import zlib
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.algorithms.settings import Progress
from fmrilica.formats.derivatives.labelling import signatures
from fmrilica.formats.derivatives.labelling.labels import GROUP_REVIEW, GROUP_VERDICT
from fmrilica.formats.derivatives.outputs import RunFiles, component_number
from fmrilica.formats.derivatives.provenance import input_name
from fmrilica.formats.derivatives.results import GroupResult, RunResult
from fmrilica.formats.io.errors import UserError

_STATE_COLUMNS = ["label", "decided_by", GROUP_VERDICT]
_MATCH_COLUMNS = ["source", "participant_id", "group_component", "component", "similarity"]

State = tuple[str | None, ...]  # a component's cells in _STATE_COLUMNS
_NO_STATE: State = (None,) * len(_STATE_COLUMNS)


@dataclass(frozen=True)
class _Labels:
    """These are the present labels of a run, and the text by which a download names it."""

    identity: str
    states: dict[str, State]


def matched_runs(group: GroupResult, matches: pd.DataFrame, progress: Progress) -> dict[str, Any]:
    """Return the page's data on the runs, their members and what a review would reach.

    A member is a list, which keeps a large study small: the numbers of the group component and of
    the run's component, their similarity, and an index into ``states``. A run that has changed
    since the matching has no ``identity``, because its numbers now mean other components.
    """
    by_run = grouped_by(matches[_MATCH_COLUMNS].itertuples(), lambda row: row.source)
    states: dict[State, int] = {}
    runs: list[dict[str, Any]] = []
    n_components = 0
    sources = list(dict.fromkeys([*group.sidecar.get("Fingerprints", {}), *by_run]))
    for done, source in enumerate(sources, 1):
        labels = _present_labels(group, source)
        n_components += len(labels.states) if labels else 0
        if rows := by_run.get(source):
            runs.append(_run_entry(rows, labels, states))
        progress(done, len(sources))
    review = _review_facts(runs, list(states)) | {"nComponents": n_components}
    return {"runs": runs, "states": list(states), "review": review}


def _present_labels(group: GroupResult, source: str) -> _Labels | None:
    """Read a run's labels, or return None if it no longer has the components that were matched."""
    result = RunResult(RunFiles(group.files.root, source, group.method))
    matched = group.sidecar["MadeFrom"].get(input_name("components", result.files))
    with suppress(UserError, FileNotFoundError, KeyError):
        if matched is None or signatures.is_named_by(result, matched):
            return _Labels(signatures.download_identity(result), _states(result))
    return None


def _states(result: RunResult) -> dict[str, State]:
    """Read the state of each component. For thousands of small tables, pandas is too slow."""
    text = result.files["metrics"].read_text(encoding="utf-8", errors="replace")
    rows: Iterable[dict[Any, Any]] = csv.DictReader(text.splitlines(), delimiter="\t")
    if "decided_by" not in text.partition("\n")[0]:  # an old format, which needs migrating
        rows = result.table("metrics").to_dict("records")
    return {
        row["component"]: tuple(None if row.get(c) == "n/a" else row.get(c) for c in _STATE_COLUMNS)
        for row in rows
    }


def _run_entry(rows: list[Any], labels: _Labels | None, states: dict[State, int]) -> dict[str, Any]:
    """Return one run's entry, and add the states that are new to ``states``."""
    own = labels.states if labels else {}
    members = [
        (
            component_number(row.group_component),
            component_number(row.component),
            round(row.similarity, 2),
            states.setdefault(own.get(row.component, _NO_STATE), len(states)),
        )
        for row in rows
    ]
    return {
        "name": rows[0].source,
        "subject": rows[0].participant_id,
        "identity": labels.identity if labels else None,
        "members": members,
    }


def _review_facts(runs: list[dict[str, Any]], states: list[State]) -> dict[str, Any]:
    """Name the matching, and say which labels an earlier group review gave.

    The labels are stored with the runs, so that they outlast a new matching. A group component
    counts as decided if more than half of its members have the same verdict.
    """
    votes: dict[int, Counter[str | None]] = {}
    identity = n_applied = 0
    for run in (run for run in runs if run["identity"]):
        pairs = [member[:2] for member in run["members"]]
        identity = zlib.crc32(f"{run['name']}{run['identity']}{pairs}".encode(), identity)
        for number, _, _, state in run["members"]:
            _, decided_by, verdict = states[state]
            votes.setdefault(number, Counter())[verdict] += 1
            n_applied += decided_by == GROUP_REVIEW
    verdicts = {
        number: verdict
        for number, counts in votes.items()
        for verdict, count in counts.items()
        if verdict and count > counts.total() / 2
    }
    return {
        "identity": f"crc{identity:08x}",
        "verdicts": verdicts,
        "nReached": sum(counts.total() for counts in votes.values()),
        "nApplied": n_applied,
        "nStale": sum(not run["identity"] for run in runs),
    }
