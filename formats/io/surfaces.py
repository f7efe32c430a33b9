"""This module reads and writes surface data, as one CIFTI file or as a pair of GIFTI files."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData
from fmrilica.algorithms.domains.grayordinates import CIFTI, HEMISPHERES, Grayordinates
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.wording import counted
from fmrilica.formats.io import files, gifti, image_names
from fmrilica.formats.io.cifti import CiftiFile, write_cifti
from fmrilica.formats.io.errors import BadData, StrPath
from fmrilica.formats.io.frames import FrameReader

MESH_KINDS = ("midthickness", "inflated", "sphere")
FRAMES_AT_ONCE = 32  # CIFTI stores time fastest, so frames are gathered in batches


class SurfaceImage(FrameReader):
    """A surface image is a CIFTI file, or the GIFTI files of one or both hemispheres.

    It is read like an ``Image``, but each of its volumes is a vector with one value per
    grayordinate. Unless ``paired``, a GIFTI file is read without the other hemisphere.
    """

    def __init__(self, path: StrPath, paired: bool = True) -> None:
        self.path = path
        paths = image_names.files_of(Path(path)) if paired else [Path(path)]
        self.files = [(CiftiFile if image_names.is_cifti(p) else gifti.GiftiFile)(p) for p in paths]
        first, last = self.files[0], self.files[-1]
        if first.n_volumes != last.n_volumes:
            raise BadData(
                f"{first.path} has {counted(first.n_volumes, 'volume')}, but the other hemisphere "
                f"has {last.n_volumes}. Create both files again."
            )
        self.n_volumes, self.header_tr = first.n_volumes, first.tr

    @property
    def grid(self) -> Grayordinates:
        if len(self.files) == 1:
            return self.files[0].grid
        return Grayordinates(tuple(file.grid.structures[0] for file in self.files))

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of a 4D image of the same size, with all points on its first axis."""
        return (*self.grid.shape, 1, 1, self.n_volumes)

    def volumes(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        stored = [file.values()[start:stop] for file in self.files]
        for first in range(0, len(stored[0]), FRAMES_AT_ONCE):
            batch = [values[first : first + FRAMES_AT_ONCE] for values in stored]
            with np.errstate(over="ignore", invalid="ignore"):
                frames = np.hstack(batch, dtype=np.float32)
            yield from (frame.copy() for frame in frames)

    def domain_of(self, mask: Array) -> SurfaceDomain:
        """Return these points, on the meshes that ``write_meshes`` stored beside the image."""
        sides = {name: side for side, name in HEMISPHERES.items()}
        meshes = {name: _read_mesh(Path(self.path), sides[name]) for name in self.grid.n_vertices}
        return SurfaceDomain(self.grid, mask, meshes)

    def as_domain(self) -> SurfaceDomain:
        """Read the image as a mask."""
        return self.domain_of(self.volume() > 0)

    def support(self) -> SurfaceDomain:
        """Return the points at which some volume has a number other than 0."""
        return self.domain_of(self.nonzero())

    def positions_of(self, grid: Grayordinates) -> Array:
        """Return where each grayordinate of another ``grid`` lies in the image, or -1."""
        try:
            return grid.positions_in(self.grid)
        except UnsuitableData as error:
            raise BadData(
                f"{self.path} is on a different mesh from the other data: {error}."
            ) from None

    def on_grid(self, grid: Grayordinates) -> Iterator[Array]:
        """Yield each volume as a frame of another ``grid``, with 0 where the image has no value."""
        positions = self.positions_of(grid)
        return (np.where(positions < 0, 0, frame[positions]) for frame in self.volumes())

    def write_like(self, path: Path, volumes: Iterable[Array], tr: float | None) -> None:
        """Write ``volumes`` with the header of this one file, and with ``tr`` if given."""
        (file,), values = self.files, np.empty(0)
        for index, volume in enumerate(volumes):
            if not index:
                values = np.empty((self.n_volumes, len(volume)), np.float32, order="F")
            values[index] = volume
        file.write_like(path, values, tr)


def write_frames(
    path: Path, grid: Grayordinates, frames: Array, names: Sequence[str], tr: float | None = None
) -> Path:
    """Write ``frames`` in the format of ``grid``, as named maps or, given ``tr``, as a series.

    ``path`` is the plain name. Return the path of the file, or of the first one of a pair.
    """
    if grid.file_format == CIFTI:
        write_cifti(image_names.as_cifti(path), grid, frames, names, tr)
        return image_names.as_cifti(path)
    paths = {name: image_names.as_gifti(path, side) for side, name in HEMISPHERES.items()}
    for name, place in grid.slices.items():
        gifti.write_gifti(paths[name], frames[:, place], names, tr)
    return paths[grid.structures[0].name]


def write_meshes(image: Path, meshes: dict[str, Mesh]) -> dict[str, Path]:
    """Store the meshes beside an ``image``, and return the plain name of each kind written."""
    written = {}
    for side, name in HEMISPHERES.items():
        if mesh := meshes.get(name):
            shapes = zip(MESH_KINDS, (mesh.coordinates, mesh.inflated, mesh.sphere), strict=True)
            for kind, coordinates in shapes:
                path = image_names.as_gifti(image_names.mesh_beside(image, kind), side)
                files.remove(path)
                if coordinates is not None:
                    gifti.write_mesh(path, coordinates, mesh.faces, kind)
                    written[kind] = image_names.plain(path)
    return written


def _read_mesh(image: Path, side: str) -> Mesh:
    middle, *others = (
        image_names.as_gifti(image_names.mesh_beside(image, kind), side) for kind in MESH_KINDS
    )
    inflated, sphere = (gifti.read_mesh(path)[0] if path.exists() else None for path in others)
    return Mesh(*gifti.read_mesh(middle), sphere, inflated)
