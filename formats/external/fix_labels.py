"""This module reads the label files of FSLeyes, FIX and ICA-AROMA, which count from 1.

A full file names its MELODIC folder, has one row per component, and ends with a list of the noise
components. A bare list has no rows. Both mean here what they mean to FSL's own reader, fslpy.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from fmrilica.formats.io.errors import BadData

SIGNAL, UNKNOWN = "signal", "unknown"
_USUAL_NOISE = {
    *("noise", "unclassified noise", "movement", "cardiac", "respiratory", "white matter"),
    *("non-brain", "mri", "susceptibility-motion", "sagittal sinus"),
}
_LIST = re.compile(r"\[[0-9, ]*\]|[0-9][0-9, ]*")
_ROW = re.compile(r"([0-9]+),(.*[^\W\d].*)")
_NUMBERED = re.compile(r"\[|[0-9]+([,. ]|$)")
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?|nan")
_FLAGS = {"true": True, "false": False}

Lines = list[tuple[int, str]]


@dataclass(frozen=True)
class FixLabels:
    """This holds one label for each component that a file names, by the component's number.

    ``others`` is the label of the components that the file leaves out.
    """

    heading: str
    labels: dict[int, str] = field(default_factory=dict)
    others: str = UNKNOWN
    is_bare: bool = False


def is_fix_text(text: str) -> bool:
    """Return True if a text begins like a label file, in either form."""
    lines = [line for _, line in _lines(text)]
    return any(_ROW.fullmatch(line) or _LIST.fullmatch(line) for line in lines[:3])


def has_label_rows(text: str) -> bool:
    """Return True if a text has rows that no other kind of file is likely to have."""
    rows = [row[2].lower() for _, line in _lines(text) if (row := _ROW.fullmatch(line))]
    return any(row.split(",")[0] in (SIGNAL, UNKNOWN, *_USUAL_NOISE) for row in rows)


def is_only_a_list(text: str) -> bool:
    """Return True if a text holds only whole numbers, perhaps under one line of heading."""
    lines = [line for _, line in _lines(text)]
    if lines and _is_heading(lines[0]):
        lines.pop(0)
    return bool(re.fullmatch(r"[\[\]0-9, ]+", " ".join(lines)))


def _is_heading(line: str) -> bool:
    """Return False for a row or a list, even a mistyped one, so that none is skipped in silence."""
    has_flag = any(cell in _FLAGS for cell in line.lower().split(","))
    return ".ica" in line or not (_NUMBERED.match(line) or has_flag)


def parse(path: Path, text: str) -> FixLabels:
    """Read the text of the label file ``path``, and refuse it if it contradicts itself."""
    lines, heading = _lines(text), []
    while lines and _is_heading(lines[0][1]):
        heading.append(lines.pop(0)[1])
    rows = []
    while lines and _ROW.fullmatch(lines[0][1]):
        rows.append(lines.pop(0))
    noise = _noise_list(path, lines) if lines else None
    if rows:
        result = FixLabels(" ".join(heading), _row_labels(path, rows, noise))
    elif lines and lines[0][1].startswith("["):
        labels = dict.fromkeys(noise or (), "unclassified noise")
        result = FixLabels(" ".join(heading), labels, SIGNAL, is_bare=True)
    else:
        result = FixLabels(" ".join(heading), dict.fromkeys(noise or (), "movement"), is_bare=True)
    if 0 in result.labels:
        raise BadData(
            f"{path} names a component 0, but files of this kind count from 1. Add 1 to each "
            "number. FSL's component 1 is the one whose name ends in _00."
        )
    return result


def _lines(text: str) -> Lines:
    """Return the numbered lines, with plain commas in place of whatever a spreadsheet wrote."""
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        cells = [" ".join(cell.split()).strip("\"'“” ") for cell in re.split(r"[,;\t|]", line)]
        joined = ",".join(filter(None, cells))
        if joined and not joined.startswith(("#", "sep=")):
            lines.append((number, joined))
    return lines


def _noise_list(path: Path, lines: Lines) -> set[int]:
    """Read the list of noise components, which may be spread over several lines."""
    text = " ".join(line for _, line in lines)
    if not _LIST.fullmatch(text):
        number, line = next((own for own in lines if not _LIST.fullmatch(own[1])), lines[-1])
        raise BadData(
            f"{path}, line {number}: '{line}' cannot be read as labels. Write rows such as '3, "
            "Movement, True', and end the file with one list of the noise components, such as [3, "
            "5]."
        )
    return {int(number) for number in re.findall(r"[0-9]+", text)}


def _row_labels(path: Path, rows: Lines, noise: set[int] | None) -> dict[int, str]:
    """Return each row's label, after checking it against its True or False and the last line."""
    labels: dict[int, str] = {}
    for line, row in rows:
        first, *cells = row.lower().split(",")
        number, where = int(first), f"{path}, line {line}"
        label = _main_label([cell for cell in cells if not _NUMBER.fullmatch(cell)], where)
        claims = {f"its row says {cell.title()}": _FLAGS[cell] for cell in cells if cell in _FLAGS}
        if noise is not None:
            verb = "lists it" if number in noise else "does not list it"
            claims[f"the last line {verb} as noise"] = number in noise
        _require_agreement(where, number, label, claims)
        if labels.setdefault(number, label) != label:
            raise BadData(
                f"{where}: component {number} has a different label in an earlier row. Remove one "
                "of the rows."
            )
    if without_row := sorted((noise or set()) - labels.keys()):
        raise BadData(
            f"{path} contradicts itself: its last line lists {without_row[0]} as noise, but that "
            "component has no row. Add the row, or remove the number."
        )
    return labels


def _main_label(cells: list[str], where: str) -> str:
    """Choose among a row's labels. As in FSL, a row with Signal or Unknown is never noise."""
    labels = [cell for cell in cells if cell not in _FLAGS]
    if not labels:
        raise BadData(f"{where}: the row has no label. Write a row such as '3, Movement, True'.")
    telling = [label for label in labels if label != "unclassified noise"]
    return next((own for own in (SIGNAL, UNKNOWN) if own in labels), (telling or labels)[0])


def _require_agreement(where: str, number: int, label: str, claims: dict[str, bool]) -> None:
    """Refuse a label unless all ``claims`` agree with it on whether the component is noise."""
    is_noise = label not in (SIGNAL, UNKNOWN)
    if against := [claim for claim, says_noise in claims.items() if says_noise != is_noise]:
        raise BadData(
            f"{where}: the file contradicts itself. Component {number} is labelled '{label}', but "
            f"{' and '.join(against)}. The labels Signal and Unknown need False. Any other label "
            "needs True, and the component's number must be in the last line."
        )
    if is_noise and not claims and label not in _USUAL_NOISE:
        raise BadData(
            f"{where}: '{label}' is not a known label. If the component is noise, add ', True' to "
            "the row."
        )
