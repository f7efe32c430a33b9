"""This module reads the table of an atlas, and gives each of its rows to a label or a volume."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fmrilica.algorithms.wording import counted
from fmrilica.formats.io.errors import BadData, listed
from fmrilica.formats.io.tables import GUESSED_ENCODING, MISSING, Table, read_table

# The first column of each kind is used. AtlasPack has network_label and label, and DiFuMo has
# difumo_names and component.
_NETWORK_COLUMNS = ("network", "network_label", "network_name")
_NAME_COLUMNS = (
    *("name", "label", "label_name", "region", "region_name", "roi_name", "roi", "parcel"),
    *("names", "labels", "difumo_names"),
)
_INDEX_COLUMNS = ("index", "volume")
# These count as the index only if they hold a different whole number in each row.
_OTHER_INDEX_COLUMNS = (
    *("label_value", "value", "label", "label_id", "roi_label", "roi_id", "id", "component"),
    *("number", "roi", "parcel", "region"),
)
_BACKGROUND = re.compile(
    r"(.*[\W_])?(background|unknown|unlabell?ed|unassigned|medial[\W_]?wall)([\W_].*)?"
    r"|bg|clear label|outside|\?+",
    re.IGNORECASE,
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # a terminal would act on these characters


def is_background(name: str) -> bool:
    """Say whether a label's name means that it is no region, as "unknown" does."""
    return bool(_BACKGROUND.fullmatch(name))


def printable(name: str) -> str:
    return _CONTROL.sub(" ", name).strip()


@dataclass
class Names:
    """These are the names of a file's maps by their numbers, with the messages about them.

    ``own`` has the name of the map itself, and ``networks`` that of the network it belongs to.
    Where the table gives only one of the two, it stands for both.
    """

    own: dict[int, str] = field(default_factory=dict)
    networks: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Numbering:
    """A numbering has the map's number for each row that is used, and says how it was found."""

    rows: dict[int, int]
    how: str
    doubt: str | None = None


class NameTable:
    """A name table has one row per label or volume, and may have one for the background."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._table = table = read_table(path, _NAME_COLUMNS + _NETWORK_COLUMNS)
        if not table.lines:
            raise BadData(f"{path} has no rows with names. Add them, or download the file again.")
        self._counter = _index_column(table)
        found = (_text_column(table, c, self._counter) for c in (_NETWORK_COLUMNS, _NAME_COLUMNS))
        self._columns = [name for name in found if name]
        if not self._columns:
            raise BadData(f"{path} has no column of names. Add a column called 'name'.")
        first, last = (_texts(table, self._columns[end]) for end in (0, -1))
        self._networks = [network or own for network, own in zip(first, last, strict=True)]
        self._own = [own or network for network, own in zip(first, last, strict=True)]
        self._indices = _indices(table, self._counter) if self._counter else []

    @property
    def listed(self) -> set[int]:
        """Return the numbers in the index column, or else those of the rows, counting from 1."""
        return set(self._indices or range(1, len(self._own) + 1))

    def names(self, image: str, numbers: list[int], are_labels: bool) -> Names:
        """Return the names of the labels or volumes ``numbers`` of the file called ``image``."""
        if not self._indices:
            numbering = self._by_order(numbers, are_labels)
        else:
            numbering = self._by_label(numbers) if are_labels else self._by_volume(len(numbers))
        wanted = set(numbers)
        rows = {n: row for n, row in numbering.rows.items() if n in wanted and self._own[row]}
        columns = ", or else ".join(f"'{name}'" for name in self._columns)
        found = Names(
            {number: self._own[row] for number, row in rows.items()},
            {number: self._networks[row] for number, row in rows.items()},
            [
                f"The names for {image} were read from {self.path.name} (column {columns}). "
                f"{numbering.how}"
            ],
        )
        if numbering.doubt:
            found.warnings.append(f"{self.path.name} {numbering.doubt}")
        found.warnings += self._mismatch(image, wanted, numbering, are_labels)
        found.warnings += self._encoding_warnings(found)
        return found

    def _is_background(self, row: int) -> bool:
        return not self._own[row] or is_background(self._own[row])

    def _by_order(self, numbers: list[int], are_labels: bool) -> _Numbering:
        """Number the rows of a table that has no index column."""
        is_named_background = bool(self._own[0]) and self._is_background(0)
        has_extra_row = len(self._own) > len(numbers) and self._is_background(0)
        skipped = int(has_extra_row or (are_labels and is_named_background))
        rows = range(skipped, len(self._own))
        if are_labels and len(rows) == numbers[-1]:  # some labels may have no voxel
            numbers = list(range(1, len(rows) + 1))
        if len(rows) > len(numbers):
            raise BadData(
                f"{self.path} has {len(rows)} rows for {counted(len(numbers), 'map')}. It needs "
                "one row per map, or a column 'index' with a different number in each row."
            )
        how = "The table has no 'index' column, so its rows are taken in the order of the "
        how += "label values" if are_labels else "volumes"
        how += ", after the first row, which is the background." if skipped else "."
        return _Numbering(dict(zip(numbers, rows, strict=False)), how)

    def _by_label(self, labels: list[int]) -> _Numbering:
        """Number the rows by label value. They are shifted only if they then clearly fit better."""
        rows = {index: row for row, index in enumerate(self._indices)}
        starts_at_0 = 0 in rows and not self._is_background(rows[0])
        background_at_1 = min(rows) == 1 and bool(_BACKGROUND.fullmatch(self._own[rows[1]]))
        shift = 1 if starts_at_0 else -1 if background_at_1 else 0
        shifted = {index + shift: row for index, row in rows.items() if index + shift}
        rows_as_written = {index: row for index, row in rows.items() if index}
        if shifted and len(shifted.keys() ^ labels) < len(rows_as_written.keys() ^ labels):
            rule = f"'{self._counter}' {'plus' if shift > 0 else 'minus'} 1"
            doubt = (
                f"counts from {min(rows)}, and fits the image only if each label value is {rule}. "
                f"So label {min(shifted)} was named '{self._own[shifted[min(shifted)]]}'. Check "
                f"that this is right, and write the label values in the column '{self._counter}'."
            )
            return _Numbering(shifted, f"The label value is {rule}.", doubt)
        how = f"The column '{self._counter}' gives the label value"
        if not starts_at_0:
            how += ", and the row for 0 is the background." if 0 in rows else "."
            return _Numbering(rows_as_written, how)
        doubt = (
            f"gives the name '{self._own[rows[0]]}' to 0, which is the image's background, so that "
            f"row is not used. If the table counts the labels from 0, add 1 to '{self._counter}'."
        )
        return _Numbering(rows_as_written, f"{how}.", doubt)

    def _by_volume(self, count: int) -> _Numbering:
        """Number the rows by volume, from 0. The table may count from 0 or from 1."""
        rows = {index: row for row, index in enumerate(self._indices)}
        if 0 in rows and self._is_background(rows[0]) and max(rows) == count:
            del rows[0]
        first = int(0 not in rows and max(rows) >= count)
        if len(rows) == count and sorted(rows) != list(range(first, first + count)):
            how = "The rows of the table are taken in the order of the volumes."
            doubt = (
                f"has one row per volume, but the numbers in '{self._counter}' are not those of "
                "the volumes, so the rows were taken in the order in which they appear. Check the "
                "names, and number the rows from 0."
            )
            return _Numbering(dict(enumerate(rows.values())), how, doubt)
        if count == 1 and len(rows) > 1:
            doubt = (
                "has several rows, but the image contains only one map. Keep only the row for that "
                "map."
            )
            return _Numbering({}, "No row of the table is used.", doubt)
        how = f"The column '{self._counter}' counts the volumes from {first}."
        rows_from_0 = {index - first: row for index, row in rows.items()}
        if 0 in rows or max(rows) == count:
            return _Numbering(rows_from_0, how)
        doubt = (
            "does not show whether it counts the volumes from 0 or from 1. It was assumed to count "
            f"from {first}. Give it one row per volume, with n/a for a volume that has no name."
        )
        return _Numbering(rows_from_0, how, doubt)

    def _mismatch(
        self, image: str, numbers: set[int], numbering: _Numbering, are_labels: bool
    ) -> list[str]:
        """Return a warning if some maps have no row, or some rows have no map."""
        faults = []
        if missing := [str(number) for number in sorted(numbers - numbering.rows.keys())]:
            what = counted(len(missing), "label" if are_labels else "volume")
            numbered = listed(missing) + ("" if are_labels else ", counted from 0")
            faults.append(f"the table has no row for {what} ({numbered})")
        rows = [row for number, row in numbering.rows.items() if number not in numbers]
        if spare := [f"'{self._own[row]}'" for row in rows if self._own[row]]:
            faults.append(f"the image has no label or map for {listed(spare)}")
        warning = (
            f"{self.path.name} does not match {image}: {', and '.join(faults)}. If the table "
            "belongs to another version of the atlas, the other names may be wrong too."
        )
        return [warning] if faults else []

    def _encoding_warnings(self, found: Names) -> list[str]:
        odd = [n for n in (*found.networks.values(), *found.own.values()) if not n.isascii()]
        if not odd or self._table.encoding != GUESSED_ENCODING:
            return []
        return [
            f"{self.path.name} is not UTF-8, and was read as {GUESSED_ENCODING}. If '{odd[0]}' "
            "looks wrong, save the file as UTF-8."
        ]


def _index_column(table: Table) -> str | None:
    """Return the name of the column that numbers the rows, if there is one."""
    for name in (name for name in _INDEX_COLUMNS + _OTHER_INDEX_COLUMNS if name in table.columns):
        cells = table.cells(name)
        is_whole = all(re.fullmatch(r"\d+([.,]0+)?", cell) for cell in cells)
        if name in _INDEX_COLUMNS or (is_whole and len(set(cells)) == len(cells)):
            return name
    return None


def _text_column(table: Table, names: tuple[str, ...], counter: str | None) -> str | None:
    """Return the first of the columns ``names`` that the table has, unless it is the index."""
    return next((name for name in names if name in table.columns and name != counter), None)


def _texts(table: Table, column: str) -> list[str]:
    """Return the names in a column, with an empty text where one is missing."""
    cells = (_CONTROL.sub(" ", cell).strip() for cell in table.cells(column))
    return ["" if cell.lower() in MISSING else cell for cell in cells]


def _indices(table: Table, column: str) -> list[int]:
    """Return the numbers of the rows, or refuse a row that has no whole number of its own."""
    indices: dict[int, None] = {}
    for line, cell, n in zip(table.lines, table.cells(column), table.numbers(column), strict=True):
        if n != np.rint(n) or int(n) in indices:
            raise BadData(
                f"{table.path} needs a different whole number in each row of the column "
                f"'{column}'. Line {line} has {cell!r}, which is repeated or is not a whole "
                "number."
            )
        indices[int(n)] = None
    return list(indices)
