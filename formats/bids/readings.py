"""This module decides what the cells of one column about subjects mean.

A column becomes numbers or names of groups. Whatever is inferred on the way is kept as a note, and
whatever is doubtful as a warning.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from textwrap import shorten
from typing import Any, NamedTuple

from fmrilica.algorithms.arrays import UnsuitableData
from fmrilica.algorithms.inference import dates
from fmrilica.algorithms.inference.missing_codes import find_codes, is_long_code, looks_like_code
from fmrilica.algorithms.inference.requirements import MAX_GROUPS
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids.codebooks import Codebook, folded, says_missing
from fmrilica.formats.bids.spellings import similar_groups, usual_spellings
from fmrilica.formats.io.errors import BadData, listed
from fmrilica.formats.io.tables import MISSING, is_number, may_be_thousands, parse_numbers

MAX_NAME = 40  # characters of a group's name in a contrast
_STANDARD_MARKS = ("", "n/a")  # these need no note
_MARK = re.compile(  # this includes the errors of Excel and LibreOffice, in several languages
    r"\.+|\?+|-{2,}|[\u2013\u2014]|n\.a\.?|n\\a|<na>|missing|not available"
    r"|#[^\W\d][\w/]*[!?]|#¡[\w/]+!|#(n/[ad]|nv)|#{3,}|err:\d+"
)
_MARKS_AMONG_NUMBERS = {"-", "nd", "n/d", "n.d.", "nr", "nk", "unk", "tbd", "*"}
_BOUND = re.compile(
    r"(?:[<>]=?|[≤≥]) ?(.+)|(.+?) ?(?:\+|(?:or|and) (?:older|over|above|more))", re.IGNORECASE
)
_WITH_UNIT = re.compile(
    r"(.*\d) ?(?:(y|yo|yrs?|years?(?: old)?)|(month|week|day)s?|(%|kg|mg|cm|mm|ms))", re.IGNORECASE
)


class Cell(NamedTuple):
    """A cell is ``used`` if its subject has results. The other cells only serve as evidence.

    It is ``scanned`` unless it is also known to belong to a session without results.
    """

    text: str
    path: Path
    line: int
    used: bool
    scanned: bool


class Reading:
    """A reading gives the value of each used cell of the column ``name`` that has one.

    ``values`` are all numbers, or all names of groups. ``names`` gives the name of each code, if
    the sidecar has ``Levels``. ``facts`` are for the sidecar of the comparison. With ``as_ids``,
    the cells are labels such as those of families, and never quantities.
    """

    def __init__(self, name: str, cells: list[Cell], codebook: Codebook, as_ids: bool) -> None:
        self.name, self.codebook, self._cells = name, codebook, cells
        self.values: dict[Cell, Any] = {}
        self.names: dict[str, str] = {}
        self.facts: dict[str, Any] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._codes = {text: codebook.code_of(text) for text in {cell.text for cell in cells}}
        self._missing: list[str] = []
        self._drop(filter(self._is_marked_missing, self._codes))
        if as_ids:
            self._read_ids()
        else:
            self._read_variable()
        self._note_missing()

    @property
    def _used(self) -> list[Cell]:
        return [cell for cell in self._cells if cell.used]

    @property
    def _texts(self) -> list[str]:
        return [cell.text for cell in self._used]

    def _drop(self, texts: Iterable[str]) -> None:
        """Read all cells with one of these texts as missing."""
        dropped = set(texts)
        self._missing += [c.text for c in self._cells if c.scanned and c.text in dropped]
        self._cells = [cell for cell in self._cells if cell.text not in dropped]

    def _meaning(self, text: str) -> str:
        return self.codebook.levels.get(self._codes[text] or "", "")

    def _is_marked_missing(self, text: str) -> bool:
        """Say whether a text means "no value". The sidecar can say that NA is North America."""
        if text.lower() in _STANDARD_MARKS:
            return True
        if meaning := self._meaning(text):
            return says_missing(meaning)
        if text == "-":
            return "+" not in self._codes
        # "none" may be the name of a treatment.
        return text.lower() in MISSING - {"none"} or bool(_MARK.fullmatch(text.lower()))

    def _read_variable(self) -> None:
        if self.codebook.has_empty_levels:
            self.notes.append(
                f"The Levels of '{self.name}' in {self.codebook.file} do not name any groups, so "
                "they are ignored."
            )
        if self._has_coded_groups():
            self._read_groups()
            return
        words = [t for t in self._texts if says_missing(t) or t.lower() in _MARKS_AMONG_NUMBERS]
        texts = [text for text in self._texts if text not in words]
        if dates.are_dates(texts):
            self._drop(words)
            self._read_dates()
        elif _are_numbers(texts):
            self._drop(words)
            self._read_numbers()
        else:
            self._read_groups()

    def _has_coded_groups(self) -> bool:
        """Say whether ``Levels`` names groups, and not only some special values of a quantity."""
        texts = set(self._texts)
        named = {text for text in texts if self._codes[text]}
        if len(named) > len(texts) / 2:
            return True
        is_small = len(texts) <= MAX_GROUPS and not self.codebook.has_units
        return is_small and any(is_number(text) and not _is_code(text) for text in named)

    def _read_dates(self) -> None:
        try:
            days, start = dates.as_days(self.name, dict.fromkeys(self._texts))
        except UnsuitableData as error:
            raise BadData(f"{self._used[0].path}: {error}.") from None
        self.values = {cell: days[cell.text] for cell in self._used}
        self.facts["DaysSince"] = start
        self.notes.append(f"'{self.name}' contains dates, which are read as days since {start}.")

    def _read_numbers(self) -> None:
        self._drop(filter(self._is_explained_code, self._codes))
        numbers = self._parsed(self._without_units())
        for cell in self._used:
            if math.isnan(numbers[cell]):
                raise BadData(
                    f"{cell.path}: the column '{self.name}' contains numbers, but it has "
                    f"'{cell.text}' on line {cell.line}. Write a number there, or n/a."
                )
        real = set(filter(self._is_declared_real, self._codes))
        self._drop_codes({c: n for c, n in numbers.items() if not math.isnan(n)}, real)
        self.values = {cell: numbers[cell] for cell in self._used}
        self._check_limits()
        self._check_commas()

    def _check_commas(self) -> None:
        with_comma = [cell for cell in self.values if "," in cell.text]
        if with_comma and all(may_be_thousands(cell.text) for cell in with_comma):
            self.warnings.append(
                f"In '{self.name}', '{with_comma[0].text}' is read as "
                f"{self.values[with_comma[0]]:g}. If the comma is a thousands separator, save the "
                "numbers without separators."
            )

    def _check_limits(self) -> None:
        if bounds := {c.text: n for c, n in self.values.items() if _BOUND.fullmatch(c.text)}:
            self.facts["Limits"] = bounds
            read = listed([f"'{text}' as {number:g}" for text, number in bounds.items()])
            self.warnings.append(
                f"In '{self.name}', some cells give only a limit, which is used as the value: "
                f"{read}. To leave those subjects out, write n/a."
            )

    def _is_declared_real(self, text: str) -> bool:
        """Say whether ``Levels`` describes a value as a quantity, as in "99 or older"."""
        meaning = self._meaning(text).lower()
        is_end = re.search(r"\b(max|min)(imum)?\b|highest|lowest|best|worst", meaning)
        return bool(is_end) or folded(text) in re.findall(r"-?\d+", meaning)

    def _is_explained_code(self, text: str) -> bool:
        """Say whether ``Levels`` explains why a cell of a quantity holds no measurement."""
        if not self._meaning(text) or self._is_declared_real(text):
            return False
        if not is_number(_bare(text)):
            return text.lower() != "none"
        is_scale = any(is_number(code) and not _is_code(code) for code in self.codebook.levels)
        return _is_code(text) and folded(text) != "9" and not is_scale

    def _without_units(self) -> dict[str, str]:
        """Return the number in each text. A unit is removed only if no cell can have another."""
        units = {text: _unit(text) for text in self._texts if not _BOUND.fullmatch(text)}
        found = set(units.values())
        if found - {""} and (len(found) == 1 or found in ({"", "years"}, {"", "%"})):
            self.facts["Unit"] = unit = max(found)
            said = self.warnings if "" in found else self.notes
            example = next(text for text in units if units[text])
            said.append(
                f"All values of '{self.name}' are read as numbers in {unit}, as in '{example}'."
            )
            return {text: _bare(text) for text in self._codes}
        return {text: text if _unit(text) else _bare(text) for text in self._codes}

    def _parsed(self, bare: dict[str, str]) -> dict[Cell, float]:
        """Parse the cells file by file, because each file has its own decimal mark."""
        by_file = defaultdict(list)
        numbers: dict[Cell, float] = {}
        for cell in self._cells:
            by_file[cell.path].append(cell)
        for path, cells in by_file.items():
            parsed = parse_numbers([bare[cell.text] for cell in cells], path, self.name)
            numbers.update(zip(cells, parsed.tolist(), strict=True))
        return numbers

    def _drop_codes(self, numbers: dict[Cell, float], real: set[str]) -> None:
        """Drop the clear codes for missing, and warn of the doubtful ones, unless ``real``."""
        codes = find_codes(numbers.values())
        numbers = {cell: number for cell, number in numbers.items() if cell.text not in real}
        self._drop(cell.text for cell, number in numbers.items() if number in codes.clear)
        self._doubt(cell.text for cell in self._used if numbers.get(cell) in codes.doubtful)

    def _doubt(self, texts: Iterable[str]) -> None:
        for text in dict.fromkeys(texts):
            self.facts.setdefault("Doubtful", []).append(text)
            self.warnings.append(
                f"In '{self.name}', '{text}' is used as a real value, but it may be a code for a "
                "missing value. If it is, write n/a in its place."
            )

    def _read_ids(self) -> None:
        """Read labels. A large number may be a real label, so only a negative code is dropped."""
        numbers = {t: n for t in self._texts if (n := _whole_number(t)) is not None}
        self._drop(text for text, n in numbers.items() if n < 0 and looks_like_code(n))
        self._drop(t for t in self._texts if t.lower() in MISSING or says_missing(t))
        codes = find_codes(numbers.values())
        suspect = [0, *codes.clear]
        self._doubt(
            t for t, n in Counter(self._texts).items() if n > 1 and numbers.get(t) in suspect
        )
        self.values = self._merged({})

    def _read_groups(self) -> None:
        real = {text for text, code in self._codes.items() if code}
        numbers = {c: n for c in self._cells if (n := _whole_number(c.text)) is not None}
        if len(set(numbers.values())) < len(set(self._texts)) / 2:  # the groups have names
            unlisted = {cell.text: n for cell, n in numbers.items() if cell.text not in real}
            self._drop(t for t, n in unlisted.items() if is_long_code(n) or n == -99)
            self._doubt(text for text in self._texts if text not in real and _is_code(text))
        else:
            self._drop_codes(numbers, real)
        self._doubt(text for text in self._texts if text not in real and says_missing(text))
        groups = self._merged({text: code for text, code in self._codes.items() if code})
        self._check_groups(Counter(groups.values()))
        if any(code in self.codebook.levels for code in groups.values()):
            self._name_groups(list(dict.fromkeys(groups.values())))
        self.values = {cell: self.names.get(code, code) for cell, code in groups.items()}

    def _merged(self, codes: dict[str, str]) -> dict[Cell, str]:
        """Give all cells of a group one spelling, which is that of its code if it has one."""
        coded = [codes.get(text, text) for text in self._texts]
        usual = usual_spellings(self.name, coded, self.codebook.levels)
        groups = {cell: usual[code] for cell, code in zip(self._used, coded, strict=True)}
        if merged := {cell.text: code for cell, code in groups.items() if cell.text != code}:
            self.facts["Spellings"] = merged
        self.warnings += [
            f"In '{self.name}', '{a}' is treated as '{b}'." for a, b in merged.items()
        ]
        return groups

    def _check_groups(self, counts: Counter[str]) -> None:
        """Warn of groups that were probably not meant to be groups of their own."""
        unlisted = [group for group in counts if group not in self.codebook.levels]
        self.warnings += [
            f"In '{self.name}', '{rare}' and '{common}' are treated as two groups. If they are the "
            "same group, spell them in the same way."
            for rare, common in similar_groups(counts)
            if rare in unlisted or common in unlisted
        ]
        numbers = list(filter(is_number, unlisted))
        if unlisted and len(unlisted) < len(counts):
            self.warnings.append(
                f"The Levels of '{self.name}' in {self.codebook.file} do not list "
                f"{_quoted(unlisted)}. Each unlisted value is treated as a group. Add the values "
                "to Levels, or remove Levels if the column is a quantity."
            )
        elif numbers and len(numbers) < len(unlisted):
            words = [group for group in unlisted if group not in numbers]
            self.warnings.append(
                f"'{self.name}' has both numbers ({_quoted(numbers)}) and text ({_quoted(words)}), "
                "so each value is treated as a group. If it is a quantity, write only numbers or "
                "n/a."
            )
        elif len(unlisted) > max(counts.total() / 2, 3):
            self.warnings.append(
                f"'{self.name}' is text with {len(counts)} different values ({_quoted(unlisted)}), "
                "so each value is treated as a group. If it is a quantity, write only numbers or "
                "n/a."
            )

    def _name_groups(self, codes: list[str]) -> None:
        """Name each group by its meaning. Keep the codes if two groups would get one name."""
        names = {code: _short_name(code, self.codebook.levels.get(code, "")) for code in codes}
        self.names = names if len(set(names.values())) == len(names) else {c: c for c in codes}
        self.facts["Levels"] = self.names
        if renamed := [f"{code} is '{name}'" for code, name in self.names.items() if code != name]:
            self.notes.append(
                f"The Levels in {self.codebook.file} name the groups of '{self.name}': "
                f"{', '.join(renamed)}."
            )

    def _note_missing(self) -> None:
        counts = Counter(text for text in self._missing if text.lower() not in _STANDARD_MARKS)
        if counts:
            self.facts["ReadAsMissing"] = dict(counts)
        for text, count in counts.items():
            message = (
                f"In '{self.name}', '{text}' is read as a missing value in {counted(count, 'row')}"
            )
            if meaning := self._meaning(text):
                self.notes.append(
                    f"{message}, because {self.codebook.file} describes it as '{meaning}'."
                )
            elif is_number(text):
                self.warnings.append(
                    f"{message}, because it is a common code for missing values and is unlike the "
                    f'other values. If it is a real value, add "{text}": "{text}" to the Levels of '
                    f"the column in {self.codebook.file}."
                )
            else:
                self.notes.append(f"{message}.")


def _are_numbers(texts: list[str]) -> bool:
    """Say whether texts are mostly numbers. A few labels such as <65 or 10mg are groups."""
    half = len(texts) / 2
    if len(set(texts)) > min(MAX_GROUPS, max(half, 2)):
        return sum(is_number(_bare(text)) for text in texts) > half
    n_plain = sum(map(is_number, texts))
    limits = [text for text in texts if _BOUND.fullmatch(text) and is_number(_bare(text))]
    return n_plain > 0 and n_plain + len(limits) > half


def _bare(text: str) -> str:
    """Return a text without the sign of a limit, a unit, or a spreadsheet's apostrophe."""
    if bound := _BOUND.fullmatch(text):
        return bound[1] or bound[2]
    return found[1] if (found := _WITH_UNIT.fullmatch(text)) else text.removeprefix("'")


def _unit(text: str) -> str:
    if not (found := _WITH_UNIT.fullmatch(text)):
        return ""
    return "years" if found[2] else f"{found[3].lower()}s" if found[3] else found[4].lower()


def _whole_number(text: str) -> float | None:
    return float(key) if re.fullmatch(r"-?[0-9]+", key := folded(text)) else None


def _is_code(text: str) -> bool:
    return (number := _whole_number(text)) is not None and looks_like_code(number)


def _short_name(code: str, meaning: str) -> str:
    """Return the name of a group. A long description replaces only a code that says nothing."""
    meaning = meaning.rstrip(".")
    if len(meaning) > MAX_NAME:
        meaning = shorten(meaning, MAX_NAME, placeholder="…") if is_number(code) else ""
    return code if folded(meaning) in ("", "…", folded(code)) else meaning


def _quoted(texts: list[str]) -> str:
    return listed([f"'{text}'" for text in texts])
