"""This module reads all tables that users provide, and reads and writes our own tables."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadData, StrPath

MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none"}
FLOAT_FORMAT = "%.7g"
MAX_TITLE_LINES = 20
MAX_CELL_LINES = 50
GUESSED_ENCODING = "Windows-1252"  # assumed if a file is not Unicode, as it does not say
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[+-]?\d{1,3}([.,' \xa0\u202f]\d{3})+([.,]\d+)?")
_FORMULA = re.compile(r"'*[=+\-@]")

Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Table:
    """A table holds its cells as trimmed text, under column names that are made ``plain``.

    ``lines`` gives each row's line number in the file. Names that differ only until they are made
    plain, such as RT and rt, stay as written. ``doubled`` has the names that several different
    columns share. That is an error only if such a column is used.
    """

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    encoding: str = "utf-8"
    doubled: frozenset[str] = frozenset()

    def key(self, name: str) -> str:
        """Return the key in ``columns`` of the column that a user means by ``name``."""
        return name.strip() if name.strip() in self.columns else plain(name)

    def cells(self, name: str) -> list[str]:
        if name in self.doubled:
            raise BadData(f"{self.path} has two columns named '{name}'. Rename or remove one.")
        return self.columns[name]

    def numbers(self, name: str) -> NDArray[np.float64]:
        """Return a column as numbers, with NaN where a cell holds none."""
        return parse_numbers(self.cells(name), self.path, name)


def is_number(cell: str) -> bool:
    """Return True if a cell is written as a number, with whatever decimal mark or separators."""
    text = _in_ascii(cell)
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def may_be_thousands(cell: str) -> bool:
    """Return True for a cell such as 12,500, whose comma could be a thousands separator."""
    return bool(_MAYBE_THOUSANDS.fullmatch(cell))


def parse_numbers(cells: list[str], path: Path, name: str) -> NDArray[np.float64]:
    """Return the cells of the column ``name`` as numbers, with NaN where a cell holds none.

    Decimal commas are accepted, unless they could be thousands separators.
    """
    cells = [cell if cell.isascii() else _in_ascii(cell) for cell in cells]
    with_comma = [cell for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
    unclear = [c for c in cells if _GROUPED.fullmatch(c) and not _NUMBER.fullmatch(c)]
    if with_comma and any("." in cell and _NUMBER.fullmatch(cell) for cell in cells):
        unclear += with_comma
    # If the commas were decimal marks, the small numbers would have them too.
    if all(map(may_be_thousands, with_comma)):
        plain_numbers = [cell for cell in cells if cell.isdecimal() and int(cell)]
        unclear += with_comma if plain_numbers else []
    if unclear:
        raise BadData(
            f"{path}: in the column '{name}', '{unclear[0]}' may have a decimal mark or a "
            "thousands separator. Save numbers with a decimal point and no separators."
        )
    values = [float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else np.nan for c in cells]
    return np.where(np.isfinite(values), values, np.nan)


def _in_ascii(cell: str) -> str:
    """Replace full-width characters and the Unicode minus sign by their ASCII forms."""
    wide = re.sub("[\uff01-\uff5e]", lambda found: unicodedata.normalize("NFKC", found[0]), cell)
    return wide.replace("\u2212", "-")


def plain(name: str) -> str:
    """Return a name in lower case, with underscores in place of spaces.

    >>> plain(" Trial Type ")
    'trial_type'
    """
    return re.sub(r"\s+", "_", name.strip().lower())


def read_table(path: StrPath, required: str | tuple[str, ...] = ()) -> Table:
    """Read a table as a spreadsheet may have saved it. An empty file gives no columns.

    The header is the row that names a ``required`` column, or else the last above the numbers.
    """
    path, required = Path(path), (required,) if isinstance(required, str) else required
    text, encoding = decode(path)
    if not text.strip():
        return Table(path, {}, [])
    readings = [_from_header(_split(path, text, delimiter), required) for delimiter in "\t;,|"]
    rows = max(readings, key=lambda rows: len(rows[0][1]) if rows else 0)
    if not rows:
        wanted = _column_phrase(required[0]) if required else "column names above numbers"
        raise BadData(
            f"{path} has no header row with {wanted}. Add one, with tabs between the names."
        )
    names = [plain(cell) for cell in rows[0][1]]
    body = [(line, row) for line, row in rows[1:] if [plain(cell) for cell in row] != names]
    for line, row in body:
        if any(row[len(names) :]):
            raise BadData(
                f"{path}: line {line} has more cells than the header. This can happen when commas "
                "are used both between cells and as decimal marks. Save the file with tabs between "
                "cells."
            )
    columns, doubled = _columns(rows[0][1], [row for _, row in body])
    return Table(path, columns, [line for line, _ in body], encoding, doubled)


def _columns(
    header: list[str], body: list[list[str]]
) -> tuple[dict[str, list[str]], frozenset[str]]:
    """Return the cells of each column by name, and the names that different columns share."""
    columns: dict[str, list[str]] = {}
    counts, doubled = Counter(map(plain, header)), set()
    for index, written in enumerate(header):
        name, cells = plain(written), [row[index] if index < len(row) else "" for row in body]
        keys = [name] if counts[name] == 1 else [written, *([] if name in header else [name])]
        for key in keys:
            if key and columns.setdefault(key, cells) != cells:
                doubled.add(key)
    return columns, frozenset(doubled)


def _column_phrase(name: str) -> str:
    return f"an '{name}' column" if name[0] in "aeiou" else f"a '{name}' column"


def decode(path: Path) -> tuple[str, str]:
    """Return the text of a file and the encoding that it was read with."""
    files.require_readable(path)
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise BadData(
            f"{path} is a spreadsheet workbook or a compressed archive. Save it as tab-separated "
            "text."
        )
    encodings = ["utf-8-sig", GUESSED_ENCODING]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:2]:
        encodings = ["utf-16-le" if raw[0] else "utf-16-be"]
    for encoding in encodings:
        try:
            return raw.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0"), encoding
        except UnicodeDecodeError:
            continue
    raise BadData(f"{path} is not text in a known encoding. Save it as UTF-8.")


def _split(path: Path, text: str, delimiter: str) -> Rows:
    """Split the text into cells. Return the rows that are not empty, with their line numbers."""
    lines, rows, index = re.split(r"\r\n|\r|\n", text), [], 0
    widths = Counter(line.count(delimiter) for line in lines if line.strip())
    width = max(widths, key=lambda n_marks: (n_marks > 0, widths[n_marks], n_marks))
    while index < len(lines):
        count = _lines_of_row(lines, index, delimiter, width)
        row = "\n".join(lines[index : index + count])
        rows.append((index + 1, [cell.strip() for cell in _cells(path, row, delimiter, width)]))
        index += count
    return [(line, cells) for line, cells in rows if any(cells)]


def _lines_of_row(lines: list[str], first: int, delimiter: str, width: int) -> int:
    """Count the lines that belong to the row that starts at line ``first``.

    A spreadsheet puts quotes around a cell that has line breaks. But speech in a transcript can
    also open a quote in one row and close it in another. Then each line is a separate row.
    """
    if not lines[first].count('"') % 2:
        return 1
    is_complete = lines[first].count(delimiter) >= width
    for count, line in enumerate(lines[first + 1 : first + MAX_CELL_LINES], 2):
        if is_complete and (delimiter in line or not width):
            break
        if line.count('"') % 2:
            return count
    return 1


def _cells(path: Path, row: str, delimiter: str, width: int) -> list[str]:
    """Split a row into cells. Quotes that would merge the cells of a complete row are only text."""
    if '"' not in row or row.count('"') % 2:
        return row.split(delimiter)
    try:
        cells = next(csv.reader([row.replace("\n", " ")], delimiter=delimiter))
    except csv.Error as error:
        raise BadData(f"{path}: {error}. Check the quotation marks in the file.") from error
    return row.split(delimiter) if len(cells) <= width == row.count(delimiter) else cells


def _from_header(rows: Rows, required: tuple[str, ...]) -> Rows:
    """Return the rows from the header on, or no rows if no header is found."""
    for index, (_, cells) in enumerate(rows[:MAX_TITLE_LINES]):
        if set(required) & set(map(plain, cells)):
            return rows[index:]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) or cell.lower() in MISSING for cell in cells)
        if not required and index and numbers > len(cells) / 2 and numbers > cells.count(""):
            return rows[index - 1 :]
    return []


def write_table(path: StrPath, table: pd.DataFrame) -> None:
    """Write a table with tabs. Put an apostrophe before text that looks like a formula.

    Without the apostrophe, a spreadsheet would evaluate that text.
    """
    if (
        table.size
        and set(table.dtypes.map(str)) <= {"float32", "float64"}
        and table.notna().all(axis=None)
    ):
        files.write_text(path, _numbers_as_text(table))
        return
    table = table.copy()
    for name, column in table.items():
        if pd.api.types.is_bool_dtype(column):
            table[name] = column.map({True: "true", False: "false"})
        elif not pd.api.types.is_numeric_dtype(column):
            table[name] = column.map(_as_text, na_action="ignore")
    text = table.to_csv(sep="\t", index=False, na_rep="n/a", float_format=FLOAT_FORMAT)
    files.write_text(path, text)


def _numbers_as_text(table: pd.DataFrame) -> str:
    """Format a table of floats, such as time courses, several times as fast as pandas does."""
    line = "\t".join([FLOAT_FORMAT] * table.shape[1]) + "\n"
    rows = (line % tuple(row) for row in table.to_numpy().tolist())
    return table[:0].to_csv(sep="\t", index=False) + "".join(rows)


def _as_text(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def read_output_table(path: StrPath, text_columns: tuple[str, ...] = ()) -> pd.DataFrame:
    """Read a table that ``write_table`` wrote, and restore the text in ``text_columns``."""
    files.require_readable(path)
    try:
        table = pd.read_csv(
            path,
            sep="\t",
            na_values=["n/a"],
            keep_default_na=False,
            dtype=dict.fromkeys(text_columns, object),
        )
    except ValueError as error:
        raise BadData(f"{path} is damaged: {error}. Run the analysis again.") from error
    for name in set(text_columns) & set(table):
        table[name] = table[name].map(_from_text, na_action="ignore")
    return table


def _from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
