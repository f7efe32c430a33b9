"""The table of a comparison's tests."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.inference.permutation import Outcome, over_families
from fmrilica.formats.columns import ALPHA, TEST_COLUMNS
from fmrilica.formats.images import Grid

# A test's cells, with its contrast as a number, and what gives its subjects' values.
Test = tuple[dict[str, Any], Callable[[], Array]]


@dataclass(frozen=True)
class ValueTests:
    measure: str
    pairs: list[tuple[str, str | None]]
    values: Array
    outcome: Outcome

    def __iter__(self) -> Iterator[Test]:
        effect, t, p = self.outcome.effect, self.outcome.t, self.outcome.p
        for at in np.ndindex(t.shape):
            first, second = self.pairs[at[1]]
            cells = {"measure": self.measure, "group_component": first, "other_component": second}
            cells_of_test = {"effect": effect[at], "t": t[at], "p_corrected": p[at]}
            yield cells | cells_of_test | {"contrast": at[0]}, partial(self.values.take, at[1], 1)


@dataclass(frozen=True)
class MapTests:
    """A map has a row for each region that differs, or if none does, for its nearest miss."""

    names: list[str]
    maps: Sequence[Array]
    outcome: Outcome
    grid: Grid
    mask: Array

    @cached_property
    def _p(self) -> Array:
        return self.outcome.p

    @property
    def t_maps(self) -> Array:
        """Of several contrasts the largest |t|, since no one sign would fit them all."""
        t = self.outcome.t
        return t[:, 0] if t.shape[1] == 1 else np.abs(t).max(axis=1)

    def p_volumes(self) -> Iterator[Array]:
        for p in self._p.min(axis=1):
            volume = np.ones(self.mask.shape, np.float32)
            volume[self.mask] = p
            yield volume

    def __iter__(self) -> Iterator[Test]:
        places = apply_affine(self.grid.affine, np.argwhere(self.mask)).round(2)
        for at in np.ndindex(self._p.shape[:2]):
            t = self.outcome.t[at]
            for voxels in self._regions(t, self._p[at], self.outcome.statistic[at]):
                peak = voxels[np.abs(t[voxels]).argmax()]
                cells = {"measure": "map", "group_component": self.names[at[0]], "contrast": at[1]}
                cells |= {"effect": self.outcome.effect[at][voxels].mean(), "t": t[peak]}
                cells |= {"p_corrected": self._p[at][peak], "n_voxels": len(voxels)}
                cells |= dict(zip("xyz", places[peak], strict=True))
                yield cells, partial(self._means, at[0], voxels)

    def _regions(self, t: Array, p: Array, statistic: Array) -> list[Array]:
        regions, volume = [], np.zeros(self.mask.shape, bool)
        for side in (t > 0, t < 0):
            volume[self.mask] = side & (p <= ALPHA)
            labels = ndimage.label(volume)[0][self.mask]
            regions += [np.flatnonzero(labels == label) for label in range(1, labels.max() + 1)]
        largest = statistic if statistic.any() else np.abs(t)
        return regions or [np.flatnonzero(largest == largest.max())]

    def _means(self, component: int, voxels: Array) -> Array:
        return self.maps[component][:, voxels].mean(axis=1, dtype=float)


def tests_table(
    families: Sequence[MapTests | ValueTests], contrasts: list[str]
) -> tuple[pd.DataFrame, list[Callable[[], Array]]]:
    """The strongest first. Its index is each row's place in the list."""
    cells, values = zip(*(test for family in families for test in family), strict=True)
    table = pd.DataFrame(cells).reindex(columns=list(TEST_COLUMNS))
    table["contrast"] = np.array(contrasts, object)[table["contrast"]]
    outcomes = [family.outcome for family in families]
    table["p_all_measures"] = over_families(outcomes, table["p_corrected"].to_numpy())
    order = np.lexsort((-table["t"].abs(), table["p_corrected"]))
    return table.iloc[order], list(values)
