"""This module holds what the readers of volumes and of surfaces have in common."""

from abc import ABC, abstractmethod
from collections.abc import Container, Iterator

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.base import Domain
from fmrilica.formats.io.errors import StrPath


class FrameReader(ABC):
    """A frame reader gives the volumes of an image, one at a time.

    ``header_tr`` is the repetition time in seconds that the file itself gives, without any check.
    ``orientation_fault`` says why left cannot be told from right, or is None if it can.
    """

    path: StrPath
    n_volumes: int
    header_tr: float
    orientation_fault: str | None = None

    @property
    def size_warnings(self) -> list[str]:
        """Return a warning if the header gives two different voxel sizes."""
        return []

    @abstractmethod
    def volumes(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """Yield the volumes from ``start`` up to ``stop`` as float32, scaled as the header says."""

    def volume(self, index: int = 0) -> Array:
        (volume,) = self.volumes(index, index + 1)
        return volume

    def volumes_without(self, start: int, skipped: Container[int]) -> Iterator[Array]:
        """Yield the volumes from ``start`` on, except those whose index is in ``skipped``."""
        numbered = enumerate(self.volumes(start), start)
        return (volume for index, volume in numbered if index not in skipped)

    def nonzero(self) -> Array:
        """Return a frame that is True wherever some volume has a number other than 0."""
        found = np.zeros((), bool)
        for volume in self.volumes():
            found = found | (np.isfinite(volume) & (volume != 0))
        return found

    def values_in(self, domain: Domain) -> Array:
        """Read all volumes at the points of a domain on the same grid, as (volumes, points)."""
        return np.array([domain.values_in(volume) for volume in self.volumes()])
