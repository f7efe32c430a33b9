"""This module detects changes to a run's timing that a pipeline did not record in the sidecar."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fmrilica.formats.bids import entities
from fmrilica.formats.bids.dataset import Dataset
from fmrilica.formats.bids.entities import Entities
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.tables import read_table

_RECORDS_ITS_SHIFT = (20, 2, 4)


def kept_volumes(root: Path, bold_entities: Entities, n_volumes: int) -> tuple[int, ...]:
    """Return the index that each volume of a censored run had before censoring.

    The indices come from XCP-D's table of outliers. The result is empty if the run is not censored.
    """
    found = entities.applicable(root, bold_entities, ("_outliers.tsv",))
    if not found or len((table := read_table(found[-1])).lines) == n_volumes:
        return ()
    names = [name for name in table.columns if name in ("denoising", "framewise_displacement")]
    kept = np.flatnonzero(table.numbers(min(names)) == 0 if names else [])
    if len(kept) != n_volumes:
        raise BadData(
            f"{found[-1]} keeps {len(kept)} of {len(table.lines)} volumes, but the run has "
            f"{n_volumes}, so the acquisition times of its volumes are unknown."
        )
    return tuple(map(int, kept))


def was_shifted_unrecorded(
    data: Dataset, metadata: dict[str, Any], raw: dict[str, Any] | None
) -> bool:
    """Say whether fMRIPrep corrected the slice timing without recording it.

    Before 20.2.4, fMRIPrep corrected slice timing to the middle of the volume and did not say so.
    It did that whenever the ``raw`` metadata had SliceTiming, unless it was told not to.
    """
    version = tuple(map(int, re.findall(r"\d+", data.version_of("fmriprep"))[:3]))
    if not version or version >= _RECORDS_ITS_SHIFT or "StartTime" in metadata:
        return False
    methods = data.root / "logs" / "CITATION.md"
    if methods.is_file():
        return "slice-time corrected" in " ".join(methods.read_text(errors="replace").split())
    return raw is None or "SliceTiming" in (raw | metadata)
