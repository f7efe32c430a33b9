"""This module collects all tests of a comparison in one table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.clusters import Clusters
from fmrilica.algorithms.inference import permutation
from fmrilica.algorithms.inference.model import Model
from fmrilica.algorithms.inference.permutation import PermutationResult
from fmrilica.algorithms.inference.requirements import ALPHA

Pair = tuple[str, str | None]  # the component of a test, and for connectivity the other one


@dataclass(frozen=True)
class ValueTests:
    """These are the tests of a measure with one value per component, or per pair of them."""

    measure: str
    pairs: list[Pair]
    values: Array
    model: Model
    result: PermutationResult

    def table(self) -> pd.DataFrame:
        table = permutation.value_table(self.model, self.result)
        table = table.rename(columns={"measure": "points"})
        table[["group_component", "other_component"]] = np.array(self.pairs)[table["points"]]
        return table.assign(statistic=self.result.statistic.ravel())

    def observed(self, row: pd.Series) -> Array:
        """Return each observation's value in the test that ``row`` of the table describes."""
        return self.values[:, row["points"]]


@dataclass(frozen=True)
class MapTests:
    """These are the tests of the components' spatial maps.

    The table has one row per region that differs. A map without such a region has one row, for the
    region that came closest.
    """

    names: list[str]
    maps: Sequence[Array]
    result: PermutationResult
    domain: Domain
    measure: str = "map"

    @cached_property
    def _p_corrected(self) -> Array:
        return self.result.p_corrected

    @property
    def t_maps(self) -> Array:
        """Return the t maps. With several contrasts return the largest |t|, as no sign fits all."""
        t = self.result.t
        return t[:, 0] if t.shape[1] == 1 else np.abs(t).max(axis=1)

    @property
    def p_maps(self) -> Array:
        """Return the smallest corrected p value of any contrast."""
        return self._p_corrected.min(axis=1)

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self._rows())
        return table.assign(p_fdr=permutation.fdr_adjusted(table["p_uncorrected"].to_numpy(float)))

    def _rows(self) -> Iterator[dict[str, Any]]:
        result, positions, finder = self.result, self.domain.coordinates, Clusters(self.domain)
        for test in np.ndindex(self._p_corrected.shape[:2]):
            t, statistic = result.t[test], result.statistic[test]
            for voxels in _regions(finder, t, self._p_corrected[test], statistic):
                peak = voxels[np.lexsort([np.abs(t[voxels]), statistic[voxels]])[-1]]
                yield dict(zip("xyz", positions[peak].round(2), strict=True)) | {
                    "group_component": self.names[test[0]],
                    "contrast": test[1],
                    "effect": result.effect[test][voxels].mean(),
                    "t": t[peak],
                    "statistic": statistic[peak],
                    "p_uncorrected": result.p_uncorrected[test][peak],
                    "p_corrected": self._p_corrected[test][peak],
                    "n_voxels": len(voxels),
                    "points": voxels,
                    "peak": peak,
                }

    def observed(self, row: pd.Series) -> Array:
        """Return each observation's mean in the region that ``row`` of the table describes."""
        maps = self.maps[self.names.index(row["group_component"])]
        return maps[:, row["points"]].mean(axis=1, dtype=float)


def _regions(finder: Clusters, t: Array, p: Array, statistic: Array) -> list[Array]:
    """Return the connected regions of significant voxels or, if none, the strongest voxels."""
    regions = []
    for side in (t > 0, t < 0):
        points, cluster, masses = finder.find(side & (p <= ALPHA))
        regions += [points[cluster == number] for number in range(len(masses))]
    largest = statistic if statistic.any() else np.abs(t)
    return regions or [np.flatnonzero(largest == largest.max())]


def tests_table(
    measures: Sequence[MapTests | ValueTests], contrasts: list[str], n_plotted: int
) -> tuple[pd.DataFrame, list[Array]]:
    """Return all tests, the strongest first, and the observations' values in the strongest ones."""
    results, parts = [tests.result for tests in measures], []
    for tests in measures:
        part = tests.table().assign(measure=tests.measure)
        p = permutation.fwe_across_measures(results, tests.result, part["statistic"].to_numpy())
        parts.append(part.assign(p_all_measures=p))
    table = pd.concat(parts, ignore_index=True)
    table["contrast"] = np.array(contrasts, object)[table["contrast"]]
    keys = (-table["t"].abs(), table["p_corrected"], table["p_all_measures"] > ALPHA)
    table = table.iloc[np.lexsort(keys)]
    by_name = {tests.measure: tests for tests in measures}
    strongest = table[table["p_corrected"] <= ALPHA][:n_plotted]
    values = [by_name[row["measure"]].observed(row) for _, row in strongest.iterrows()]
    return table, values
