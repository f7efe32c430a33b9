"""participants.tsv: the values of a column for the subjects that have results."""

import unicodedata
from collections import Counter
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from fmrilica.formats import files
from fmrilica.formats.errors import BadData, MissingInput
from fmrilica.formats.tables import MISSING, Table, plain, read_table

FILE = "participants.tsv"
_ID = "participant_id"
_NO_VALUE = MISSING - {"none"}  # which may well be a treatment


@dataclass(frozen=True)
class Variable:
    """``values`` has those subjects that have one: all numbers, or all names of groups."""

    name: str
    values: dict[str, float] | dict[str, str]


class Participants:
    """``rows`` has the row of each subject, by its name in the derivatives, that the table has."""

    def __init__(self, path: Path, subjects: list[str]) -> None:
        self.path, self._table = path, read_table(path, _ID)
        if _ID not in self._table.columns:
            raise BadData(f"{path} is empty. It needs '{_ID}' and the columns to compare.")
        self.warnings: list[str] = []
        self.rows: dict[str, int] = {}
        self.unmatched: list[str] = []
        for row, cell in enumerate(self._table.cells(_ID)):
            if (subject := _subject(cell, subjects)) is None:
                self.unmatched.append(cell or f"line {self._table.lines[row]}")
            elif self._cells(self.rows.setdefault(subject, row)) != self._cells(row):
                lines = [self._table.lines[own] for own in (self.rows[subject], row)]
                raise BadData(
                    f"{path} has {subject} on lines {lines[0]} and {lines[1]}, with different "
                    "values. Keep one row a subject."
                )

    def _cells(self, row: int) -> list[str]:
        return [cells[row] for name, cells in self._table.columns.items() if name != _ID]

    def has(self, name: str) -> bool:
        return self._table.key(name) in self._table.columns

    def variable(self, name: str, flag: str) -> Variable:
        table, key = self._table, self._table.key(name)
        if key not in table.columns or key == _ID:
            others = [own for own in table.columns if own != _ID]
            near = get_close_matches(key, others, 5, 0.5) or others[:12]
            raise BadData(
                f"{self.path} has no column '{name}' to use. The nearest are: "
                f"{', '.join(near) or 'none'}. Correct {flag}."
            )
        cells, numbers = table.cells(key), table.numbers(key)
        rows = {s: row for s, row in self.rows.items() if cells[row].lower() not in _NO_VALUE}
        text = [row for row in rows.values() if np.isnan(numbers[row])]
        if len(text) >= len(rows) / 2 or self._has_levels(key):
            return Variable(name, self._groups(name, {s: cells[row] for s, row in rows.items()}))
        if text:
            raise BadData(
                f"{self.path}: the column '{name}' has numbers, but '{cells[text[0]]}' on line "
                f"{table.lines[text[0]]}. Write a number there, or n/a."
            )
        return Variable(name, {subject: float(numbers[row]) for subject, row in rows.items()})

    def _has_levels(self, key: str) -> bool:
        """participants.json may say that a column's numbers stand for groups."""
        path = self.path.with_suffix(".json")
        described = {plain(k): v for k, v in files.read_json(path).items()} if path.exists() else {}
        return isinstance(own := described.get(plain(key)), dict) and "Levels" in own

    def _groups(self, name: str, cells: dict[str, str]) -> dict[str, str]:
        """Spellings that differ only in case or encoding are one group, under the commonest."""
        spelling: dict[str, str] = {}
        for cell, _ in Counter(cells.values()).most_common():
            if spelling.setdefault(_folded(cell), cell) != cell:
                self.warnings.append(
                    f"In '{name}', '{cell}' counts as '{spelling[_folded(cell)]}'."
                )
        return {subject: spelling[_folded(cell)] for subject, cell in cells.items()}


def _folded(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).casefold()


def _subject(cell: str, subjects: list[str]) -> str | None:
    """A spreadsheet makes 1 of 001."""
    label = cell[4:] if cell.lower().startswith("sub-") else cell
    if f"sub-{label}" in subjects:
        return f"sub-{label}"
    alike = [s for s in subjects if s[4:].lstrip("0") == cell.lstrip("0")] if cell.isdigit() else []
    return alike[0] if len(alike) == 1 else None


def find_table(roots: list[Path], column: str) -> Path:
    """Of the first dataset that has the column. fMRIPrep copies no participants.tsv."""
    paths = [root / FILE for root in roots if (root / FILE).exists() or (root / FILE).is_symlink()]
    if not paths:
        raise MissingInput(
            f"{roots[0]} has no {FILE}, which --compare needs. Add one, with the columns {_ID} "
            f"and {column}, or give the raw dataset as BIDS_DIR."
        )
    tables: list[Table] = [read_table(path, _ID) for path in paths]
    return next((table.path for table in tables if table.key(column) in table.columns), paths[0])
