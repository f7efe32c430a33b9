"""This module reads the maps or labels of a file that the user gave, and their names."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.surface import AnyDomain
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.algorithms.volumes.regridding import regrid
from fmrilica.formats.bids import entities
from fmrilica.formats.external import kinds, lookup, template
from fmrilica.formats.external.name_tables import Names, NameTable
from fmrilica.formats.io.errors import BadData, UserError
from fmrilica.formats.io.maps import AnyImage

MANY_LABELS = 32  # resampling more labels than this one by one would take minutes
MAX_KEPT_VALUES = 2**23  # resampled maps are kept for the next run if they have no more values

MIN_IN_BRAIN = 0.78  # maps in MNI space have at least this share of their energy in its brain
# Each message about a file opens with the flag that gave the file.
OF_ATLAS, OF_NETWORKS = "--atlas: ", "--networks: "


class MapFile(ABC):
    """A map file has one spatial map per volume.

    If it has a single volume of labels, each label gives one map. ``numbers`` are the label
    values, or else the volumes' numbers from 0.
    """

    def __init__(self, image: AnyImage) -> None:
        self._image, self.path, self.grid = image, Path(image.path), image.grid
        self.space = entities.parse(self.path.name).get("space")
        self._labels = list(self.kind.labels)
        self.numbers = self._labels or list(range(image.n_volumes))

    @property
    @abstractmethod
    def kind(self) -> kinds.Kind:
        """Return whether the file holds labels or maps, with the reasons."""

    @cached_property
    def _first(self) -> Array:
        return np.nan_to_num(self._image.volume(), posinf=0, neginf=0)

    @property
    def _listed(self) -> set[int]:
        """Return the numbers that the file's table has rows for."""
        try:
            return self._table.listed if self._table else set()
        except UserError:  # that is reported when the names are asked for
            return set()

    @cached_property
    def _table(self) -> NameTable | None:
        return NameTable(path) if (path := lookup.find_table(self.path)) else None

    def volumes(self) -> Iterator[Array]:
        """Yield each map. A background that scaled integers leave slightly off 0 is set to 0."""
        if self._labels:
            values = np.rint(self._first)
            yield from ((values == n).astype(np.float32) for n in self._labels)
            return
        for volume in self._image.volumes():
            volume = np.nan_to_num(volume, posinf=0, neginf=0)
            yield np.where(np.abs(volume) < 1e-4 * np.abs(volume).max(), 0, volume)

    @abstractmethod
    def on(self, domain: AnyDomain) -> Array:
        """Return the maps (maps, points) on a domain that lies in the maps' space."""

    @cached_property
    def energy(self) -> Array:
        """Return the sum of the squared maps, scaled to add up to 1, with equal weight per map."""
        if self._labels:
            labelled = self._first > 0.5
            return labelled / labelled.sum()
        total = np.zeros(self.grid.shape, np.float32)
        for number, volume in zip(self.numbers, self.volumes(), strict=True):
            if not volume.any():
                raise BadData(f"{self.path}: map {number} is empty. Remove it from the file.")
            total += volume**2 / np.sum(volume**2, dtype=float) / len(self.numbers)
        return total

    @cached_property
    def peaks(self) -> Array:
        """Return the largest absolute value of each map."""
        if self._labels:
            return np.ones(len(self._labels), np.float32)
        return np.array([np.abs(volume).max() for volume in self.volumes()])

    def names(self) -> list[str]:
        """Return the names of the maps' networks, for use as an atlas.

        A map that has no name in the file's table is given a number.
        """
        known = self._atlas_names.networks
        return [known.get(number, f"atlas {number}") for number in self.numbers]

    def table_names(self, strict: bool = False) -> Names:
        """Return the names in the file's table, or none if it has no table.

        A faulty table gives a warning. With ``strict``, a faulty table is refused instead.
        """
        try:
            table = self._table
            return (
                table.names(self.path.name, self.numbers, bool(self._labels))
                if table
                else self._own_names()
            )
        except UserError as error:
            if strict:
                raise
            return Names(
                warnings=[f"The table of names for {self.path.name} was not used. {error}"]
            )

    def _own_names(self) -> Names:
        """Return the names that the file itself holds. A NIfTI file has none."""
        return Names()

    @cached_property
    def _atlas_names(self) -> Names:
        """Return an atlas's names. Only a table with exactly its name is surely meant for it."""
        own = self.path.with_name(f"{lookup.stem(self.path)}.tsv")
        found = self.table_names(strict=own.is_file() and own.stat().st_size > 0)
        if not (found.notes or found.warnings):
            found.warnings.append(
                f"{self.path.name} has no table of names, so its networks are named by number. To "
                f"name them, put {own.name} in the same folder, with the columns 'index' and "
                "'name'."
            )
        return found

    def messages(self, names: Names | None = None) -> tuple[list[str], list[str]]:
        """Return the notes and the warnings about how the file was read.

        They are those of an atlas, unless the ``names`` that --networks took from it are given.
        """
        flag, names = (OF_NETWORKS, names) if names else (OF_ATLAS, self._atlas_names)
        warnings = (*self._image.size_warnings, *self.kind.warnings, *names.warnings)
        return (
            [flag + note for note in (*self.kind.notes, *names.notes)],
            [flag + warning for warning in warnings],
        )


class VolumeMapFile(MapFile):
    """This is a NIfTI file of maps or labels. It is resampled to the voxels of a run."""

    grid: Grid
    _kept: tuple[Grid, Array] | None = None  # the last grid, and the maps in all its voxels

    @cached_property
    def kind(self) -> kinds.Kind:
        if self._image.n_volumes > 1:
            return kinds.kind_of_stack(self.path.name, self._first)
        return kinds.kind_of_volume(self.path.name, self._first, self._listed)

    def on(self, domain: AnyDomain) -> Array:
        """Return the maps (maps, points) on a domain that lies in the maps' space.

        The runs of a study often have one grid, but each has its own mask. So a small grid is
        filled whole, and the next run on it only picks its voxels.
        """
        assert isinstance(domain, VolumeDomain)
        grid = domain.grid
        if len(self.numbers) * domain.mask.size > MAX_KEPT_VALUES:
            return self._resampled(domain)
        if not (self._kept and _are_identical(self._kept[0], grid)):
            self._kept = grid, self._resampled(VolumeDomain(grid, np.ones(grid.shape, bool)))
        return self._kept[1].compress(domain.mask.ravel(), axis=1)

    def _resampled(self, domain: VolumeDomain) -> Array:
        affine = self.grid.affine
        if len(self._labels) > MANY_LABELS:
            nearest = regrid(self._image.volume(), affine, domain.grid.shape, domain.affine, 0)
            return np.equal.outer(self._labels, np.rint(nearest[domain.mask])).astype(np.float32)
        if self.grid.matches(domain.grid):
            return np.array([domain.values_in(volume) for volume in self.volumes()])
        return np.array([domain.resample(volume, affine) for volume in self.volumes()])

    def share_within(self, region: Array, affine: Array) -> float:
        """Return the share of the maps' energy that lies in a ``region`` with that ``affine``."""
        covered = VolumeDomain(self.grid, self.energy > 0)
        return float(covered.resample(region, affine) @ self.energy[covered.mask])

    @cached_property
    def lies_in_mni(self) -> bool:
        """Return True if the maps lie on the MNI brain, and their name gives no other space."""
        if self.space and not template.is_mni(self.space):
            return False
        tissues = template.tissues()
        return self.share_within(tissues.surroundings, tissues.affine) >= MIN_IN_BRAIN


def _are_identical(first: Grid, second: Grid) -> bool:
    return first.shape == second.shape and np.array_equal(first.affine, second.affine)
