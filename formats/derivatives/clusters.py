"""This module makes the table of the components' clusters and peaks."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.networks.peaks import peaks

_COLUMNS = ("component", "cluster", "x", "y", "z", "peak", "volume_mm3")
_MNI_COLUMNS = ("mni_x", "mni_y", "mni_z")
GROUP_CUT = 2.0


def group_cut(mean: Array) -> float:
    """Return the threshold for a group's mean map.

    It is lowered for a map with a low peak, because weak members average to less than the usual
    one.
    """
    return float(min(GROUP_CUT, mean.max() / 2))


def template_cut(given: Array) -> float:
    """Return the threshold for a map that the user gave, whose units are unknown."""
    return float(0.2 * np.abs(given).max())


def cluster_table(
    names: list[str], maps: Iterable[Array], domain: Domain, in_mni: Domain | None = None
) -> pd.DataFrame:
    """Return one row per peak. ``maps`` must be 0 below their thresholds.

    ``in_mni`` adds MNI coordinates. It is the same domain after the registration of a raw run, or
    on the template's mesh in place of the subject's own.
    """
    spaces, rows, points = [domain, in_mni] if in_mni else [domain], [], []
    for name, found in zip(names, peaks(maps, domain), strict=True):
        for peak in found:
            xyz, *mni = (space.coordinates[peak.point].round(2) for space in spaces)
            rows.append((name, peak.cluster, *xyz, round(peak.value, 2), peak.size, *np.ravel(mni)))
            points.append(peak.point)
    table = pd.DataFrame(rows, columns=[*_COLUMNS, *(_MNI_COLUMNS if in_mni else ())])
    if isinstance(domain, SurfaceDomain):
        return _with_surface_columns(table, domain, np.array(points, int))
    return table


def _with_surface_columns(
    table: pd.DataFrame, domain: SurfaceDomain, points: Array
) -> pd.DataFrame:
    """Say in which structure each peak lies. A cortical cluster has an area, and not a volume."""
    places, sizes = surface_places(domain, points), table["volume_mm3"].astype(float).round(1)
    in_cortex = places["vertex"].notna()
    table = table.assign(volume_mm3=sizes.mask(in_cortex), area_mm2=sizes.where(in_cortex))
    return table.join(places)


def surface_places(domain: SurfaceDomain, points: Array) -> pd.DataFrame:
    """Return the ``structure`` of each point, and its ``vertex`` number if it is in the cortex."""
    names = [domain.grid.structures[number].name for number in domain.structures[points]]
    vertices = pd.Series(domain.vertices[points], dtype="Int64")
    return pd.DataFrame({"structure": names, "vertex": vertices.mask(vertices < 0)})
