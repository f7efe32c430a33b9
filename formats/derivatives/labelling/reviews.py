"""This module reads reviewed labels: the reports' tables, or the text that FSL's tools write."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.wording import counted
from fmrilica.formats.derivatives.columns import NOISE_KINDS
from fmrilica.formats.derivatives.labelling import label_files, signatures
from fmrilica.formats.derivatives.labelling.label_files import Target
from fmrilica.formats.derivatives.labelling.labels import (
    GROUP_REVIEW,
    GROUP_VERDICT,
    REVIEW,
    Choice,
    Choices,
)
from fmrilica.formats.derivatives.results import RunResult, checksum
from fmrilica.formats.external import fix_labels
from fmrilica.formats.external.fix_labels import SIGNAL, UNKNOWN, FixLabels
from fmrilica.formats.io.errors import BadData, MissingInput, listed
from fmrilica.formats.io.tables import MISSING, Table, decode, read_table

_IDENTITY = re.compile(r"crc[0-9a-f]{8}(-[0-9a-f]{24})?")
_FIX_NAMES = [name.lower() for _, name in NOISE_KINDS.values()]
# "MRI" stands for several kinds, and "unclassified" for none.
_KINDS_IN_FIX = {
    name: kind
    for name, kind in zip(_FIX_NAMES, NOISE_KINDS, strict=True)
    if _FIX_NAMES.count(name) == 1 and kind != "unstructured"
}
_ADVICE = "Download the labels again from the report."
WITHDRAWN = "withdrawn"  # in a group review, this label takes back an earlier decision
_RUN_COLUMNS = ("component", "label", "noise_kind", "decided_by", "run", "decomposition")
_GROUP_COLUMNS = ("group_component", *_RUN_COLUMNS)
_SUBJECT = re.compile(r"\t(sub-[^_\t]+)_")


@dataclass(frozen=True)
class Review:
    """A review holds the labels that one file gives to the components of one decomposition.

    ``identity`` says which decomposition that is, or is None if the file does not say. A table
    has its choices in ``by_name``, and a file in FSL's format has its labels in ``by_number``.
    ``remarks`` say how a table was read, and continue a sentence that begins with the file's name.
    A group review gives one of these to each run that it reaches. It has ``is_of_group`` set, and
    names under ``withdrawn`` the components whose group label it takes back.
    """

    path: Path
    target: Target
    identity: str | None
    by_name: Choices = field(default_factory=dict)
    by_number: FixLabels | None = None
    remarks: tuple[str, ...] = ()
    is_of_group: bool = False
    withdrawn: frozenset[str] = frozenset()

    def choices(self, result: RunResult) -> Choices:
        """Return the decisions on the components of ``result``. Unknown is no decision."""
        if not (fix := self.by_number):
            return self.by_name
        labels = {name: fix.labels.get(n, fix.others) for n, name in enumerate(_names(result), 1)}
        return {
            name: Choice(label != SIGNAL, _KINDS_IN_FIX.get(label))
            for name, label in labels.items()
            if label != UNKNOWN
        }

    def assumptions(self, result: RunResult) -> list[str]:
        """Say how the file was read, as ends of sentences that begin with the file's name."""
        said, choices = list(self.remarks), self.choices(result)
        if self.target.run is None:
            said.append("does not name a run, so it was applied to the only run.")
        elif self.target.is_partial and self.target.run != result.name:
            said.append(
                f"was applied to the only run that matches {self.target.run} in the file's path."
            )
        if self.target.method is None:
            said.append(
                f"does not name a method, so it was applied to the only method, {result.method}."
            )
        if self.identity and not self.identity.startswith(result.identity):
            said.append("was made for a decomposition that differs from this one only by rounding.")
        if (fix := self.by_number) and fix.is_bare:
            noise = listed([name for name, choice in choices.items() if choice.is_noise])
            tool = "FIX" if fix.others == SIGNAL else "ICA-AROMA"
            rest = "are signal" if fix.others == SIGNAL else "keep their labels"
            said.append(
                f"was read as {tool}'s list of noise components, counted from 1. It lists "
                f"{noise or 'no components'}. All other components {rest}."
            )
        elif fix and (count := len(_names(result)) - len(choices)):
            said.append(
                f"marks {counted(count, 'component')} as Unknown. Such components keep their "
                "labels."
            )
        return said

    def check(self, result: RunResult) -> None:
        """Raise an error if the review was made for another decomposition."""
        if fault := self._other_identity(result) or self._other_components(result):
            first = "Run the group level again. " if self.is_of_group else ""
            raise BadData(
                f"{self.path} was made for another decomposition: {fault}. {first}Review the "
                "components in the current report, or run the analysis again with the earlier "
                "settings."
            )
        if self.identity is None and self._is_older_than(result):
            raise BadData(
                f"{self.path} was saved before {result.name} was decomposed again, so its numbers "
                "may refer to other components. Move it out of that folder, and review the current "
                "components."
            )

    def _other_identity(self, result: RunResult) -> str | None:
        if self.identity is None or signatures.is_named_by(result, self.identity):
            return None
        exact = self.identity.partition("-")[0]
        return (
            f"it names the decomposition {exact}, but the {result.method} decomposition of "
            f"{result.name} is {result.identity}"
        )

    def _other_components(self, result: RunResult) -> str | None:
        """Describe how the file's components differ from those of ``result``, if they do.

        The MELODIC folder of a single component has a blank second one, which FSLeyes labels too.
        """
        names, checked = _names(result), f"the {result.method} decomposition of {result.name}"
        if not (fix := self.by_number):
            unknown = sorted({*self.by_name, *self.withdrawn}.difference(names))
            return f"{checked} has no component {unknown[0]}" if unknown else None
        last = max(fix.labels, default=0)
        has_every_row = not fix.is_bare and len(fix.labels) == last and self.identity is None
        if has_every_row and last not in (len(names), max(len(names), 2)):
            return f"it has {counted(last, 'component')}, but {checked} has {len(names)}"
        if last > max(len(names), 2):
            return f"it names component {last}, but {checked} has only {len(names)}"
        return None

    def _is_older_than(self, result: RunResult) -> bool:
        """Return True if the file lay, as it is now, in an earlier decomposition's folder."""
        earlier = result.sidecar.get("EarlierUserFiles", {})
        folder = result.files["melodic"]
        return any(
            (folder / name).resolve() == self.path.resolve() and checksum(self.path) == recorded
            for name, recorded in earlier.items()
        )


def _names(result: RunResult) -> list[str]:
    return list(result.table("metrics")["component"])


def read_reviews(path: Path, subjects: Collection[str] = ()) -> list[Review]:
    """Read the reviews in a file, or in every file of a folder that holds labels.

    A file with "labels" in its name must be a valid review. If the labels of some ``subjects``
    are given, a group review's rows of other subjects may be left out.
    """
    if not path.is_dir():
        return _read(path, subjects)
    if not (found := label_files.find(path)):
        raise MissingInput(f"{path} contains no label file. {_ADVICE}")
    return [review for file in found for review in _read(file, subjects)]


def _read(path: Path, subjects: Collection[str]) -> list[Review]:
    text = decode(path)[0]
    if subjects and (own := _rows_of_subjects(path, text, subjects)):
        return _from_table(own)
    # ICA-AROMA writes an empty file if it finds no motion.
    is_empty_list = not text.strip() and label_files.AROMA_LIST in path.name.lower()
    is_table = label_files.has_header(text.lower(), "component")
    if is_empty_list or (fix_labels.is_fix_text(text) and not is_table):
        fix, identity = fix_labels.parse(path, text), _IDENTITY.search(path.name)
        target = label_files.named_by(path, fix.heading)
        return [Review(path, target, identity[0] if identity else None, by_number=fix)]
    table = read_table(path, "component")
    if "label" not in table.columns or not table.lines:
        raise BadData(f"{path} has no rows under the columns 'component' and 'label'. {_ADVICE}")
    return _from_table(table)


def _rows_of_subjects(path: Path, text: str, subjects: Collection[str]) -> Table | None:
    """Pick these subjects' rows from a group review, so that no job of an array parses them all.

    The first row is always kept, so that the file is known as a group review. Return None if the
    file is not laid out as it was downloaded, and therefore needs the general reader.
    """
    header, *lines = text.splitlines() or [""]
    if header != "\t".join(_GROUP_COLUMNS) or '"' in text:
        return None
    wanted = {f"sub-{label}" for label in subjects}
    rows = {
        number: [cell.strip() for cell in line.split("\t")]
        for number, line in enumerate(lines, 2)
        if number == 2 or not (named := _SUBJECT.search(line)) or named[1] in wanted
    }
    if not rows or any(len(row) != len(_GROUP_COLUMNS) or not all(row) for row in rows.values()):
        return None
    cells = map(list, zip(*rows.values(), strict=True))
    return Table(path, dict(zip(_GROUP_COLUMNS, cells, strict=True)), list(rows))


def _from_table(table: Table) -> list[Review]:
    """Read the reviews in a table, which may hold several runs and methods."""
    used = (*_RUN_COLUMNS, GROUP_VERDICT)
    columns = {name: table.cells(name) for name in used if name in table.columns}
    deciders = {cell.lower() for cell in columns.get("decided_by", [])}
    read = (
        _from_group_rows
        if "group_component" in table.columns and GROUP_REVIEW in deciders
        else _from_rows
    )
    groups: dict[tuple[Target, str | None], list[tuple[int, dict[str, str]]]] = {}
    for index, line in enumerate(table.lines):
        cells = {name: column[index] for name, column in columns.items()}
        row = {name: cell.lower() for name, cell in cells.items() if cell.lower() not in MISSING}
        component = row.get("component", "")
        if (method := component.partition("_")[0]) not in METHODS:
            raise BadData(
                f"{table.path}, line {line}: '{component}' is not the name of a component. Write a "
                "name such as bootica_03."
            )
        named = Target(cells["run"]) if "run" in row else label_files.named_by(table.path)
        target = Target(named.run, method, named.is_partial)
        groups.setdefault((target, row.get("decomposition")), []).append((line, row))
    return [read(table.path, *key, rows) for key, rows in groups.items()]


def _from_rows(
    path: Path, target: Target, identity: str | None, rows: list[tuple[int, dict[str, str]]]
) -> Review:
    choices: Choices = {}
    for line, row in rows:
        where, component = f"{path}, line {line}", row["component"]
        if (choice := _choice(row, where)) and choices.setdefault(component, choice) != choice:
            raise BadData(
                f"{where}: {component} has a different label in an earlier row. Remove one of the "
                "rows."
            )
    remarks = []
    if mixed := [r["component"] for _, r in rows if r["label"] == SIGNAL and "noise_kind" in r]:
        remarks.append(
            f"gives a kind of noise for {listed(mixed)}, but also the label signal. The label "
            "signal is used."
        )
    if count := sum(row["label"] == UNKNOWN for _, row in rows):
        remarks.append(
            f"marks {counted(count, 'component')} as Unknown. Such components keep their labels."
        )
    return Review(path, target, identity, choices, remarks=tuple(remarks))


def _from_group_rows(
    path: Path, target: Target, identity: str | None, rows: list[tuple[int, dict[str, str]]]
) -> Review:
    """Read the rows that a group review has for one run."""
    withdrawn = frozenset(row["component"] for _, row in rows if row.get("label") == WITHDRAWN)
    decided = [(line, row) for line, row in rows if row.get("label") != WITHDRAWN]
    for line, row in decided:
        if row["component"] in withdrawn:
            raise BadData(
                f"{path}, line {line}: {row['component']} has a label here, but another row "
                "withdraws its label. Remove one of the rows."
            )
    review = _from_rows(path, target, identity, decided)
    return replace(review, is_of_group=True, withdrawn=withdrawn)


def _choice(row: dict[str, str], where: str) -> Choice | None:
    label, kind = row.get("label", ""), row.get("noise_kind")
    if label not in (SIGNAL, "noise", UNKNOWN):
        raise BadData(f"{where}: the label is '{label}'. Write signal, noise or unknown.")
    if kind not in (None, *NOISE_KINDS):
        raise BadData(
            f"{where}: '{kind}' is not a known kind of noise. Use one of: {', '.join(NOISE_KINDS)}."
        )
    if label == UNKNOWN:
        return None
    is_noise, decider = label == "noise", row.get("decided_by")
    kind = kind if is_noise else None
    if decider == GROUP_REVIEW:  # the label may have been edited since, which the verdict shows
        shown = row.get(GROUP_VERDICT) or ((kind or "unstructured") if is_noise else SIGNAL)
        return Choice(is_noise, kind, origin="download", group_verdict=shown)
    return Choice(is_noise, kind, decider == REVIEW, "download" if decider else "person")
