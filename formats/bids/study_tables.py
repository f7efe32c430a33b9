"""This module finds a column in participants.tsv, sessions.tsv or phenotype/."""

from collections.abc import Collection, Iterator
from difflib import get_close_matches
from pathlib import Path

from fmrilica.formats.bids.study_sources import SESSIONS, SUBJECT_ID, Sessions, Source
from fmrilica.formats.io.errors import BadData, MissingInput, UserError
from fmrilica.formats.io.tables import plain

PARTICIPANTS = "participants.tsv"


class StudyTables:
    """This class finds a column in the tables of the datasets ``roots``.

    fMRIPrep copies none of these tables to its output.

    A table is read only when it is searched, so a fault in an unused one does no harm.
    """

    def __init__(self, roots: Collection[Path], sessions: Sessions) -> None:
        self._roots, self._sessions = list(dict.fromkeys(roots)), sessions
        self._read: dict[Path, Source] = {}
        self._faults: dict[Path, UserError] = {}

    def find(self, name: str, sessions_first: bool = False) -> tuple[Source, str] | None:
        """Return the first table that has the column, and the column's name there.

        ``name`` may begin with the table's name, as in ``sessions.age`` or ``panas.total``.
        """
        stem, _, bare = name.partition(".")
        for level in self._by_priority(sessions_first):
            found = [(source, name) for source in level if source.has(name)]
            found += [(s, bare) for s in level if s.path.stem == stem and s.has(bare)]
            if len(found) > 1:
                first, second = (source.path for source, _ in found[:2])
                raise BadData(
                    f"The column '{name}' is in both {first} and {second}. Say which one you mean "
                    f"by writing the name of the table first, as in {first.stem}.{name}."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str, flag: str, sessions_first: bool = False) -> tuple[Source, str]:
        """Find a column as ``find`` does, or raise an error that names the option ``flag``."""
        if found := self.find(name, sessions_first):
            return found
        if self._faults:
            raise next(iter(self._faults.values()))
        if not self._read:
            raise MissingInput(
                f"{self._roots[0]} has no {PARTICIPANTS}, which {flag} needs. Add one, with the "
                f"columns {SUBJECT_ID} and {name}, or give the raw dataset as BIDS_DIR."
            )
        known = list(dict.fromkeys(n for s in self._read.values() for n in s.column_names))
        near = get_close_matches(plain(name), known, 5, 0.5) or known[:12]
        first, *others = self._read
        also = f", and neither does {', '.join(path.name for path in others)}" if others else ""
        raise BadData(
            f"{first} does not have a usable column '{name}'{also}. The most similar names are: "
            f"{', '.join(near) or 'none'}. Correct {flag}."
        )

    def _by_priority(self, sessions_first: bool) -> Iterator[list[Source]]:
        """Yield the tables by priority. Those of one list have the same priority."""
        for kind in [SESSIONS, PARTICIPANTS][:: 1 if sessions_first else -1]:
            for root in self._roots:
                if kind == SESSIONS:
                    paths = sorted(root.glob(f"sub-*/sub-*_{kind}"))
                    yield self._opened(root / "sub-*" / kind, {p: p.parent.name for p in paths})
                if (path := root / kind).exists() or path.is_symlink():
                    yield self._opened(path, {path: None})
        for root in self._roots:
            paths = sorted(root.glob("phenotype/[!.]*.tsv"))
            yield [source for path in paths for source in self._opened(path, {path: None})]

    def _opened(self, path: Path, parts: dict[Path, str | None]) -> list[Source]:
        """Read a table once. Return it in a list, which is empty if it is absent or faulty."""
        if parts and path not in self._read and path not in self._faults:
            try:
                self._read[path] = Source(path, parts, self._sessions, self._roots)
            except UserError as error:
                if path.name == PARTICIPANTS:
                    raise
                self._faults[path] = error
        return [self._read[path]] if path in self._read else []
