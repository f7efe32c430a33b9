"""This module finds the table that names the maps or labels of an image."""

import os
import re
from contextlib import suppress
from pathlib import Path

from fmrilica.formats.io.errors import BadData, listed

MAX_LEVELS = 4  # from sub-01/ses-1/anat up to the root of a dataset
_ENDINGS = (".tsv", ".csv", ".tsv.txt")  # an editor on Windows may add .txt
_IMAGE_ENDING = r"(\.d(scalar|label|tseries))?\.nii(\.gz)?$|(\.(func|shape|label))?\.gii$"
_GRID = ("res-", "den-", "hemi-")  # these do not change the names
_ATLAS = ("atlas-", "seg-")


def stem(image: Path) -> str:
    return re.sub(_IMAGE_ENDING, "", image.name, flags=re.IGNORECASE)


def find_table(image: Path) -> Path | None:
    """Return the table with the image's name, or else the one that the image inherits.

    As in BIDS and TemplateFlow, an inherited table has the image's suffix and some of its entities,
    and may lie higher up in the dataset. The nearest and most specific one is used.
    """
    names = _names_in(image.parent)
    for ending in _ENDINGS:
        alike = [name for name in names if name.lower() == (stem(image) + ending).lower()]
        if alike:
            return image.with_name(max(alike, key=lambda name: name.startswith(stem(image))))
    *parts, suffix = stem(image).split("_")
    # TemplateFlow has one table for an atlas's labels and for its probabilities.
    shares_table = suffix == "probseg" and any(part.startswith(_ATLAS) for part in parts)
    for wanted in (suffix, "dseg") if shares_table else (suffix,):
        for folder in _folders(image.parent):
            if table := _inherited(folder, set(parts), wanted):
                return table
    return None


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))  # noqa: PTH208
    except OSError:
        return []


def _folders(folder: Path) -> list[Path]:
    """Return a folder, and those above it up to the root of its BIDS dataset, if it has one."""
    chain = [folder, *folder.absolute().parents][:MAX_LEVELS]
    for count, parent in enumerate(chain, 1):
        if "dataset_description.json" in _names_in(parent):
            return chain[:count]
    return [folder]


def _inherited(folder: Path, parts: set[str], suffix: str) -> Path | None:
    """Return the most specific table in ``folder`` for an image whose name has these ``parts``."""
    atlas, scores = {part for part in parts if part.startswith(_ATLAS)}, {}
    for name in _names_in(folder):
        if f"_{name}".endswith(f"_{suffix}.tsv"):
            own = set(name.split("_")[:-1])
            needed = {part for part in own if not part.startswith(_GRID)}
            # A template's general table names its tissues, not the parcels of each atlas beside it.
            fits = atlas <= own if own else suffix in ("dseg", "probseg")
            if fits and needed <= parts:
                scores[name] = (len(needed), -len(own - parts), len(own))
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise BadData(
            f"Several tables match the name of the image equally well: {listed(best)}. Copy the "
            "right table into the folder of the image, and give it the image's name."
        )
    return folder / best[0] if best else None


def tables_of(image: Path) -> list[Path]:
    """Return the table of an image in a list, which is empty if no single table is found."""
    with suppress(BadData):
        return list(filter(None, [find_table(image)]))
    return []
