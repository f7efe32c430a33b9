"""This module relates the name of an image to the files that store it.

An output has one *plain* name, which ends in ``.nii.gz``. Surface data are stored under that name
with another ending: as one CIFTI file, or as one GIFTI file per hemisphere. The path of either
GIFTI file stands for the pair.
"""

import os
import re
from pathlib import Path

from fmrilica.algorithms.domains.grayordinates import HEMISPHERES

NIFTI, DTSERIES, DSCALAR, METRIC = ".nii.gz", ".dtseries.nii", ".dscalar.nii", ".func.gii"
MESH = ".surf.gii"
_CIFTI_ENDINGS = (DTSERIES, DSCALAR, ".dlabel.nii")
# BIDS, the Human Connectome Project and FreeSurfer each mark the hemisphere in their own way.
_SIDE = re.compile(r"(?<=hemi-)[LR](?=[_.])|(?<=\.)[LR](?=\.)|(?<![^._])[lr](?=h[._])")


def is_cifti(path: Path) -> bool:
    return path.name.endswith(_CIFTI_ENDINGS)


def is_surface(path: Path) -> bool:
    return is_cifti(path) or path.suffix == ".gii"


def side_of(path: Path) -> str | None:
    """Return "L" or "R" if the name of a GIFTI file says which hemisphere it holds."""
    found = _SIDE.search(path.name) if path.suffix == ".gii" else None
    return found[0].upper() if found else None


def files_of(path: Path) -> list[Path]:
    """Return ``path``, and for GIFTI also the file of any other hemisphere, the left one first."""
    if not side_of(path):
        return [path]
    swapped = {"L": "R", "R": "L", "l": "r", "r": "l"}
    other = path.with_name(_SIDE.sub(lambda found: swapped[found[0]], path.name, count=1))
    pair = [path, other] if os.path.lexists(other) else [path]
    return pair if side_of(path) == "L" else pair[::-1]


def plain(path: Path) -> Path:
    """Return the plain name of one of our images or meshes."""
    if not is_surface(path):
        return path
    name = re.sub(r"hemi-[LR]_", "", path.name)
    return path.with_name(name if name.endswith(MESH) else name.rsplit(".", 2)[0] + NIFTI)


def as_cifti(path: Path) -> Path:
    stem = plain(path).name.removesuffix(NIFTI)
    return path.with_name(stem + (DTSERIES if stem.endswith("_bold") else DSCALAR))


def as_gifti(path: Path, side: str) -> Path:
    """Return the file of one hemisphere. In BIDS, ``hemi`` comes just before ``space``."""
    name = plain(path).name.replace(NIFTI, METRIC)
    place = re.search(r"(?<![^_])(space|den|desc)-", name)
    start = place.start() if place else 0
    return path.with_name(f"{name[:start]}hemi-{side}_{name[start:]}")


def forms(path: Path) -> list[Path]:
    """Return every path at which a file may store the output with this plain name."""
    if not path.name.endswith((NIFTI, MESH)):
        return [path]
    cifti = [] if path.name.endswith(MESH) else [as_cifti(path)]
    return [path, *cifti, *(as_gifti(path, side) for side in HEMISPHERES)]


def stored(path: Path) -> Path:
    """Return the file that stores the output with this plain name, or that name if none does."""
    if not path.name.endswith((NIFTI, MESH)) or os.path.lexists(path):
        return path
    return next(filter(os.path.lexists, forms(path)), path)


def mesh_beside(image: Path, kind: str) -> Path:
    """Return the plain name of a mesh, such as the sphere, that we store beside a mask or map."""
    entities = plain(image).name.rpartition("_")[0]
    return image.with_name(f"{entities}_{kind}{MESH}")
