"""This module gives network names to maps, at the participant and the group level."""

from pathlib import Path

import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.formats.external import atlases
from fmrilica.formats.external.placement import Placement
from fmrilica.formats.external.surface_map_files import open_map_file
from fmrilica.formats.io.errors import BadData
from fmrilica.interfaces.base import Record


def with_network_names(
    metrics: pd.DataFrame, maps: Array, place: Placement, atlas: str | None, record: Record
) -> pd.DataFrame:
    """Return ``metrics`` with the columns that name each map's network.

    If the atlas does not fit the maps, the names stay empty and ``record`` gets a warning.
    Otherwise it gets the messages about how the atlas was read.
    """
    try:
        file = open_map_file(atlas) if atlas else None
        domain = place.in_space_of(file) if file else place.in_mni
    except BadData as error:
        record.warnings.append(f"The components were not given network names: {error}")
        domain = None
    if domain is None:
        return atlases.with_names(metrics, maps, None)
    record.facts["NamedBy"] = Path(atlas).name if atlas else atlases.BUILT_IN
    if file:
        notes, warnings = file.messages()
        record.notes += notes
        record.warnings += warnings
    return atlases.with_names(metrics, maps, atlases.reference(file, domain))
