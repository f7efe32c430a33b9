"""This module chooses the anatomical CompCor components of fMRIPrep's confounds table.

fMRIPrep finds components in three masks: CSF, white matter, and both combined. Version 20.2 calls
them all ``a_comp_cor`` and numbers them in one series, so only the sidecar tells them apart.
"""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.tables import Table

N_COMPCOR = 6
_COMPONENT = re.compile(r"[acw]_comp_cor_(\d+)")


@dataclass(frozen=True)
class Choice:
    """A choice holds the ``names`` of the chosen columns, and what to tell the user about them."""

    names: list[str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def sidecar_of(table: Path) -> Path:
    """Return the path of the JSON file that describes the columns of a confounds table."""
    return table.with_suffix(".json")


def choose(table: Table) -> Choice:
    """Choose the first components of the combined mask, as nilearn's ``anat_combined`` does."""
    numbers = {name: int(m[1]) for name in table.columns if (m := _COMPONENT.fullmatch(name))}
    components, sidecar = sorted(numbers, key=numbers.__getitem__), sidecar_of(table.path)
    by_mask = _by_mask(table, components) if components and os.path.lexists(sidecar) else {}
    if names := by_mask.get("combined", [])[:N_COMPCOR]:
        note = (
            f"--confounds acompcor uses {', '.join(names)}. According to {sidecar.name}, these are "
            "the first components of the combined mask of cerebrospinal fluid (CSF) and white "
            "matter."
        )
        return Choice(names, notes=[note])
    separate = {mask: by_mask[mask.lower()] for mask in ("CSF", "WM") if mask.lower() in by_mask}
    if separate:
        names = [name for own in separate.values() for name in own[:N_COMPCOR]]
        warning = (
            f"According to {sidecar.name}, the confounds table has no CompCor component of the "
            "combined mask. So --confounds acompcor uses the first components of "
            f"{' and of '.join(separate)}: {', '.join(names)}. To use other components, name their "
            "columns in --confounds."
        )
        return Choice(names, warnings=[warning])
    return _by_number(table, components)


def _by_mask(table: Table, components: list[str]) -> dict[str, list[str]]:
    """Group the ``components`` by the ``Mask`` that the sidecar gives them, in lower case."""
    entries = files.read_json(sidecar_of(table.path), BadData)
    described = {table.key(name): entry for name, entry in entries.items()}
    by_mask: dict[str, list[str]] = {}
    for name in components:
        if isinstance(entry := described.get(name), dict):
            by_mask.setdefault(str(entry.get("Mask")).lower(), []).append(name)
    return by_mask


def _by_number(table: Table, components: list[str]) -> Choice:
    """Choose the first ``a_comp_cor`` columns, and warn that their mask is unknown."""
    names = [name for name in components if name.startswith("a_")][:N_COMPCOR]
    if not names:
        raise BadData(
            f"{table.path} has no column such as 'a_comp_cor_00'. Leave acompcor out of "
            "--confounds."
        )
    sidecar = sidecar_of(table.path)
    cause = "does not give a known Mask for them" if sidecar.exists() else "is missing"
    warning = (
        f"--confounds acompcor uses {', '.join(names)}, but {sidecar.name} {cause}. In fMRIPrep "
        "20.2, the first components come from the cerebrospinal fluid (CSF) alone. Put fMRIPrep's "
        "own JSON file in the same folder as the table, or name the columns in --confounds."
    )
    return Choice(names, warnings=[warning])
