"""Confounds tables: fMRIPrep's, and the motion table that we write for raw data."""

import difflib
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fmrilica.algorithms.preparation.displacement import framewise_displacement
from fmrilica.formats.errors import BadData, StrPath
from fmrilica.formats.tables import MISSING, plain, read_table

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
TISSUE_MEANS = ("global_signal", "csf", "white_matter")
DISPLACEMENT = "framewise_displacement"


class Confounds:
    """A row a volume of the run."""

    def __init__(self, path: StrPath, n_volumes: int) -> None:
        self._table = read_table(path)
        if len(self._table.lines) != n_volumes:
            raise BadData(
                f"{path} has {len(self._table.lines)} rows under its header, but the run has "
                f"{n_volumes} volumes. It needs one row a volume."
            )

    def has(self, names: Sequence[str]) -> bool:
        return all(plain(name) in self._table.columns for name in names)

    def select(self, names: Sequence[str]) -> NDArray[np.float64]:
        """(volumes, names)."""
        return np.column_stack([self._column(plain(name)) for name in names])

    def non_steady_volumes(self) -> int:
        """How many leading volumes are flagged."""
        names = [n for n in self._table.columns if n.replace("_", "").startswith("nonsteadystate")]
        return int(np.cumprod(self.select(names).any(axis=1)).sum()) if names else 0

    def _column(self, name: str) -> NDArray[np.float64]:
        table = self._table
        if name not in table.columns:
            near = difflib.get_close_matches(name, table.columns, 5, 0.5) or [*table.columns][:8]
            raise BadData(
                f"{table.path} has no column '{name}'. The nearest are: {', '.join(near)}. "
                "Correct --confounds."
            )
        values = table.numbers(name)
        # Differences have no value in the first row. Zero is what they would be without change.
        leading = int(np.cumprod([cell.lower() in MISSING for cell in table.columns[name]]).sum())
        is_difference = "derivative" in name or name == DISPLACEMENT
        if leading < len(values):
            values[:leading] = 0 if is_difference else values[leading]
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            raise BadData(
                f"{table.path}: the column '{name}' has '{table.columns[name][row]}' on line "
                f"{table.lines[row]}, where a number is needed. Fill it in."
            )
        return values


def motion_table(parameters: NDArray[np.float64]) -> pd.DataFrame:
    """(volumes, 6) under fMRIPrep's names, with the framewise displacement."""
    table = pd.DataFrame(parameters, columns=MOTION_COLUMNS)
    return table.assign(**{DISPLACEMENT: framewise_displacement(parameters)})


def read_tissue_means(path: StrPath | None, n_volumes: int) -> dict[str, NDArray[np.float64]]:
    """Those of fMRIPrep's mean signals that the table has in full. No other is needed."""
    if not path:
        return {}
    table, means = Confounds(path, n_volumes), {}
    for name in TISSUE_MEANS:
        with suppress(BadData):
            means[name] = table.select([name])[:, 0]
    return means


def read_motion(path: StrPath | None, n_volumes: int) -> NDArray[np.float64] | None:
    """(volumes, 6), if there is a table and it has them."""
    table = Confounds(path, n_volumes) if path else None
    return table.select(MOTION_COLUMNS) if table and table.has(MOTION_COLUMNS) else None
