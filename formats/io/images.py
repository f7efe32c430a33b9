"""This module reads and writes NIfTI files one volume at a time.

A whole run is therefore never in memory before it is masked.
"""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import DTypeLike

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadData, StrPath
from fmrilica.formats.io.frames import FrameReader
from fmrilica.formats.io.geometry import read_geometry

_GZIP_ERRORS = (EOFError, zlib.error, isal_zlib.error)
_DAMAGE: Any = (*_GZIP_ERRORS, OSError, ValueError, ImageFileError, HeaderDataError)
# At the isal library's faster levels 1 and 2, the bytes sometimes depend on a memory address.
_GZIP_LEVEL = 3
_SECONDS_PER_UNIT = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}


class Image(FrameReader):
    """An image is a NIfTI file. Only its header is read until volumes are asked for."""

    def __init__(self, path: StrPath) -> None:
        files.require_readable(path)
        self.path = path
        with refusing_damage(path):
            image = nib.load(path)
        if not isinstance(image, nib.Nifti1Image) or image.get_data_dtype().kind not in "iuf":
            raise BadData(f"{path} is not a NIfTI image of real numbers. Convert it to one.")
        self._proxy: Any = image.dataobj
        self.header: Any = image.header
        self.shape = image.shape
        if len(self.shape) < 2 or min(self.shape) < 1 or np.prod(self.shape[4:]) > 1:
            raise BadData(
                f"{path} has the shape {self.shape}. A run needs 4 dimensions, and a mask needs 3."
            )
        affine = np.array(image.affine)
        if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-15:
            raise BadData(f"{path} has no usable voxel size or orientation. Fix its header.")
        affine[:3] *= self.mm_per_unit
        codes = (int(self.header[f"{form}form_code"]) for form in "qs")
        stated = Grid((*self.shape, 1)[:3], affine, *codes)
        self.geometry = read_geometry(self.header, stated, self.mm_per_unit)
        self.grid = self.geometry.grid
        self.n_volumes = (*self.shape, 1, 1)[3]
        self.orientation_fault = self.geometry.orientation_fault
        seconds = self.header["pixdim"][4] * _SECONDS_PER_UNIT.get(self.units[1], 1.0)
        self.header_tr = float(f"{seconds:.7g}")

    @property
    def units(self) -> tuple[str, str]:
        """Return the header's units of space and of time."""
        try:
            return self.header.get_xyzt_units()
        except KeyError:
            return "unknown", "unknown"

    @property
    def mm_per_unit(self) -> float:
        return _MM_PER_UNIT.get(self.units[0], 1.0)

    @property
    def size_warnings(self) -> list[str]:
        if not self.geometry.contradiction:
            return []
        return [
            f"The header of {Path(self.path).name} gives two voxel sizes: "
            f"{self.geometry.contradiction}. If the size that is used is wrong, fix the header."
        ]

    def volumes(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        proxy = self._proxy
        size = int(np.prod(self.grid.shape)) * proxy.dtype.itemsize
        stop = self.n_volumes if stop is None else min(stop, self.n_volumes)
        with refusing_damage(self.path), _open(self.path) as file:
            file.seek(proxy.offset + start * size)
            for index in range(start, stop):
                if len(stored := file.read(size)) < size:
                    raise EOFError(f"it ends in volume {index + 1} of {self.n_volumes}")
                with np.errstate(over="ignore", invalid="ignore"):
                    volume = np.frombuffer(stored, proxy.dtype).astype(np.float32)
                    if (proxy.slope, proxy.inter) != (1, 0):
                        volume *= np.float32(proxy.slope)
                        volume += np.float32(proxy.inter)
                yield volume.reshape(self.grid.shape, order="F")
            if stop == self.n_volumes:
                file.read(1)  # gzip verifies its checksum only at the end

    def as_domain(self) -> VolumeDomain:
        """Read the image as a mask."""
        return VolumeDomain(self.grid, self.volume() > 0)

    def support(self) -> VolumeDomain:
        """Return the voxels in which some volume has a number other than 0."""
        return VolumeDomain(self.grid, self.nonzero())

    def resampled(self, domain: VolumeDomain, affine: Array) -> Array:
        """Read all volumes at the points of a domain on any grid, placing them by ``affine``."""
        if Grid(self.grid.shape, affine).matches(domain.grid):
            return self.values_in(domain)
        source = self.support().placed_by(affine)
        return (domain.interpolation_from(source) @ np.nan_to_num(self.values_in(source)).T).T


@contextmanager
def refusing_damage(path: StrPath, *also: type[Exception]) -> Iterator[None]:
    """Turn the errors of reading a damaged file, and ``also`` these, into a ``BadData``."""
    try:
        yield
    except _DAMAGE + also as error:
        raise BadData(
            f"{path} is truncated or damaged ({error}). Copy or download it again."
        ) from error


def _open(path: StrPath) -> IO[bytes]:
    return igzip.open(path, "rb") if str(path).endswith(".gz") else open(path, "rb")  # noqa: PTH123


def write_volumes(
    path: StrPath,
    grid: Grid,
    volumes: Iterable[Array],
    count: int | None,
    dtype: DTypeLike = "f4",
    tr: float = 1.0,
    slope: float = 1.0,
) -> None:
    """Write a 4D image of ``count`` volumes, or a 3D image if ``count`` is None.

    Programs that read the image multiply the stored values by ``slope``.
    """
    header = nib.Nifti1Header()
    header.set_data_shape(grid.shape if count is None else (*grid.shape, count))
    header.set_data_dtype(dtype)
    header.set_qform(grid.affine, grid.qform_code)
    header.set_sform(grid.affine, grid.sform_code if grid.sform_code or grid.qform_code else 2)
    header["pixdim"][4] = tr
    header.set_xyzt_units("mm", "sec")
    _write(path, header, volumes, slope)


def write_like(path: StrPath, image: Image, volumes: Iterable[Array], tr: float | None) -> None:
    """Write ``volumes`` as float32 with the header of ``image``, and with ``tr`` if given.

    An sform that was not believed is replaced, so that the file lies where our other outputs do.
    """
    header = image.header.copy()
    if image.geometry.corrected:
        header.set_sform(image.grid.affine / image.mm_per_unit, image.grid.sform_code)
    header.set_data_dtype("f4")
    header.set_data_offset(0)
    if tr is not None:
        header["pixdim"][4] = tr
        header.set_xyzt_units(image.units[0], "sec")
    _write(path, header, volumes)


def _write(path: StrPath, header: Any, volumes: Iterable[Array], slope: float = 1.0) -> None:
    header.set_slope_inter(slope, 0)
    with files.replacing(path) as partial, partial.open("wb") as raw:
        compressed = str(path).endswith(".gz")
        with igzip.IGzipFile("", "wb", _GZIP_LEVEL, raw, mtime=0) if compressed else raw as file:
            header.write_to(file)
            for volume in volumes:
                file.write(np.asarray(volume, header.get_data_dtype()).tobytes("F"))


def write_volume(path: StrPath, grid: Grid, volume: Array) -> None:
    write_volumes(path, grid, [volume], None, "u1" if volume.dtype.itemsize == 1 else "f4")
