"""This module matches the rows of a table about subjects with the subjects and their sessions."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from fmrilica.formats.bids.codebooks import Codebook, read_codebook
from fmrilica.formats.bids.readings import Cell, Reading
from fmrilica.formats.bids.spellings import loose_matches, with_prefix
from fmrilica.formats.io.errors import BadData, listed
from fmrilica.formats.io.tables import GUESSED_ENCODING, Table, read_table

SESSIONS, SUBJECT_ID = "sessions.tsv", "participant_id"
_SUBJECT_IDS = (SUBJECT_ID, "participant", "subject_id", "subject", "sub_id", "src_subject_id")
_SESSION_IDS = ("session_id", "session")

# A subject and a session as the derivatives name them, such as ("sub-01", "ses-pre"). The session
# is None for a value that describes the whole subject.
Visit = tuple[str, str | None]
Sessions = dict[str, list[str]]  # the sessions of each subject that has results


class _Row(NamedTuple):
    """A row has its ``subject`` and its ``session`` as they are written."""

    table: Table
    position: int
    subject: str
    session: str

    @property
    def line(self) -> int:
        return self.table.lines[self.position]


@dataclass(frozen=True)
class Column:
    """A column's ``values`` are all numbers, or all names of groups.

    Visits without a value are left out. ``reading`` says how the cells were understood.
    """

    source: "Source"
    values: dict[Visit, float | str]
    reading: Reading

    def value(self, subject: str, session: str | None) -> float | str | None:
        """Return the value at a session, or else the subject's value, or else None."""
        return self.values.get((subject, session), self.values.get((subject, None)))


class Source:
    """A source is one table of a dataset, or the sessions.tsv files of all its subjects together.

    ``path`` names it in messages. ``parts`` gives each file, with the subject that it belongs to
    if it has no column for that. ``roots`` are the datasets that hold the subjects' folders.
    """

    def __init__(
        self, path: Path, parts: dict[Path, str | None], sessions: Sessions, roots: Sequence[Path]
    ) -> None:
        self.path, self._sessions, self._roots = path, sessions, roots
        self._tables = [(_read(file, owner), owner) for file, owner in parts.items()]

    @property
    def column_names(self) -> list[str]:
        names = (name for table, _ in self._tables for name in table.columns)
        return [name for name in dict.fromkeys(names) if name != SUBJECT_ID]

    def has(self, name: str) -> bool:
        names = self.column_names
        return any(table.key(name) in names for table, _ in self._tables)

    @cached_property
    def _rows(self) -> list[_Row]:
        rows = []
        for table, owner in self._tables:
            sessions = [_cells(table, name) for name in _SESSION_IDS]
            for index, subject in enumerate(_cells(table, _id_column(table))):
                session = next(filter(None, (cells[index] for cells in sessions)), "")
                session = "" if session.lower() == "n/a" else session
                rows.append(_Row(table, index, owner or subject, session))
        return rows

    @cached_property
    def subjects(self) -> dict[str, str]:
        """Map each id to its subject, if that has results.

        An id is matched loosely only if it has no folder of its own, and the subject no other row.
        """
        named = {row.subject: with_prefix(row.subject, "sub") for row in self._rows if row.subject}
        exact = {cell: name for cell, name in named.items() if name in self._sessions}
        folders = {path.name for root in self._roots for path in root.glob("sub-*")}
        unknown = [cell for cell in named if cell not in exact and named[cell] not in folders]
        lacking = self._sessions.keys() - exact.values()
        loose = loose_matches(unknown, folders | self._sessions.keys())
        return exact | {cell: subject for cell, subject in loose.items() if subject in lacking}

    @property
    def unmatched(self) -> list[str]:
        """Return the ids of the subjects without results."""
        rows = (row for row in self._rows if row.subject not in self.subjects)
        return list(dict.fromkeys(row.subject or f"line {row.line}" for row in rows))

    @property
    def notes(self) -> list[str]:
        """Say where the ids were found, and which were not spelled like their folders."""
        names = {_id_column(table) for table, owner in self._tables if not owner} - {SUBJECT_ID}
        notes = [f"In {self.path.name}, the column '{n}' is used as {SUBJECT_ID}." for n in names]
        pairs = [(cell, name, "sub") for cell, name in self.subjects.items()]
        pairs += [(row.session, visit[1] or "", "ses") for row, visit in self._visits if visit]
        loose = [f"'{a}' is {b}" for a, b, prefix in pairs if b and with_prefix(a, prefix) != b]
        if loose:
            notes.append(
                f"Some IDs in {self.path.name} are spelled differently from the folder names. They "
                f"are matched as follows: {listed(loose)}."
            )
        return notes

    @cached_property
    def _visits(self) -> list[tuple[_Row, Visit | None]]:
        """Return each row with its visit, which is None if the subject has no results."""
        visits: list[tuple[_Row, Visit | None]] = []
        for row in self._rows:
            subject = self.subjects.get(row.subject)
            session = _session(row.session, self._sessions[subject]) if subject else None
            visits.append((row, (subject, session) if subject else None))
        return visits

    def column(self, name: str, as_ids: bool = False) -> Column:
        """Read a column. One that never changes within a subject describes whole subjects."""
        texts = {table.path: _cells(table, name) for table, _ in self._tables}
        visits = {}
        for row, visit in self._visits:
            text, state = texts[row.table.path][row.position], (bool(visit), self._has_runs(visit))
            visits[Cell(text, row.table.path, row.line, *state)] = visit
        reading = Reading(name, list(visits), self._codebook(name), as_ids)
        first: dict[Visit, Cell] = {}
        for cell, visit in visits.items():
            if visit and cell in reading.values:
                _require_same(reading, first.setdefault(visit, cell), cell, visit[0])
        values = {visit: reading.values[cell] for visit, cell in first.items()}
        reading.notes += self._encoding_notes(name, first.values())
        return Column(self, self._fitted_to_runs(values, reading), reading)

    def _has_runs(self, visit: Visit | None) -> bool:
        if visit is None:
            return False
        sessions = self._sessions[visit[0]]
        return not sessions or visit[1] in (None, *sessions)

    def _fitted_to_runs(
        self, values: dict[Visit, float | str], reading: Reading
    ) -> dict[Visit, float | str]:
        """Return the values by subject if they allow that, or else check their sessions."""
        by_subject = defaultdict(set)
        for (subject, _), value in values.items():
            by_subject[subject].add(value)
        scanned: list[Visit] = [(s, session) for s in by_subject for session in self._sessions[s]]
        scanned += [(subject, None) for subject in by_subject if not self._sessions[subject]]
        lacking = [v for v in scanned if v not in values and (v[0], None) not in values]
        if any(len(found) > 1 for found in by_subject.values()):
            self._check_sessions(reading, list(values), scanned, lacking)
            return values
        if lacking:
            reading.notes.append(
                f"'{reading.name}' does not change between the sessions in {self.path.name}, so "
                "each subject's value is used for all of that subject's runs."
            )
        return {(subject, None): value for (subject, _), value in values.items()}

    def _check_sessions(
        self, reading: Reading, known: list[Visit], scanned: list[Visit], lacking: list[Visit]
    ) -> None:
        """Refuse a column that changes between sessions, if none of those is a run's session."""
        if len(lacking) < len(scanned):
            return
        theirs, ours = (listed([s for _, s in visits if s]) for visits in (known, scanned))
        runs = f"the runs belong to {ours}" if ours else "the runs have no session in their names"
        raise BadData(
            f"{self.path}: '{reading.name}' changes between the sessions {theirs}, but {runs}. Use "
            "the same session names as the folders, or keep only the row that belongs to the runs."
        )

    def _codebook(self, name: str) -> Codebook:
        tables = [table.path.parents[1] / SESSIONS for table, owner in self._tables if owner]
        tables += [table.path for table, _ in self._tables]
        sidecars = dict.fromkeys(path.with_suffix(".json") for path in tables)
        return read_codebook(sidecars, name, self.path.with_suffix(".json").name)

    def _encoding_notes(self, name: str, cells: Iterable[Cell]) -> list[str]:
        guessed = {table.path for table, _ in self._tables if table.encoding == GUESSED_ENCODING}
        texts = [cell.text for cell in cells if cell.path in guessed and not cell.text.isascii()]
        return [
            f"{self.path.name} is not Unicode, so it is read as {GUESSED_ENCODING}. If '{text}' in "
            f"'{name}' looks wrong, save the file as UTF-8."
            for text in texts[:1]
        ]


def _read(path: Path, owner: str | None) -> Table:
    """Read a table. Other names of the column of ids count only if it has no participant_id."""
    try:
        return read_table(path, _SESSION_IDS if owner else SUBJECT_ID)
    except BadData as error:
        if owner:
            raise
        try:
            return read_table(path, _SUBJECT_IDS)
        except BadData:
            raise error from None


def _id_column(table: Table) -> str:
    return next((name for name in _SUBJECT_IDS if name in table.columns), SUBJECT_ID)


def _cells(table: Table, name: str) -> list[str]:
    """Return a column with one encoding of each accent, or empty cells if there is none."""
    if (key := table.key(name)) not in table.columns:
        return [""] * len(table.lines)
    return [unicodedata.normalize("NFC", cell) for cell in table.cells(key)]


def _require_same(reading: Reading, first: Cell, second: Cell, subject: str) -> None:
    """Refuse two rows of one visit that disagree in the column that is being read."""
    if reading.values[first] != reading.values[second]:
        raise BadData(
            f"{first.path} has {subject} on lines {first.line} and {second.line}, with different "
            f"values of '{reading.name}': '{first.text}' and '{second.text}'. Keep one row per "
            "subject, or add a column session_id and keep one row per session."
        )


def _session(cell: str, sessions: list[str]) -> str | None:
    """Return the session that a cell means, or None if the cell is empty."""
    if not cell:
        return None
    name = with_prefix(cell, "ses")
    return name if name in sessions else loose_matches([cell], sessions).get(cell, name)
