"""This module reads fMRIPrep's confounds tables, and builds the motion table of a raw run."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.volumes.displacement import framewise_displacement
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids import compcor
from fmrilica.formats.io.errors import BadData, StrPath
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.tables import MISSING, Table, plain, read_table

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
TISSUE_MEANS = ("global_signal", "csf", "white_matter")
DISPLACEMENT = "framewise_displacement"
SETS = ("motion6", "motion24", "acompcor", "scrub")
SCRUB_MM = 0.5  # the same as fMRIPrep's default
_EXPANDED = re.compile(r"(.+)_(derivative1|power2)")


@dataclass
class Regressors:
    """These are the chosen confound regressors by name, with warnings and notes on the choice."""

    columns: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def matrix(self, n_volumes: int) -> Array:
        """Return the regressors as an array of shape (volumes, regressors)."""
        return np.column_stack([np.empty((n_volumes, 0)), *self.columns.values()])


class Confounds:
    """A confounds table has one row per volume of the run."""

    def __init__(self, path: StrPath | Table, n_volumes: int) -> None:
        self._table = table = path if isinstance(path, Table) else read_table(path)
        if len(table.lines) != n_volumes:
            raise BadData(
                f"{table.path} has {counted(len(table.lines), 'row')} under its header, but the "
                f"run has {n_volumes} volumes. The table needs one row per volume."
            )

    @classmethod
    def for_raw_run(cls, image: Image) -> "Confounds":
        """Return a table of zeros with the columns that a raw run will have after realignment.

        It lets us check the requested names before the real table exists.
        """
        columns = {name: ["0"] * image.n_volumes for name in (*MOTION_COLUMNS, DISPLACEMENT)}
        path = Path(f"{image.path} is a raw run, and its motion table")
        return cls(Table(path, columns, list(range(image.n_volumes))), image.n_volumes)

    def has(self, names: Sequence[str]) -> bool:
        return all(self._table.key(name) in self._table.columns for name in names)

    def select(self, names: Sequence[str]) -> Array:
        """Return the named columns as an array of shape (volumes, names)."""
        return np.column_stack([self._column(name) for name in names])

    def regressors(self, asked: Sequence[str]) -> Regressors:
        """Return the regressors for ``asked``: column names, patterns with * or ?, or ``SETS``."""
        found = Regressors()
        for name in dict.fromkeys(asked):
            if self.has([name]):
                found.columns[name] = self._column(name)
            elif plain(name) == "acompcor":
                self._add_compcor(found)
            elif plain(name) in SETS:
                found.columns |= self._set(plain(name))
            elif set(name) & set("*?["):
                found.columns |= (matching := self._matching(plain(name)))
                if not matching and "outlier" not in name:  # a good run has no outliers
                    found.warnings.append(
                        f"--confounds {name} does not match any confound column of this run."
                    )
            else:
                found.columns[name] = self._column(name)
        return found

    def as_recorded(self, names: Sequence[str]) -> Regressors:
        """Return the regressors that an earlier analysis listed in its ``ConfoundColumns``.

        Sets and patterns are not looked up again, because they may stand for other columns now.
        """
        absent = [name for name in names if not self.has([_unexpanded(name)])]
        has_spikes = self.has([DISPLACEMENT]) and any("motion_outlier" in name for name in absent)
        spikes = self._spikes_by_displacement() if has_spikes else {}
        if lost := [name for name in absent if name not in spikes and not self.has([name])]:
            raise BadData(
                f"{self._table.path} no longer has the column '{lost[0]}', which was regressed out "
                "before the decomposition. Run the participant level again."
            )
        return Regressors({n: spikes[n] if n in spikes else self._column(n) for n in names})

    def _add_compcor(self, found: Regressors) -> None:
        """Add the CompCor components, and the cosines with which their data had been filtered."""
        choice = compcor.choose(self._table)
        found.columns |= {n: self._column(n) for n in choice.names} | self._matching("cosine*")
        found.warnings += choice.warnings
        found.notes += choice.notes

    def _matching(self, pattern: str) -> dict[str, Array]:
        return {n: self._column(n) for n in self._table.columns if fnmatchcase(n, pattern)}

    def _set(self, name: str) -> dict[str, Array]:
        """Return the columns that one of the ``SETS`` of head motion stands for."""
        if name == "scrub":
            return self._matching("motion_outlier*") or self._spikes_by_displacement()
        endings = ("", "_derivative1", "_power2", "_derivative1_power2")[: 4 if "24" in name else 1]
        return {axis + end: self._column(axis + end) for axis in MOTION_COLUMNS for end in endings}

    def _spikes_by_displacement(self) -> dict[str, Array]:
        """Return one indicator per volume whose framewise displacement exceeds ``SCRUB_MM``."""
        moved = self._column(DISPLACEMENT) > SCRUB_MM
        spikes = np.equal.outer(np.flatnonzero(moved), np.arange(len(moved))).astype(float)
        return {f"motion_outlier{index:02d}": spike for index, spike in enumerate(spikes)}

    def motion(self) -> Array | None:
        """Return the motion parameters, of shape (volumes, 6), or None if the table lacks them."""
        return self.select(MOTION_COLUMNS) if self.has(MOTION_COLUMNS) else None

    def tissue_means(self) -> dict[str, Array]:
        """Return the mean signals from fMRIPrep that the table has in full. All are optional."""
        means = {}
        for name in TISSUE_MEANS:
            with suppress(BadData):
                means[name] = self._column(name)
        return means

    def non_steady_volumes(self) -> int:
        """Count the volumes at the start of the run that are flagged as not in a steady state."""
        names = [n for n in self._table.columns if n.replace("_", "").startswith("nonsteadystate")]
        return int(np.cumprod(self.select(names).any(axis=1)).sum()) if names else 0

    def _column(self, name: str) -> Array:
        """Return a column. Compute a difference or a square if the table has only its base."""
        key = self._table.key(name)
        if key in self._table.columns:
            return self._numbers(key)
        if (parts := _EXPANDED.fullmatch(key)) and self.has([_unexpanded(key)]):
            base = self._column(parts[1])
            return base**2 if parts[2] == "power2" else np.diff(base, prepend=base[0])
        known = [*self._table.columns, *SETS]
        near = difflib.get_close_matches(key, known, 5, 0.5) or known[:8]
        raise BadData(
            f"{self._table.path} has no column '{key}'. The most similar names are: "
            f"{', '.join(near)}. Correct --confounds."
        )

    def _numbers(self, name: str) -> Array:
        """Read a column as numbers. Fill in missing values at its start, and refuse any others."""
        table, cells = self._table, self._table.cells(name)
        values = table.numbers(name)
        leading = int(np.cumprod([cell.lower() in MISSING for cell in cells]).sum())
        if leading == len(values):
            raise BadData(
                f"{table.path}: the column '{name}' is n/a in every row. This happens when "
                "preprocessing could not compute it. Leave the column out of --confounds, or leave "
                "the run out of the study."
            )
        # Differences have no value in the first row. Zero is what they would be without change.
        is_difference = "derivative" in name or name == DISPLACEMENT
        values[:leading] = 0 if is_difference else values[leading]
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            raise BadData(
                f"{table.path}: the column '{name}' has '{cells[row]}' on line {table.lines[row]}, "
                "where a number is needed. Write a number there."
            )
        return values


def _unexpanded(name: str) -> str:
    """Return the name of the column from which a difference or a square is computed."""
    return re.sub("_(derivative1|power2)", "", plain(name))


def motion_table(parameters: Array, scale: float = 1.0) -> pd.DataFrame:
    """Return the motion ``parameters`` (volumes, 6) as a table with fMRIPrep's column names.

    The table also has the framewise displacement, for a head of relative size ``scale``.
    """
    table = pd.DataFrame(parameters, columns=MOTION_COLUMNS)
    return table.assign(**{DISPLACEMENT: framewise_displacement(parameters, scale)})
