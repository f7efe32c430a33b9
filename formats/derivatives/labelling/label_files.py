"""This module finds label files in a folder, and reads from their names what they label."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from fmrilica.algorithms.methods import METHODS
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import outputs
from fmrilica.formats.external import fix_labels
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadData

AROMA_LIST = "classified_motion_ics"
_MELODIC = "_melodic.ica"
_METHOD = "|".join(METHODS)
_RUN_AND_METHOD = re.compile(rf"(sub-[^/\\]+?)_desc-({_METHOD})(?![A-Za-z0-9])")
_ENTITY = re.compile(
    r"(?<![A-Za-z0-9])(sub|ses|task|acq|ce|rec|dir|run|echo|space|res)-([A-Za-z0-9]+)"
)
_ANY_METHOD = re.compile(rf"(?<![A-Za-z0-9-])(?:desc-)?({_METHOD})(?![A-Za-z0-9])")
_OUR_TABLES = tuple(
    ending.rpartition("_")[2]
    for table in (
        outputs.RUN_OUTPUTS,
        outputs.METHOD_OUTPUTS,
        outputs.CLEANED_OUTPUTS,
        outputs.GROUP_OUTPUTS,
    )
    for ending in table.values()
)
_NAMED_FOLDERS = 3  # as in sub-01/ses-pre/func
_SNIFFED_BYTES = 1000


@dataclass(frozen=True)
class Target:
    """This says which run and method a file labels, as far as that is known.

    If ``is_partial``, ``run`` has only some of the run's entities, such as ``sub-01``.
    """

    run: str | None = None
    method: str | None = None
    is_partial: bool = False

    def allows(self, name: str) -> bool:
        """Return True if the file may be of the run ``name``."""
        if not self.is_partial:
            return self.run in (name, None)
        own, named = entities.parse(name), entities.parse(self.run or "")
        return all(entities.same(key, named[key], own.get(key)) for key in named)


def named_by(path: Path, heading: str = "") -> Target:
    """Read the run and method from a file's name, its first line and the folders that hold it."""
    folders = Path(os.path.abspath(path)).parent.parts  # noqa: PTH100, as links must stay links
    places = [("its name", path.name), ("its first line", re.split(r"/(?=sub-)", heading)[-1])]
    places += [("its folder", name) for name in folders if name.endswith(_MELODIC)]
    found = {own.groups(): place for place, text in places if (own := _RUN_AND_METHOD.search(text))}
    if len(found) > 1:
        claims = [f"{place} says {method} of {run}" for (run, method), place in found.items()]
        raise BadData(
            f"{path} names two decompositions: {', but '.join(claims)}. Rename, move or edit the "
            "file so that they agree."
        )
    if found:
        run, method = next(iter(found))
        return Target(run, method)
    return _partly_named([*folders[-_NAMED_FOLDERS:], path.name])


def _partly_named(names: list[str]) -> Target:
    """Collect the entities in these folder and file names, from the first that has a subject."""
    found: dict[str, str] = {}
    for name in names:
        own = dict(_ENTITY.findall(name))
        found |= own if found or "sub" in own else {}
    method = _ANY_METHOD.search(names[-1])
    run = "_".join(f"{key}-{value}" for key, value in found.items())
    return Target(run or None, method[1] if method else None, is_partial=bool(run))


def find(folder: Path) -> list[Path]:
    """List the files under ``folder`` that hold labels, or that have "labels" in their name."""
    found = []
    for path in sorted(folder.rglob("*")):
        is_hidden = any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        in_melodic = any(part.endswith(_MELODIC) for part in path.absolute().parent.parts)
        is_text = path.suffix.lower() in (".tsv", ".csv", ".txt", *([""] if in_melodic else []))
        if is_text and not (is_hidden or path.is_dir()) and _holds_labels(path, in_melodic):
            found.append(path)
    return found


def _holds_labels(path: Path, in_melodic: bool) -> bool:
    """Guess from its name and first bytes whether a file holds labels.

    Many files are lists of numbers, so a bare list also needs a telling name or place.
    """
    name = path.name.lower()
    if "labels" in name or name.startswith(AROMA_LIST):
        return True
    if "_desc-" in name and name.endswith(_OUR_TABLES):
        return False
    files.require_readable(path)
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES).replace(b"\0", b"").decode("ascii", "ignore").lower()
    if has_header(start, "component") and "label" in start:
        return True
    if fix_labels.has_label_rows(start) or (_MELODIC in start and fix_labels.is_fix_text(start)):
        return True
    is_telling = in_melodic or "noise" in name or _RUN_AND_METHOD.search(name)
    return bool(is_telling) and fix_labels.is_only_a_list(start)


def has_header(text: str, column: str) -> bool:
    """Return True if one of the text's cells is the name of this column."""
    return column in (cell.strip().strip('"').strip() for cell in re.split(r"[,;|\t\r\n]", text))
