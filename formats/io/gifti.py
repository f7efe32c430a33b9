"""This module reads and writes the GIFTI files of one hemisphere: its values, or its mesh."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import HEMISPHERES, Grayordinates
from fmrilica.formats.io import files, image_names
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.images import refusing_damage

_PRIMARY = "AnatomicalStructurePrimary"
_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_POINTS, _TRIANGLES = "NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE"
_GEOMETRIES = {"midthickness": "Anatomical", "inflated": "Inflated", "sphere": "Spherical"}


class GiftiFile:
    """This reads the values of one hemisphere. It has the attributes of a ``CiftiFile``.

    Each of its arrays is one volume, as fMRIPrep writes them, or has the shape (vertices, volumes).
    """

    def __init__(self, path: Path) -> None:
        self.path, self._image = path, _load(path)
        arrays = self._image.darrays
        if self._image.get_arrays_from_intent(_POINTS) or len({len(a.data) for a in arrays}) != 1:
            raise BadData(
                f"{path} does not have one value per vertex in each of its arrays. Give a func, "
                "shape or label file."
            )
        self.n_volumes = sum(array.data.size // max(len(array.data), 1) for array in arrays)
        self.map_names = [array.meta.get("Name", "") for array in arrays]
        self.label_names: dict[int, str] = self._image.labeltable.get_labels_as_dict()
        self.tr = 0.0
        with suppress(KeyError, ValueError):  # FreeSurfer writes it in milliseconds
            self.tr = float({**self._image.meta, **arrays[0].meta}["TimeStep"]) / 1000

    @property
    def grid(self) -> Grayordinates:
        if not (side := _side(self.path, self._image)):
            raise BadData(
                f"{self.path} does not say which hemisphere it contains. Put hemi-L or hemi-R in "
                "its name."
            )
        return Grayordinates.whole({HEMISPHERES[side]: len(self._image.darrays[0].data)})

    def values(self) -> Array:
        """Return the values (volumes, vertices)."""
        return np.vstack([array.data.T for array in self._image.darrays], dtype=np.float32)

    def write_like(self, path: Path, values: Array, tr: float | None) -> None:
        """Write other ``values`` with this file's metadata, and another ``tr`` if one is given."""
        arrays, old = [], self._image.darrays
        for array, rows in zip(old, np.split(values, len(old)), strict=True):
            meta = dict(array.meta) | ({"TimeStep": f"{1000 * tr:g}"} if tr else {})
            arrays.append(_array(rows.T.reshape(array.data.shape), array.intent, meta))
        stated = dict(self._image.meta)
        _save(path, arrays, _structure(image_names.side_of(path)) | stated)


def _load(path: Path) -> Any:
    files.require_readable(path)
    with refusing_damage(path, ExpatError, KeyError):
        image = nib.load(path)
    if not (isinstance(image, GiftiImage) and image.darrays):
        raise BadData(f"{path} contains no GIFTI data. Create the file again.")
    return image


def _side(path: Path, image: Any) -> str | None:
    """Return the hemisphere of a file, and refuse one whose name and metadata disagree."""
    structure = {**image.darrays[0].meta, **image.meta}.get(_PRIMARY)
    stated = next((side for side, name in _STRUCTURES.items() if name == structure), None)
    named = image_names.side_of(path)
    if named and stated and named != stated:
        raise BadData(
            f"{path} is named as the {named} hemisphere, but its metadata say {structure}. Find "
            "out which is right, and fix the name or the metadata."
        )
    return named or stated


def _structure(side: str | None) -> dict[str, str]:
    return {_PRIMARY: _STRUCTURES[side]} if side else {}


def _array(values: Array, intent: Any, meta: dict[str, str]) -> GiftiDataArray:
    dtype = np.int32 if intent == _TRIANGLES else np.float32
    return GiftiDataArray(np.ascontiguousarray(values, dtype), intent, meta=GiftiMetaData(meta))


def _save(path: Path, arrays: list[GiftiDataArray], meta: dict[str, str]) -> None:
    with files.replacing(path) as partial:
        partial.write_bytes(GiftiImage(meta=GiftiMetaData(meta), darrays=arrays).to_bytes())


def write_gifti(path: Path, values: Array, names: Sequence[str], tr: float | None = None) -> None:
    """Write ``values`` (rows, vertices) as named maps or, given ``tr``, as a time series."""
    if tr:
        meta = {"TimeStep": f"{1000 * tr:g}"}
        arrays = [_array(row, "NIFTI_INTENT_TIME_SERIES", meta) for row in values]
    else:
        named = zip(values, names, strict=True)
        arrays = [_array(row, "NIFTI_INTENT_NONE", {"Name": name}) for row, name in named]
    _save(path, arrays, _structure(image_names.side_of(path)))


def read_mesh(path: Path) -> tuple[Array, Array]:
    """Return the coordinates and the triangles of a mesh."""
    image = _load(path)
    _side(path, image)
    points, triangles = (image.get_arrays_from_intent(kind) for kind in (_POINTS, _TRIANGLES))
    if not (points and triangles):
        raise BadData(
            f"{path} does not contain a mesh of vertices and triangles. Give a .surf.gii file."
        )
    coordinates, faces = np.array(points[0].data, np.float32), np.array(triangles[0].data, np.int32)
    fits = faces.size and faces.min() >= 0 and faces.max() < len(coordinates)
    if not (fits and np.isfinite(coordinates).all()):
        raise BadData(
            f"{path} has triangles or coordinates that are not valid. Create the file again."
        )
    return coordinates, faces


def write_mesh(path: Path, coordinates: Array, faces: Array, kind: str) -> None:
    """Write a mesh of this ``kind``: "midthickness", "inflated" or "sphere"."""
    meta = _structure(image_names.side_of(path)) | {"GeometricType": _GEOMETRIES[kind]}
    if kind == "midthickness":
        meta["AnatomicalStructureSecondary"] = "MidThickness"
    _save(path, [_array(coordinates, _POINTS, meta), _array(faces, _TRIANGLES, {})], {})
