"""Signs that a component is head motion and no network."""

import numpy as np
from scipy import ndimage

from fmrilica.algorithms.arrays import ACTIVE_Z, Array
from fmrilica.algorithms.measures.task import filtered_correlation
from fmrilica.algorithms.preparation.displacement import framewise_displacement

MOTION_R = 0.6
EDGE_FRACTION = 0.6


def motion_correlation(mixing: Array, motion: Array, drift: Array) -> Array:
    changes = np.diff(motion, axis=0, prepend=motion[:1])
    regressors = np.column_stack([motion, changes, np.nan_to_num(framewise_displacement(motion))])
    return np.nan_to_num(np.abs(filtered_correlation(mixing, regressors, drift))).max(axis=1)


def edge_fraction(maps: Array, mask: Array) -> tuple[Array, float]:
    """The share of each map's tail energy in the mask's outermost voxels, and those voxels' share.

    The border of the image is no edge of the brain.
    """
    rim = ~ndimage.binary_erosion(mask, border_value=1)[mask]
    tails = (np.where(np.abs(row) > ACTIVE_Z, row * row, 0) for row in maps)
    return np.array([tail[rim].sum() / max(tail.sum(), 1e-9) for tail in tails]), rim.mean()


def reasons(motion_r: float, edge: float, rim_share: float, n_volumes: int) -> str | None:
    found = []
    # The best of 13 regressors correlates at about 3 / sqrt(n) with anything.
    if motion_r >= max(MOTION_R, 3.5 / np.sqrt(n_volumes)):
        found.append(f"follows head motion (r = {motion_r:.2f})")
    if edge >= max(EDGE_FRACTION, 2 * rim_share):
        found.append(f"lies on the rim of the brain ({edge:.0%})")
    return "; ".join(found) or None
