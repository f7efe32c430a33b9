"""This module reads what the JSON sidecar of a table says about the values of one column."""

import json
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fmrilica.formats.io.errors import InvalidBIDS
from fmrilica.formats.io.tables import decode, plain

_NO_VALUE = re.compile(
    r"((data|values?|scores?|information|answer) (is |was |are )?)?"
    r"(missing|unknown|unavailable|refused?|declined?|n\.?a\.?|nan|no (data|answer|response|value)"
    r"|not (available|applicable|known|collected|recorded|reported|measured|assessed|answered"
    r"|administered|provided|tested|done|asked)|(don.?t|do not|does not) know|prefers? not)"
    r"( (data|values?|scores?|information|to (answer|say|respond)))?"
    r"|(code for )?(a )?missing( (data|value))?( code| (because|due to) .*)?"
)


@dataclass(frozen=True)
class Codebook:
    """A codebook holds the ``Levels`` of a column: the meaning of each code, which may be empty.

    ``file`` is the name of the sidecar, whether or not it exists.
    """

    file: str
    levels: dict[str, str] = field(default_factory=dict)
    has_units: bool = False
    has_empty_levels: bool = False

    def code_of(self, cell: str) -> str | None:
        """Return the code that a cell means. The cell may be spelled loosely, or be the meaning."""
        if cell in self.levels or not self.levels:
            return cell if self.levels else None
        key = folded(cell)
        alike = [code for code in self.levels if folded(code) == key]
        alike = alike or [code for code, text in self.levels.items() if folded(text) == key]
        return alike[0] if len(alike) == 1 else None


def folded(cell: str) -> str:
    """Return the form that all spellings of a value share.

    >>> folded("Non-Smoker") == folded("non smoker"), folded("01.0"), folded("A-")
    (True, '1', 'a-')
    """
    text = unicodedata.normalize("NFKC", cell).casefold().replace("\u2212", "-").strip()
    if whole := re.fullmatch(r"(-?)0*(\d+)([.,]0+)?", text):
        return whole[1] + whole[2]
    return re.sub(r"\s+|(?<=[^\W\d])([_-](?=\w)|\.$)", "", text)


def says_missing(text: str) -> bool:
    """Return True for a phrase such as "not available", but not for "missing limb"."""
    phrases = re.split(r"[/,;:()]| or | - ", text.lower().replace("n/a", "na").replace("_", " "))
    return bool(_NO_VALUE.fullmatch(phrases[0].strip(" .")))


def read_codebook(paths: Iterable[Path], name: str, file: str) -> Codebook:
    """Read the entries of a column in those sidecars that exist. Later ones take precedence."""
    entry: dict[str, Any] = {}
    for path in filter(Path.exists, paths):
        found = {k: v for k, v in _read_sidecar(path).items() if plain(k) == plain(name)}
        for own in [found[name]] if name in found else found.values():
            if isinstance(own, dict):
                entry |= {plain(key): value for key, value in own.items()}
                file = path.name
    levels = entry.get("levels")
    if isinstance(levels, list):
        levels = dict.fromkeys(map(str, levels))
    items = levels.items() if isinstance(levels, dict) else ()
    meanings = {code.strip(): _meaning(value) for code, value in items if code.strip()}
    return Codebook(file, meanings, bool(entry.get("units")), "levels" in entry and not meanings)


def _meaning(level: Any) -> str:
    """Return the description of a level, which BIDS allows to be text or an object."""
    text = level.get("Description") if isinstance(level, dict) else level
    return " ".join(text.split()) if isinstance(text, str) else ""


def _read_sidecar(path: Path) -> dict[str, Any]:
    """Read a sidecar in any encoding that a table may have, since people write it by hand."""
    try:
        content = json.loads(decode(path)[0].strip() or "{}")
    except ValueError as error:
        raise InvalidBIDS(f"{path} is not valid JSON: {error}. Correct the file.") from error
    if not isinstance(content, dict):
        raise InvalidBIDS(
            f"{path} does not contain a JSON object. The file should begin with '{{'."
        )
    return content
