"""This module opens and writes images of either kind: volumes or surfaces."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.formats.io import files, image_names
from fmrilica.formats.io.errors import StrPath
from fmrilica.formats.io.images import Image, write_volume, write_volumes
from fmrilica.formats.io.surfaces import SurfaceImage, write_frames

AnyImage = Image | SurfaceImage


def open_image(path: StrPath) -> AnyImage:
    """Open a NIfTI, CIFTI or GIFTI file. A GIFTI file is opened with its other hemisphere."""
    return SurfaceImage(path) if image_names.is_surface(Path(path)) else Image(path)


def write_maps(
    path: StrPath, domain: AnyDomain, maps: Array, names: Sequence[str], fill: float = 0
) -> Path:
    """Write ``maps`` (components, points) with ``fill`` outside the domain, and return the path.

    Surface maps are stored with their ``names``, under another ending than that of ``path``.

    Maps are stored as floats. With an integer type in the header, nibabel and nilearn scale
    every image that a user makes from ours anew when they save it, and its zeros are lost.
    """
    frames = (domain.to_frame(row, fill) for row in maps)
    if isinstance(domain, SurfaceDomain):
        remove_output(Path(path))
        return write_frames(Path(path), domain.grid, np.array(list(frames)), names)
    write_volumes(path, domain.grid, frames, len(maps))
    return Path(path)


def write_frame(path: StrPath, grid: Grid | Grayordinates, frame: Array, name: str) -> Path:
    """Write one whole frame, such as a mask, and return the path of its file."""
    if isinstance(grid, Grayordinates):
        remove_output(Path(path))
        return write_frames(Path(path), grid, frame[None], [name])
    write_volume(path, grid, frame)
    return Path(path)


def remove_output(path: Path) -> None:
    """Remove an output in whichever form it is stored."""
    for form in image_names.forms(image_names.plain(path)):
        files.remove(form)


def copy_output(source: Path, path: Path) -> None:
    """Copy an output between two plain names, and remove its earlier files in any other form."""
    for old, new in zip(image_names.forms(source), image_names.forms(path), strict=True):
        if old.exists():
            files.copy(old, new)
        else:
            files.remove(new)
