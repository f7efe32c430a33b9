"""A surrogate is a copy of a template that has the same shape, but lies somewhere else.

The template is the spatial map or the time course of a group component. Its surrogates show how
well other subjects would match it by chance. Maps are downsampled, so their points are *cells*.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, ndimage

from fmrilica.algorithms.arrays import Array, standardise
from fmrilica.algorithms.volumes.regridding import bounding_box

# Given a template, it returns up to that many distinct copies, as rows of mean 0 and length 1.
# Copies that are distorted by their move may be a little longer, to make up for it.
Surrogate = Callable[[Array, int, np.random.Generator], Array]

MAX_OVERLAP = 0.3  # a copy with a higher correlation still partly overlaps the template
MAX_STRETCH = 1.6
N_SHIFTS, MIN_SHIFTS = 1000, 40
ENERGY_FACTOR = 1.3  # a copy whose energy changes by a larger factor lies in other tissue
# Quantiles of the cells' mean square. Below the first is noise, and above the second are networks.
NOISE_QUANTILE, TISSUE_QUANTILE = 0.02, 0.6
PRIOR_MAPS = 20  # a few maps do not show the tissue, so a flat prior has the weight of this many
# Where the squared tissue profile is below this, a cell's neighbours count more than the cell.
FILL_IN = 0.2
FILL_SIGMA = 0.7  # cells


def tissue_shifts(mask: Array, lateral: int, tissue: Array, seed: int) -> Sequence[Surrogate]:
    """Return the kinds of shift that the mask has room for, out of three.

    Each kind destroys some property that all brains share, and another kind keeps it. They differ
    along the ``lateral`` (left-right) axis. The hemispheres move together, which keeps shapes
    whole. Or they move in mirror image, which keeps bilateral pairs symmetric. Or they do not move
    along this axis, which keeps midline maps on the midline.
    """
    return [kind for kind in all_shifts(mask, lateral, tissue, seed) if kind.n_shifts > MIN_SHIFTS]


def all_shifts(mask: Array, lateral: int, tissue: Array, seed: int) -> list["TissueShifts"]:
    """Return the three kinds of shift: together, in mirror image, and not to the left or right."""
    box = bounding_box(mask)
    mask = np.pad(mask[box], [(int(size > 1),) * 2 for size in mask[box].shape])
    across = np.argwhere(mask)[:, lateral]
    sides = np.where(across < across.mean(), -1, 1)
    rng = np.random.default_rng(seed)
    directions = np.ones_like(sides), sides, np.zeros_like(sides)
    return [TissueShifts(mask, tissue, lateral, direction, rng) for direction in directions]


def tissue_profile(runs: list[Array]) -> Array:
    """Return for each cell, from 0 to 1, how much the components vary there.

    It is computed from the mean square of the maps of all ``runs``.
    """
    energy = np.sum([np.square(maps).mean(axis=0) for maps in runs], axis=0)
    low, high = np.quantile(energy, [NOISE_QUANTILE, TISSUE_QUANTILE])
    lack = np.clip((high - energy) / max(high - low, 1e-20), 0, 1)
    n_maps = sum(map(len, runs))
    return np.sqrt(1 - lack * n_maps / (n_maps + PRIOR_MAPS), dtype=np.float32)


class TissueShifts:
    """This kind of surrogate moves a template to another place in the same tissue.

    The template is divided by the tissue profile, shifted, and multiplied by the profile again. It
    is shifted by whole cells, so that its smoothness does not change. Only shifts that keep its
    energy are used. The copies therefore avoid white matter and the outside of the mask, as real
    components do.

    ``direction`` says how each cell moves along the ``lateral`` axis: -1, 0 or 1. The box around
    the mask is periodic.
    """

    def __init__(
        self, mask: Array, tissue: Array, lateral: int, direction: Array, rng: np.random.Generator
    ) -> None:
        self._mask, self._tissue = mask, tissue
        ranges = list(mask.shape)
        ranges[lateral] = ranges[lateral] if direction.any() else 1
        steps = np.array(np.unravel_index(rng.permutation(np.prod(ranges))[:N_SHIFTS], ranges))
        self.n_shifts = steps.shape[1]
        self._sources = _source_indices(mask, steps, lateral, direction)
        self._parts = []  # for cells that move together: their squared profile's spectrum and steps
        for sign in np.unique(direction):
            part, part_steps = np.zeros(mask.shape, np.float32), steps.copy()
            part[mask] = tissue**2 * (direction == sign)
            part_steps[lateral] *= sign
            self._parts.append((fft.rfftn(part).conj(), tuple(part_steps)))

    def __call__(self, template: Array, count: int, rng: np.random.Generator) -> Array:
        return drop_overlapping(self.moved(template, count, rng), template)

    def moved(self, template: Array, count: int, rng: np.random.Generator) -> Array:
        """Return up to ``count`` shifted copies of the template minus its median."""
        pattern = self._without_tissue(template)
        unmoved = np.square(pattern[self._mask] * self._tissue).sum()
        shifts = rng.permutation(keeping_energy(self._energies(pattern), unmoved))[:count]
        return pattern.take(self._sources[shifts]) * self._tissue

    def _energies(self, pattern: Array) -> Array:
        """Return the energy of the copy that each shift would give, by one cross-correlation."""
        spectrum = fft.rfftn(pattern * pattern)
        parts = [fft.irfftn(spectrum * part, pattern.shape)[steps] for part, steps in self._parts]
        return np.sum(parts, axis=0)

    def _without_tissue(self, template: Array) -> Array:
        """Divide a template by the tissue profile, and return the whole box.

        Where there is little tissue, the values are filled in from the neighbours.
        """
        values, weights = np.zeros((2, *self._mask.shape), np.float32)
        values[self._mask] = (template - np.median(template)) * self._tissue
        weights[self._mask] = self._tissue**2
        around, weight = (ndimage.gaussian_filter(box, FILL_SIGMA) for box in (values, weights))
        return (values + FILL_IN * around / (weight + FILL_IN)) / (weights + FILL_IN)


def keeping_energy(energies: Array, unmoved: float) -> Array:
    """Return the moves that keep a template's energy, or the best ones if too few do."""
    change = np.abs(np.log(np.maximum(energies, 1e-12) / max(unmoved, 1e-12)))
    last = min(MIN_SHIFTS, len(change) - 1)
    return np.flatnonzero(change <= max(np.log(ENERGY_FACTOR), np.partition(change, last)[last]))


def _source_indices(mask: Array, steps: Array, lateral: int, direction: Array) -> Array:
    """Return the flat index (shifts, cells) in the box from which each cell takes its value."""
    sources = np.zeros((steps.shape[1], len(direction)), np.int32)
    for axis, (size, positions) in enumerate(zip(mask.shape, np.nonzero(mask), strict=True)):
        moved = positions + np.arange(size)[:, None] * (direction if axis == lateral else 1)
        sources *= size
        sources += (moved % size).astype(np.int32)[steps[axis]]
    return sources


def circular_shift(template: Array, count: int, rng: np.random.Generator) -> Array:
    """Return copies that are shifted circularly, and run forwards or backwards.

    This keeps the shape of a spike. It also serves for voxels of unknown position, because
    neighbours in storage are then the best guess at neighbours in space.
    """
    starts = rng.permutation(len(template))[:count, None]
    positions = starts + rng.choice([-1, 1], starts.shape) * np.arange(len(template))
    return drop_overlapping(template.take(positions, mode="wrap"), template)


def time_warp(template: Array, count: int, rng: np.random.Generator) -> Array:
    """Return copies that run at another speed, and are reflected at the template's ends.

    A rhythm stays a rhythm in these copies.
    """
    length = len(template)
    speeds = MAX_STRETCH ** rng.uniform(-1, 1, count)
    positions = rng.uniform(0, 2 * length, (count, 1)) + np.outer(speeds, np.arange(length))
    there_and_back = np.concatenate([template, template[::-1]])
    copies = np.interp(positions, np.arange(2 * length), there_and_back, period=2 * length)
    return drop_overlapping(copies.astype(np.float32), template)


def randomise_dct_signs(template: Array, count: int, rng: np.random.Generator) -> Array:
    """Return copies whose discrete cosine transform (DCT) has random signs.

    A slow drift stays a slow drift in these copies. A circular shift would put a jump in it.
    """
    flips = rng.choice(np.array([-1, 1], np.float32), (count, len(template)))
    return drop_overlapping(fft.idct(flips * fft.dct(template)), template)


def drop_overlapping(copies: Array, template: Array) -> Array:
    """Standardise the copies, and drop those that still overlap the template.

    The quarter with the least overlap is always kept.
    """
    copies = standardise(copies)
    overlap = np.abs(copies @ standardise(template))
    return copies[overlap <= max(MAX_OVERLAP, np.sort(overlap)[len(overlap) // 4])]
