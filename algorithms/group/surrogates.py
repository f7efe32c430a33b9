"""Surrogates: a map or a time course, moved so that it keeps its texture and loses its place.

A ``Surrogate`` draws indices, and ``rows[:, indices]`` are the moved rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from fmrilica.algorithms.arrays import Array, random_orthonormal

Surrogate = Callable[[np.random.Generator], Array]

# In standard deviations of the mask. Without a shift, a map of the centre would never move.
SHIFT = 0.2
MAX_STRETCH = 1.6


def spin(mask: Array) -> Surrogate:
    """Rotate or mirror the mask within its own ellipsoid, and shift it a little.

    Blobs stay blobs and edges stay near edges, so chance overlaps are as heavy-tailed as real ones.
    """
    positions = np.argwhere(mask)
    centre = positions.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(positions.T)))
    spanned = variances > 0.01 * variances[-1]  # one slice or a slab turns within its plane
    radii, axes = np.sqrt(variances[spanned]), axes[:, spanned]
    round_positions = (positions - centre) @ axes / radii
    index = np.zeros(mask.shape, int)
    index[mask] = np.arange(len(positions))
    nearest = index[tuple(ndimage.distance_transform_edt(~mask, None, False, True))]

    def draw(rng: np.random.Generator) -> Array:
        moved = round_positions @ random_orthonormal(len(radii), len(radii), rng)
        moved += rng.normal(0, SHIFT, len(radii))
        target = positions + ((moved - round_positions) * radii) @ axes.T
        return nearest[tuple(np.clip(np.rint(target), 0, np.array(mask.shape) - 1).astype(int).T)]

    return draw


def roll(length: int) -> Surrogate:
    """For voxels of unknown position: neighbours in storage are the best guess at neighbours."""
    return lambda rng: np.roll(np.arange(length), rng.integers(length))[:: rng.choice([-1, 1])]


def stretch(length: int) -> Surrogate:
    """Shift time and change its pace. A shift alone would put a block design back on itself."""

    def draw(rng: np.random.Generator) -> Array:
        pace = MAX_STRETCH ** rng.uniform(-1, 1) * rng.choice([-1, 1])
        return np.rint(rng.uniform(0, length) + pace * np.arange(length)).astype(int) % length

    return draw
