"""This module reads the maps or labels of a CIFTI or GIFTI file that the user gave."""

import re
from functools import cached_property
from pathlib import Path

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.wording import counted
from fmrilica.formats.external import kinds
from fmrilica.formats.external.map_files import MapFile, VolumeMapFile
from fmrilica.formats.external.name_tables import Names, is_background, printable
from fmrilica.formats.io.errors import BadData, StrPath
from fmrilica.formats.io.image_names import is_surface
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.surfaces import SurfaceImage

_ONLY_A_NUMBER = re.compile(r"(#|map|column|ic|component|[a-z]+_)?\s*#?\d*", re.IGNORECASE)


def open_map_file(path: StrPath) -> MapFile:
    """Open the file of --atlas or --networks, which may be a volume or a surface."""
    if is_surface(Path(path)):
        return SurfaceMapFile(SurfaceImage(path))
    return VolumeMapFile(Image(path))


class SurfaceMapFile(MapFile):
    """This is a CIFTI file or a GIFTI pair of maps or labels. It must be on the mesh of the run.

    Unless a table of names lies beside it, the names inside the file are used.
    """

    grid: Grayordinates
    _image: SurfaceImage

    @cached_property
    def _labelling(self) -> tuple[Array, dict[int, str]]:
        """Return the first map without its background labels, and the name of each label.

        If two GIFTI files use one number for different labels, the right one's are renumbered.
        """
        frames: list[Array] = []
        names: dict[int, str] = {}
        for file in self._image.files:
            frame = np.nan_to_num(file.values()[0], posinf=0, neginf=0).astype(np.float32)
            table = {key: printable(name or "") for key, name in file.label_names.items()}
            if self._has_labels:
                frame[np.isin(frame, [key for key in table if is_background(table[key])])] = 0
                own = {int(key): table.get(key, "") for key in np.unique(frame[frame > 0])}
                clash = any(names.get(key, name) != name for key, name in own.items())
                offset = max(names) if clash else 0
                frame = np.where(frame > 0, frame + offset, 0)
                names |= {key + offset: name for key, name in own.items()}
            frames.append(frame)
        return np.concatenate(frames), names

    @property
    def _has_labels(self) -> bool:
        """Say whether the file has a table of labels. Workbench gives every file a blank one."""
        tables = (file.label_names for file in self._image.files)
        return any(key > 0 for table in tables for key in table)

    @cached_property
    def _first(self) -> Array:
        return self._labelling[0]

    @cached_property
    def kind(self) -> kinds.Kind:
        name, count = self.path.name, self._image.n_volumes
        if not self._has_labels:
            alone = count == 1
            return kinds.kind_of_surface(name, self._first, self._listed) if alone else kinds.Kind()
        if not (labels := tuple(sorted(self._labelling[1]))):
            raise BadData(
                f"{self.path} has no labels apart from the background. Give another file."
            )
        warnings = (f"{name} contains {count} label maps. Only the first is used.",) * (count > 1)
        return kinds.Kind(
            labels, (f"{name} was read as {counted(len(labels), 'label')}.",), warnings
        )

    def _own_names(self) -> Names:
        names = {key: name for key, name in self._labelling[1].items() if name}
        of_maps = [printable(name) for name in self._image.files[0].map_names]
        if not self._labels and len(of_maps) == len(self.numbers):
            named = zip(self.numbers, of_maps, strict=True)
            names = {key: name for key, name in named if not _ONLY_A_NUMBER.fullmatch(name)}
        notes = [f"The names for {self.path.name} were read from its header."] if names else []
        return Names(names, dict(names), notes)

    def on(self, domain: AnyDomain) -> Array:
        assert isinstance(domain, SurfaceDomain)
        positions = domain.values_in(self._image.positions_of(domain.grid))
        return np.array([np.where(positions < 0, 0, row[positions]) for row in self.volumes()])
