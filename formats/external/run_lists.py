"""This module reads the names of subjects and runs, as people type them or save them in a file."""

import re
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

from fmrilica.formats.bids import entities
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.tables import MISSING, decode, plain, read_table

_WHOLE_NAMES = ("source", "bids_name", "filename", "file", "name")
_SUBJECTS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_PARTS = {"ses": ("session_id", "session", "ses"), "task": ("task",), "run": ("run",)}
_VERDICTS = ("excluded", "exclude")
_KEPT = {*MISSING, "0", "false", "no", "n"}
_ENDING = re.compile(r"(_bold)?(\.(nii|gz|json|html|dtseries|func|gii))*$")
_NAME = re.compile(r"[a-z]+-[^\W_][^\s_./-]*(_[a-z]+-[^\s_./]+)*")
_SEPARATORS = " \t,;\"'"
_WORD = re.compile(f"[^{_SEPARATORS}]+")
_LIST_ENDINGS = (".txt", ".tsv", ".csv", ".lst", ".list", ".xlsx", ".xls")


@dataclass(frozen=True)
class Entry:
    """An entry is one name as it was ``written``, with its ``file`` and the user's ``comment``."""

    written: str
    file: Path | None = None
    comment: str = ""

    @property
    def name(self) -> str | None:
        """Return the name as BIDS entities, or None if it cannot be read in that way.

        >>> [Entry(text).name for text in ("05", "sub-05/ses-2/", "sub-05_task-a_bold.nii.gz")]
        ['sub-05', 'sub-05_ses-2', 'sub-05_task-a']
        """
        parts = self.written.strip("/\\").replace("\\", "/").split("/")
        start = max((n for n, part in enumerate(parts) if part.startswith("sub-")), default=0)
        text = _ENDING.sub("", "_".join(parts[start:]), count=1)
        text = text if "-" in text.partition("_")[0] else f"sub-{text}"
        if not _NAME.fullmatch(text) or len(entities.parse(text)) != text.count("_") + 1:
            return None
        return entities.join(entities.without(entities.parse(text), "desc", "hemi")) or None


def read_entries(arguments: list[str], labels: Container[str]) -> list[Entry]:
    """Return the entries of the arguments, each of which is a name or a file of names.

    ``labels`` are those of the study's subjects. They tell a bare label from a remark.
    """
    entries = []
    for argument in arguments:
        path = Path(argument).expanduser()
        if _is_list(path):
            entries += _read_file(path.absolute(), labels)
        else:
            entries += map(Entry, re.findall(r"[^\s,;]+", argument) or [argument])
    return entries


def _is_list(path: Path) -> bool:
    """Say whether a path is a file of names. A run's image or report stands for that run."""
    if path.suffix.lower() in _LIST_ENDINGS:
        return True
    return not (path.name.startswith("sub-") or len(path.name) > 200) and (
        path.exists() and not path.is_dir()
    )


def _read_file(path: Path, labels: Container[str]) -> list[Entry]:
    lines = [line for line in decode(path)[0].splitlines() if _WORD.search(line.partition("#")[0])]
    header = [plain(cell.strip('"')) for cell in re.split(r"[\t,;]", lines[0])] if lines else []
    if set(header) & {*_WHOLE_NAMES, *_SUBJECTS}:
        return _read_rows(path)
    return [entry for line in lines for entry in _read_line(line, path, labels)]


def _read_line(line: str, path: Path, labels: Container[str]) -> list[Entry]:
    """Read one or several names. What follows them is a comment, with or without a # sign."""
    text, _, comment = line.partition("#")
    first, *others = _WORD.finditer(text)
    names, end = [first[0]], first.end()
    is_row_of_labels = "-" not in first[0] and all(word[0].isalnum() for word in others)
    is_row_of_labels &= any(word[0] in labels for word in others)
    for word in others:
        if word[0].startswith("sub-") or is_row_of_labels:
            names.append(word[0])
        elif word[0].partition("-")[0] in entities.SCAN_ENTITIES and "-" in word[0]:
            names[-1] += f"_{word[0]}"
        else:
            break
        end = word.end()
    remarks = filter(None, [text[end:].strip(_SEPARATORS), comment.strip()])
    comment = " ".join(" ".join(remarks).split())
    return [Entry(name, path, comment) for name in names]


def _read_rows(path: Path) -> list[Entry]:
    """Read a table with a header. If it has a column such as ``exclude``, only those rows count."""
    table = read_table(path, (*_WHOLE_NAMES, *_SUBJECTS))

    def cell(names: tuple[str, ...], row: int) -> str:
        cells = (table.cells(name)[row] for name in names if name in table.columns)
        return next((text for text in cells if text.lower() not in MISSING), "")

    entries = []
    has_verdicts = any(name in table.columns for name in _VERDICTS)
    for row, line in enumerate(table.lines):
        subject, whole = cell(_SUBJECTS, row), cell(_WHOLE_NAMES, row)
        if has_verdicts and cell(_VERDICTS, row).lower() in _KEPT:
            continue
        if next(iter(table.columns.values()))[row].startswith("#"):
            continue
        if not (subject or whole):
            raise BadData(
                f"{path}: line {line} does not name a subject. Complete or remove that line."
            )
        parts = {key: cell(names, row).removeprefix(f"{key}-") for key, names in _PARTS.items()}
        joined = "_".join([subject, *(f"{key}-{label}" for key, label in parts.items() if label)])
        written = whole if "sub-" in whole or not subject else joined
        entries.append(Entry(written, path, cell(("reason", "comment", "note", "notes"), row)))
    return entries
