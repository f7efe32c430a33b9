"""This module defines the interface through which the algorithms know where their data lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.nulls.surrogates import Surrogate

# Pairs of points, as two arrays of indices. The first index of a pair is the lower one.
Edges = tuple[Array, Array]


class Domain(ABC):
    """The points to which the columns of an array belong, such as the voxels of a brain mask.

    All arrays are (rows, points). A *step* is the distance between two neighbouring points. A
    domain has one or more *directions*, such as the axes of a voxel grid, and a smoothness or a
    block's shape has one value per direction, in steps. A *frame* is one time point as its file
    stores it, including the places that are not in the domain. ``mask`` is a frame that is True at
    the points.
    """

    mask: Array

    @property
    @abstractmethod
    def n_points(self) -> int:
        """Count the points."""

    @property
    def n_outside(self) -> int:
        """Count the places of a frame that are not in the domain."""
        return self.mask.size - self.n_points

    @property
    @abstractmethod
    def coordinates(self) -> Array:
        """Return the position (points, 3) of each point, in mm."""

    @property
    @abstractmethod
    def sizes(self) -> Array:
        """Return the volume of each voxel in mm³, or the area of each vertex in mm²."""

    @property
    def cluster_weights(self) -> Array:
        """Return how much each point counts in a cluster's mass. A typical point counts 1."""
        return self.sizes / np.median(self.sizes)

    @property
    @abstractmethod
    def spacing(self) -> Array:
        """Return the length of a step in each direction, in mm."""

    @property
    @abstractmethod
    def storage_index(self) -> Array:
        """Return the position of each point in a frame, in the order of its file."""

    @abstractmethod
    def subset(self, keep: Array) -> Self:
        """Return the domain of the points for which ``keep`` is True."""

    def values_in(self, frame: Array) -> Array:
        """Return the values of a frame at the points."""
        return frame.ravel("F")[self.storage_index]

    def to_frame(self, values: Array, fill: float = 0) -> Array:
        """Return a float32 frame that has ``values`` at the points, and ``fill`` elsewhere."""
        flat = np.full(self.mask.size, fill, np.float32)
        flat[self.storage_index] = values
        return flat.reshape(self.mask.shape, order="F")

    @abstractmethod
    def smoother(self, fwhm_mm: float) -> Callable[[Array], Array]:
        """Return a function that smooths a whole frame, and gives its values at the points."""

    @abstractmethod
    def edges(self, lag: int = 1) -> list[Edges]:
        """Return, for each direction, pairs of points ``lag`` steps apart: all, if that is 1."""

    @abstractmethod
    def steps_between(self, first: int, second: int) -> float:
        """Return the straight distance between two points, in steps."""

    @abstractmethod
    def local_maxima(self, points: Array, heights: Array) -> Array:
        """Return those of ``points`` that touch no higher one of them, in the given order."""

    @abstractmethod
    def block_shape(self, widths: Array) -> tuple[int, ...]:
        """Return the shape of the smallest blocks that are ``widths`` wide, or span the domain."""

    @abstractmethod
    def blocks(self, shape: Sequence[int], shift: Sequence[int]) -> tuple[Array, tuple[int, ...]]:
        """Tile the domain with blocks of this ``shape``, whose borders are moved by ``shift``.

        In each direction, ``shift`` must be smaller than ``shape``. Return the number of each
        point's block, and the count of blocks in each direction. Some blocks may be empty.
        """

    @abstractmethod
    def pooled(self, width: int) -> tuple[Self, Array]:
        """Return a coarser domain of cells ``width`` steps wide, and the cell of each point."""

    @abstractmethod
    def effective_size(self, fwhm: Array) -> float:
        """Return the effective number of independent points, for estimating a covariance.

        ``fwhm`` is the smoothness of the data, as a full width at half maximum (FWHM).
        """

    def unevenness(self, fwhm: Array) -> float:
        """Return how much more redundant the smoothest part is than the average, as a factor."""
        return 1.0

    @abstractmethod
    def effective_size_of(self, values: Array) -> float:
        """Return the effective number of independent points, for the skewness of this map.

        The skewness of that many independent samples would vary as much by chance.
        """

    @abstractmethod
    def noise_like(
        self, data: Array, fwhm: Array, signal_axes: Array
    ) -> Callable[[np.random.Generator], Array]:
        """Return a function that draws Gaussian noise as smooth in space as ``data`` is.

        The noise is smoother in those places where the data are, after the time courses
        ``signal_axes`` (volumes, k) are removed from them.
        """

    @abstractmethod
    def displacements(self, tissue: Array, seed: int) -> Sequence[Surrogate]:
        """Return the ways to move a map elsewhere in the same ``tissue``. There may be none."""
