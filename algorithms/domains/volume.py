"""This module implements the domain of a volume: the voxels of a mask, on a regular grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage, sparse

from fmrilica.algorithms.arrays import Array, unit_length
from fmrilica.algorithms.domains.base import Domain, Edges
from fmrilica.algorithms.domains.nulls.autocorrelation import Noise
from fmrilica.algorithms.domains.nulls.fields import Draw, FieldBox, volume_noise
from fmrilica.algorithms.domains.nulls.surrogates import Surrogate, tissue_shifts
from fmrilica.algorithms.domains.smoothness import Smoother, independent_voxels
from fmrilica.algorithms.volumes.head_size import head_scale


@dataclass(frozen=True)
class Grid:
    """A grid describes the voxels of a whole image.

    The NIfTI codes name its space, and are passed on to the outputs.
    """

    shape: tuple[int, ...]
    affine: Array
    qform_code: int = 0
    sform_code: int = 2

    @property
    def voxel_size(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def head_scale(self) -> float:
        return head_scale(self.shape, self.voxel_size)

    def matches(self, other: object) -> bool:
        if not (isinstance(other, Grid) and self.shape == other.shape):
            return False
        return np.allclose(self.affine, other.affine, atol=1e-3)


@dataclass(frozen=True, eq=False)
class VolumeDomain(Domain):
    """Its points are the voxels of ``mask``, in C order. Its directions are the grid's axes."""

    grid: Grid
    mask: Array

    @classmethod
    def from_mask(cls, mask: Array, affine: Array | None = None) -> Self:
        """Return the domain of a boolean array.

        Without an ``affine``, voxels are 1 mm wide and the first axis runs from left to right.
        """
        return cls(Grid(mask.shape, np.eye(4) if affine is None else affine), mask)

    def __getstate__(self) -> dict[str, object]:
        return {"grid": self.grid, "mask": self.mask}  # without the cached arrays

    @property
    def affine(self) -> Array:
        return self.grid.affine

    @cached_property
    def indices(self) -> Array:
        """Return the indices (points, axes) of the voxels in the grid."""
        return np.argwhere(self.mask)

    @property
    def n_points(self) -> int:
        return len(self.indices)

    @cached_property
    def coordinates(self) -> Array:
        return self.indices @ self.affine[:3, : self.mask.ndim].T + self.affine[:3, 3]

    @property
    def sizes(self) -> Array:
        return np.full(self.n_points, abs(np.linalg.det(self.affine)))

    @property
    def spacing(self) -> Array:
        return self.grid.voxel_size[: self.mask.ndim]

    @cached_property
    def storage_index(self) -> Array:
        return np.ravel_multi_index(tuple(self.indices.T), self.mask.shape, order="F")

    @property
    def rim(self) -> Array:
        """Find the outermost voxels. The border of the image does not count as the brain's edge."""
        return ~ndimage.binary_erosion(self.mask, border_value=1)[self.mask]

    def subset(self, keep: Array) -> Self:
        return replace(self, mask=self.to_frame(keep) > 0)

    def placed_by(self, affine: Array) -> Self:
        """Return the same voxels, with coordinates in the space that ``affine`` leads to."""
        return replace(self, grid=replace(self.grid, affine=affine))

    def smoother(self, fwhm_mm: float) -> Callable[[Array], Array]:
        return Smoother(self.mask, fwhm_mm / self.spacing) if fwhm_mm else self.values_in

    def edges(self, lag: int = 1) -> list[Edges]:
        numbers = np.cumsum(self.mask, dtype=np.int32).reshape(self.mask.shape) - 1
        edges = []
        for axis in range(self.mask.ndim):
            number, inside = np.moveaxis(numbers, axis, 0), np.moveaxis(self.mask, axis, 0)
            both = inside[:-lag] & inside[lag:]
            edges.append((number[:-lag][both], number[lag:][both]))
        return edges

    def steps_between(self, first: int, second: int) -> float:
        return float(np.linalg.norm(self.indices[first] - self.indices[second]))

    def local_maxima(self, points: Array, heights: Array) -> Array:
        """Find the local maxima. Voxels touch if they share a face, an edge or a corner."""
        inside = self.indices[points] - self.indices[points].min(axis=0)
        box = np.zeros(inside.max(axis=0) + 1, np.float32)
        box[tuple(inside.T)] = heights
        return points[(ndimage.maximum_filter(box, 3) == box)[tuple(inside.T)]]

    def block_shape(self, widths: Array) -> tuple[int, ...]:
        return tuple(map(int, np.clip(np.ceil(widths), 1, self.mask.shape)))

    def blocks(self, shape: Sequence[int], shift: Sequence[int]) -> tuple[Array, tuple[int, ...]]:
        numbers, counts = np.zeros(self.n_points, int), []
        for axis, (size, width) in enumerate(zip(self.mask.shape, shape, strict=True)):
            along_axis = (np.arange(size) + shift[axis]) // width
            counts.append(int(along_axis[-1]) + 1)
            numbers = numbers * counts[-1] + along_axis.take(self.indices[:, axis])
        return numbers, tuple(counts)

    def pooled(self, width: int) -> tuple[Self, Array]:
        numbers, counts = self.blocks([width] * self.mask.ndim, [0] * self.mask.ndim)
        cells, cell_of_point = np.unique(numbers, return_inverse=True)
        mask, step = np.zeros(counts, bool), np.diag([width, width, width, 1.0])
        mask.flat[cells], step[:3, 3] = True, (width - 1) / 2
        return self.from_mask(mask, self.affine @ step), cell_of_point

    def effective_size(self, fwhm: Array) -> float:
        return independent_voxels(self.mask, fwhm)

    @cached_property
    def _field_box(self) -> FieldBox:
        return FieldBox(self.mask)

    def effective_size_of(self, values: Array) -> float:
        return self._field_box.effective_voxels(values)

    def noise_like(self, data: Array, fwhm: Array, signal_axes: Array) -> Draw:
        return volume_noise(self, data, fwhm, Noise.of(data, signal_axes))

    def displacements(self, tissue: Array, seed: int) -> Sequence[Surrogate]:
        """Return the kinds of shift. A mask with one axis is only a list of voxels: it has none."""
        rightward = unit_length(self.affine[:3, :3].T)[: self.mask.ndim, 0]
        lateral = int(np.abs(rightward).argmax())
        return tissue_shifts(self.mask, lateral, tissue, seed) if self.mask.ndim > 1 else []

    def sample(self, volume: Array, affine: Array) -> Array:
        """Interpolate a ``volume`` with that ``affine`` at the points. Beyond its edge it is 0."""
        mapping = np.linalg.inv(affine) @ self.affine
        points = mapping[:3, :3] @ self.indices.T + mapping[:3, 3:]
        values = np.asarray(volume, np.float32)
        return ndimage.map_coordinates(values, points, order=1, mode="grid-constant")

    def resample(self, volume: Array, affine: Array) -> Array:
        """Interpolate like ``sample``, but smooth first if ``volume`` has much finer voxels."""
        step = np.linalg.norm((np.linalg.inv(affine) @ self.affine)[:3, :3], axis=1)
        widths = np.where(step > 1.5, np.sqrt(np.maximum(step**2 - 1, 0) / 12), 0)
        return self.sample(ndimage.gaussian_filter(volume.astype(np.float32), widths), affine)

    def interpolation_from(self, source: "VolumeDomain") -> sparse.csr_array:
        """Return the trilinear weights (points, points of ``source``) that move maps to here.

        A point that lies mostly outside ``source`` gets no weights.
        """
        mapping = np.linalg.inv(source.affine) @ self.affine
        points = self.indices @ mapping[:3, :3].T + mapping[:3, 3]
        number = np.full(np.add(source.mask.shape, 2), -1)
        number[1:-1, 1:-1, 1:-1][source.mask] = np.arange(source.n_points)
        corners = np.floor(points).astype(int)[:, None] + np.argwhere(np.ones((2, 2, 2)))
        columns = number[tuple(np.clip(corners + 1, 0, np.add(source.mask.shape, 1)).T)].T
        weights = (1 - np.abs(points[:, None] - corners)).prod(axis=2) * (columns >= 0)
        total = weights.sum(axis=1, keepdims=True)
        weights = np.where(total >= 0.5, weights / np.maximum(total, 0.5), 0).astype(np.float32)
        entries = weights.ravel(), np.maximum(columns, 0).ravel(), np.arange(0, weights.size + 1, 8)
        return sparse.csr_array(entries, (self.n_points, source.n_points))
