"""This module reads and writes dense CIFTI-2 files: time series, scalar maps and labels.

nibabel takes about a second to read or write the header of 91,282 grayordinates, and a study opens
thousands of them. So the XML is handled here. Tests compare it with nibabel and with Connectome
Workbench.
"""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import nibabel as nib
import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import CIFTI, Grayordinates, Structure
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.images import refusing_damage

_HEADER_BYTES, _XML_CODE = 540, 32
_STRUCTURE, _INDEX_TYPE, _MODEL_TYPE = "CIFTI_STRUCTURE_", "CIFTI_INDEX_TYPE_", "CIFTI_MODEL_TYPE_"
_AFFINE = "TransformationMatrixVoxelIndicesIJKtoXYZ"
_MNI_CODE = 4
# What a header lacks shows as one of these.
_FAULTS: Any = (ElementTree.ParseError, struct.error, KeyError, TypeError, AttributeError)


class CiftiFile:
    """This reads a dense CIFTI file. Only its header is read until ``values`` is called.

    ``tr`` is the repetition time in seconds, or 0 if the file is not a time series. ``map_names``
    and ``label_names`` are empty unless the file has maps, or labels.
    """

    def __init__(self, path: Path) -> None:
        files.require_readable(path)
        self.path = path
        with refusing_damage(path, *_FAULTS):
            self._header, self._xml = _read_header(path)
            rows, columns = _dense_axes(path, ElementTree.fromstring(self._xml))
            self.grid = _read_grayordinates(columns)
            self.n_volumes, n_points = map(int, self._header["dim"][5:7])
            if (n_points,) != self.grid.shape:
                raise ValueError("its header does not match its data")
            self.tr = _seconds_per_row(rows)
            self.map_names = [name.text or "" for name in rows.iter("MapName")]
            self.label_names = {int(e.attrib["Key"]): e.text or "" for e in rows.iter("Label")}

    def values(self) -> Array:
        """Return the values (volumes, grayordinates) as stored, with time running fastest."""
        header, count = self._header, self.n_volumes * self.grid.shape[0]
        with refusing_damage(self.path):
            offset = int(header["vox_offset"])
            values = np.fromfile(self.path, header.get_data_dtype(), count, offset=offset)
            if len(values) < count:
                raise EOFError("it ends before its last grayordinate")
        slope, intercept = header.get_slope_inter()
        if slope is not None and (slope, intercept) != (1, 0):
            values = values * np.float32(slope) + np.float32(intercept)
        return values.reshape(-1, self.n_volumes).T

    def write_like(self, path: Path, values: Array, tr: float | None) -> None:
        """Write other ``values`` under this file's header, with another ``tr`` if one is given."""
        root = ElementTree.fromstring(self._xml)
        if tr is not None:
            _dense_axes(self.path, root)[0].attrib |= _series_step(tr)
        _write(path, root, values)


def _read_header(path: Path) -> tuple[Any, bytes]:
    """Return the NIfTI-2 header, and the XML in its extension."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
        if start[4:7] != b"n+2":
            raise BadData(
                f"{path} is not a CIFTI-2 file. Create the file again, or correct its name."
            )
        header = nib.Nifti2Header(start.ljust(_HEADER_BYTES, b"\0"), check=False)
        file.seek(_HEADER_BYTES + 4)
        while file.tell() + 8 < header["vox_offset"]:
            size, code = struct.unpack(f"{header.endianness}ii", file.read(8))
            content = file.read(max(size - 8, 0))
            if code == _XML_CODE:
                return header, content.rstrip(b"\0")
    raise ValueError("it has no CIFTI header")


def _dense_axes(path: Path, root: Element) -> tuple[Element, Element]:
    """Return the descriptions of the file's rows and of its grayordinates."""
    axes = {e.attrib["AppliesToMatrixDimension"]: e for e in root.iter("MatrixIndicesMap")}
    kinds = {number: e.attrib["IndicesMapToDataType"] for number, e in axes.items()}
    if kinds.keys() != {"0", "1"} or kinds["1"] != f"{_INDEX_TYPE}BRAIN_MODELS":
        raise BadData(
            f"{path} is not a dense CIFTI-2 file, with one value per vertex or voxel. Give a "
            "dtseries, dscalar or dlabel file."
        )
    return axes["0"], axes["1"]


def _numbers(text: str | None, dtype: type = int) -> Array:
    return np.array((text or "").replace(",", " ").split(), dtype)


def _read_grayordinates(axis: Element) -> Grayordinates:
    volume = None
    if (element := axis.find("Volume")) is not None:
        (matrix,) = element.iter(_AFFINE)
        affine = _numbers(matrix.text, float).reshape(4, 4)
        affine[:3] *= 10.0 ** (int(matrix.attrib["MeterExponent"]) + 3)
        shape = tuple(_numbers(element.attrib["VolumeDimensions"]).tolist())
        volume = Grid(shape, affine, _MNI_CODE, _MNI_CODE)
    models = sorted(axis.iter("BrainModel"), key=lambda model: int(model.attrib["IndexOffset"]))
    structures = tuple(_read_structure(model, volume) for model in models)
    if len({structure.name for structure in structures}) < len(structures):
        raise ValueError("it lists a structure twice")
    has_voxels = any(not structure.n_vertices for structure in structures)
    return Grayordinates(structures, volume if has_voxels else None, CIFTI)


def _read_structure(model: Element, volume: Any) -> Structure:
    name = model.attrib["BrainStructure"].removeprefix(_STRUCTURE)
    n_vertices = int(model.get("SurfaceNumberOfVertices", 0))
    if model.attrib["ModelType"] == f"{_MODEL_TYPE}SURFACE":
        indices, limit = _numbers(model.findtext("VertexIndices")), n_vertices
    else:
        indices = _numbers(model.findtext("VoxelIndicesIJK")).reshape(-1, 3)
        n_vertices, limit = 0, volume.shape
    if (indices < 0).any() or (indices >= limit).any():
        raise ValueError(f"the indices of {name} lie outside its mesh or volume")
    return Structure(name, indices, n_vertices)


def _seconds_per_row(rows: Element) -> float:
    if rows.get("SeriesUnit") != "SECOND":
        return 0.0
    return float(rows.attrib["SeriesStep"]) * 10.0 ** int(rows.attrib["SeriesExponent"])


def _series_step(tr: float) -> dict[str, str]:
    return {"SeriesExponent": "0", "SeriesStep": f"{tr:.7g}", "SeriesUnit": "SECOND"}


def write_cifti(
    path: Path, grid: Grayordinates, values: Array, names: Sequence[str], tr: float | None = None
) -> None:
    """Write ``values`` (rows, grayordinates) as named maps or, given ``tr``, as a time series."""
    root = Element("CIFTI", Version="2")
    matrix = SubElement(root, "Matrix")
    rows = _add_axis(matrix, 0, "SERIES" if tr else "SCALARS")
    if tr:
        rows.attrib |= {"NumberOfSeriesPoints": str(len(values)), "SeriesStart": "0"}
        rows.attrib |= _series_step(tr)
    for name in () if tr else names:
        SubElement(SubElement(rows, "NamedMap"), "MapName").text = name
    _add_grayordinates(_add_axis(matrix, 1, "BRAIN_MODELS"), grid)
    _write(path, root, values)


def _add_axis(matrix: Element, number: int, kind: str) -> Element:
    described = {
        "AppliesToMatrixDimension": str(number),
        "IndicesMapToDataType": _INDEX_TYPE + kind,
    }
    return SubElement(matrix, "MatrixIndicesMap", described)


def _add_grayordinates(axis: Element, grid: Grayordinates) -> None:
    if grid.volume:
        volume = SubElement(axis, "Volume", VolumeDimensions=",".join(map(str, grid.volume.shape)))
        SubElement(volume, _AFFINE, MeterExponent="-3").text = _as_text(grid.volume.affine)
    for structure in grid.structures:
        model = SubElement(axis, "BrainModel", BrainStructure=_STRUCTURE + structure.name)
        model.set("IndexOffset", str(grid.slices[structure.name].start))
        model.set("IndexCount", str(len(structure.indices)))
        model.set("ModelType", _MODEL_TYPE + ("SURFACE" if structure.n_vertices else "VOXELS"))
        if structure.n_vertices:
            model.set("SurfaceNumberOfVertices", str(structure.n_vertices))
        tag = "VertexIndices" if structure.n_vertices else "VoxelIndicesIJK"
        SubElement(model, tag).text = _as_text(structure.indices)


def _as_text(numbers: Array) -> str:
    return " ".join(map(str, numbers.ravel().tolist()))


def _write(path: Path, root: Element, values: Array) -> None:
    xml = ElementTree.tostring(root, "UTF-8", xml_declaration=True)
    xml += b"\0" * (-(len(xml) + 8) % 16)
    header = nib.Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, *values.shape))
    header.set_data_dtype("f4")
    header.set_slope_inter(1, 0)
    intent = "ConnDenseSeries" if b"TYPE_SERIES" in xml else "ConnDenseScalar"
    header.set_intent(intent, name=intent)
    header["vox_offset"] = _HEADER_BYTES + 12 + len(xml)
    with files.replacing(path) as partial, partial.open("wb") as file:
        file.write(header.binaryblock + b"\1\0\0\0" + struct.pack("ii", len(xml) + 8, _XML_CODE))
        file.write(xml)
        file.write(np.ascontiguousarray(values.T, np.float32).data)
