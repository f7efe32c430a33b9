"""Which voxels a bootstrap run sees."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.preparation.conditioning import Geometry

Sampler = Callable[[np.random.Generator], Array]

MIN_SAMPLE = 5000
BLOCK_PER_FWHM = 1.5


def sample_size(n_voxels: int, fraction: float) -> int:
    return max(round(fraction * n_voxels), min(MIN_SAMPLE, n_voxels))


def block_shape(geometry: Geometry) -> tuple[int, ...]:
    """Edges long enough that neighbouring blocks hardly share noise."""
    edges = np.clip(np.ceil(BLOCK_PER_FWHM * geometry.fwhm), 1, geometry.mask.shape)
    return tuple(int(edge) for edge in edges)


def voxel_sampler(n_voxels: int, size: int) -> Sampler:
    """Single voxels, with replacement. Sorted, because they are read faster so."""
    return lambda rng: np.sort(rng.integers(n_voxels, size=size, dtype=np.int32))


def block_sampler(mask: Array, shape: tuple[int, ...], size: int) -> Sampler:
    """Blocks of a randomly shifted grid, with replacement, until they hold ``size`` voxels."""
    position = np.full(mask.shape, -1, np.int32)
    n_voxels = int(mask.sum())
    position[mask] = np.arange(n_voxels)
    padded = np.pad(position, [(edge - 1, edge - 1) for edge in shape], constant_values=-1)
    windows = sliding_window_view(padded, shape)

    def draw(rng: np.random.Generator) -> Array:
        grid = windows[tuple(slice(rng.integers(edge), None, edge) for edge in shape)]
        counts = grid.shape[: mask.ndim]
        n_blocks = int(np.prod(counts) * size / n_voxels / 4) + 1
        voxels = np.empty(0, np.int32)
        while len(voxels) < size:
            drawn = grid[tuple(rng.integers(count, size=n_blocks) for count in counts)]
            voxels = np.concatenate([voxels, drawn[drawn >= 0]])
        return np.sort(voxels[:size])

    return draw


def thinned_sampler(mask: Array, shape: tuple[int, ...], size: int) -> Sampler:
    """Blocks enough for the whole mask, of whose voxels ``size`` are taken at even steps.

    Neighbours repeat each other, so this holds nearly all that a full resample would, at the cost
    of a small one. The same number of voxels in whole blocks would hold a fraction of it.
    """
    positions, n_blocks = np.nonzero(mask), np.array(mask.shape) // shape + 2
    strides = np.cumprod([1, *n_blocks[:0:-1]])[::-1]

    def draw(rng: np.random.Generator) -> Array:
        axes = zip(mask.shape, shape, strides, positions, strict=True)
        block = np.sum(
            [
                ((np.arange(n) + rng.integers(edge)) // edge * by).take(at)
                for n, edge, by, at in axes
            ],
            axis=0,
        )
        filled = np.flatnonzero(np.bincount(block))
        times = np.bincount(rng.choice(filled, len(filled)), minlength=filled[-1] + 1)
        voxels = np.repeat(np.arange(len(block)), times.take(block))
        return voxels[((np.arange(size) + rng.random()) * len(voxels) / size).astype(int)]

    return draw


def sampler_for(
    geometry: Geometry | None, n_voxels: int, size: int, kind: str
) -> tuple[Sampler, tuple[int, ...] | None]:
    """With its blocks' shape. Without a ``geometry`` there can be no blocks."""
    if kind == "voxels" or geometry is None:
        return voxel_sampler(n_voxels, size), None
    shape = block_shape(geometry)
    return (block_sampler if kind == "blocks" else thinned_sampler)(
        geometry.mask, shape, size
    ), shape
