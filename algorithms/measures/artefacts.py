"""This module has two measures of how much a component looks like head motion."""

import numpy as np

from fmrilica.algorithms.arrays import ACTIVE_Z, Array
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.measures.task import filtered_correlation
from fmrilica.algorithms.volumes.displacement import HEAD_RADIUS_MM, framewise_displacement


def motion_regressors(motion: Array) -> Array:
    """Return the six motion parameters, their changes and the framewise displacement, in mm."""
    distances = motion * np.repeat([1, HEAD_RADIUS_MM], 3)
    changes = np.diff(distances, axis=0, prepend=distances[:1])
    return np.column_stack([distances, changes, np.nan_to_num(framewise_displacement(motion))])


def motion_correlation(mixing: Array, motion: Array, drift: Array) -> Array:
    """Return each time course's largest |r| with a motion regressor, adjusted for ``drift``."""
    r = filtered_correlation(mixing, motion_regressors(motion), drift)
    return np.nan_to_num(np.abs(r)).max(axis=1)


def edge_fraction(maps: Array, domain: VolumeDomain) -> Array:
    """Return the share of each map's tail energy that lies on the rim of the brain."""
    rim = domain.rim
    tails = (np.where(np.abs(row) > ACTIVE_Z, row * row, 0) for row in maps)
    return np.array([tail[rim].sum() / max(tail.sum(), 1e-9) for tail in tails])
