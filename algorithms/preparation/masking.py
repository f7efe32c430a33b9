"""What the first volumes of a run tell: which are not yet steady, and where the brain is."""

import numpy as np
from scipy import ndimage

from fmrilica.algorithms.arrays import Array, robust_std

OUTLIER_Z = 3.5
MIN_EXCESS = 0.01
DARK = 0.2  # of the bright voxels' level
# A whole head leaves most of the image dark. A stripped brain leaves only a fringe.
MAX_DARK_SHARE = 0.15


def count_unsteady(levels: Array) -> int:
    """How many leading volumes are brighter than the rest, from each volume's mean intensity."""
    typical = np.median(levels)
    std = robust_std(levels)
    if typical < 10 * std:  # demeaned data has no steady state to reach
        return 0
    return int(np.cumprod(levels - typical > max(OUTLIER_Z * std, MIN_EXCESS * typical)).sum())


def has_baseline(mean: Array, std: Array) -> bool:
    """Whether the mean image shows anatomy, which that of demeaned data does not."""
    varies = std > 0
    return bool(varies.any() and np.percentile(mean[varies], 99) > 3 * np.median(std[varies]))


def already_stripped(mean: Array, std: Array) -> bool:
    """Whether the voxels that vary include no dark background."""
    if not has_baseline(mean, std):
        return True
    levels = mean[std > 0]
    return bool((levels < DARK * np.percentile(levels, 99)).mean() < MAX_DARK_SHARE)


def with_holes_filled(mask: Array) -> Array:
    return ndimage.binary_fill_holes(mask.squeeze()).reshape(mask.shape)


def bright_voxels(mean: Array) -> Array:
    """Above the level midway between the means of the two classes (Ridler and Calvard, 1978)."""
    values = np.minimum(mean, np.percentile(mean[mean != 0], 98))
    level = values.mean()
    for _ in range(20):
        if not (values > level).any():
            return mean != 0
        level = (values[values > level].mean() + values[values <= level].mean()) / 2
    return values > level
