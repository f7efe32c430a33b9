"""This module reads events.tsv into the onsets and durations of each condition."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from fmrilica.algorithms.wording import counted
from fmrilica.formats.io.errors import BadData, StrPath
from fmrilica.formats.io.tables import GUESSED_ENCODING, MISSING, Table, read_table

UNNAMED = "task"
MAX_CONDITIONS = 200
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # a terminal would act on these characters


@dataclass(frozen=True)
class Events:
    """These are the events of a run, by condition.

    Each event is [onset, duration] in seconds, followed by its height if the file gives one. A
    duration of 0 is an impulse.
    """

    conditions: dict[str, list[list[float]]]
    warnings: list[str]


def read_events(path: StrPath, run_end: float = np.inf) -> Events:
    """Read an events file. Skip, with a warning, unusable rows and onsets from ``run_end`` on."""
    table = read_table(path, required="onset")
    if not table.lines:
        return Events(
            {},
            [f"{table.path.name} has no events, so components cannot be correlated with the task."],
        )
    onsets, warnings = table.numbers("onset"), []
    _refuse_text(table, "onset", onsets)
    durations = np.full(len(onsets), np.nan)
    if "duration" in table.columns:
        durations = table.numbers("duration")
        _refuse_text(table, "duration", durations)
    if np.isnan(durations).all():
        durations[:] = 0
        warnings.append(
            f"{table.path.name} gives no durations, so its events are modelled as impulses."
        )
    names = _condition_names(table)
    if table.encoding == GUESSED_ENCODING and (odd := [n for n in names if not n.isascii()]):
        warnings.append(
            f"{table.path.name} is not UTF-8, and was read as {GUESSED_ENCODING}. If '{odd[0]}' "
            "looks wrong, save the file as UTF-8."
        )
    faults = {
        "no usable onset or duration": np.isnan(onsets) | ~(durations >= 0),
        "no trial_type": np.array([not name for name in names]),
        f"an onset after the end of the run at {run_end:g} s (onsets must be in seconds)": onsets
        >= run_end,
    }
    warnings += [_skipped(table, rows, fault) for fault, rows in faults.items() if rows.any()]
    rows = np.column_stack([onsets, durations, *_heights(table, warnings)]).tolist()
    conditions: dict[str, list[list[float]]] = {}
    for row in np.flatnonzero(~np.any(list(faults.values()), axis=0)):
        conditions.setdefault(names[row], []).append(rows[row])
    if len(conditions) > MAX_CONDITIONS:
        warnings.append(
            f"{table.path.name} has {len(conditions)} trial types, which is more than "
            f"{MAX_CONDITIONS}. They are pooled into one condition."
        )
        conditions = {UNNAMED: [event for events in conditions.values() for event in events]}
    return Events({name: sorted(conditions[name]) for name in sorted(conditions)}, warnings)


def _heights(table: Table, warnings: list[str]) -> list[np.ndarray]:
    """Return the column ``modulation`` in a list, if it exists. nilearn defines it, not BIDS."""
    if "modulation" not in table.columns:
        return []
    heights = table.numbers("modulation")
    if np.isnan(heights).any():
        count = np.isnan(heights).sum()
        warnings.append(
            f"{table.path.name}: {counted(count, 'event has', 'events have')} no value in the "
            "column 'modulation', so a modulation of 1 is used."
        )
    return [np.nan_to_num(heights, nan=1)]


def _refuse_text(table: Table, name: str, values: np.ndarray) -> None:
    """Refuse a column that has text but no number, because it must be in another notation.

    A single bad cell is not an error. Its row is skipped later.
    """
    filled = [cell for cell in table.columns[name] if cell.lower() not in MISSING]
    if filled and np.isnan(values).all():
        raise BadData(
            f"{table.path}: the column '{name}' contains text such as '{filled[0]}'. Write the "
            "times as plain numbers, in seconds."
        )


def _condition_names(table: Table) -> list[str]:
    """Return each row's condition, or "" if it has none. If no row has one, use ``UNNAMED``."""
    column = next((key for key in ("trial_type", "trial-type") if key in table.columns), None)
    cells = table.cells(column) if column else []
    cells = [" ".join(_CONTROL.sub(" ", cell).split()) for cell in cells]
    names = ["" if cell.lower() == "n/a" else unicodedata.normalize("NFC", cell) for cell in cells]
    return names if any(names) else [UNNAMED] * len(table.lines)


def _skipped(table: Table, rows: np.ndarray, fault: str) -> str:
    """Return the warning about the rows that are skipped because of ``fault``."""
    first = table.lines[int(rows.argmax())]
    return (
        f"{table.path.name}: skipped {counted(rows.sum(), 'row')} with {fault}. The first such row "
        f"is on line {first}."
    )
