"""This module rounds maps, so that their files are small.

The further digits of a float are only noise, and do not compress.
"""

from collections.abc import Sequence

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.surface import AnyDomain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.formats.io.errors import StrPath
from fmrilica.formats.io.images import write_volumes
from fmrilica.formats.io.maps import write_maps

STEPS = 64  # a typical value spans at least this many steps, so a z map gets steps of 1/128
SAMPLE_VOXELS = 5000
MAX_STEPS = 2**15 - 1


def step_for(maps: Array, precision: str, n_steps: int = STEPS) -> float | None:
    """Return the step to round ``maps`` to, or None if they are not to be rounded.

    The step is a power of two, so that its multiples are exact. Maps are not rounded at full
    ``precision``, nor if their peak is more than ``MAX_STEPS`` steps high.
    """
    if precision == "full":
        return None
    sample = np.abs(maps[:, :: maps.shape[1] // SAMPLE_VOXELS + 1])
    typical = float(np.median(np.median(sample, axis=1)))
    if not typical > 0:
        return None
    step = 2.0 ** int(np.floor(np.log2(typical / n_steps)))
    return step if max(maps.max(), -maps.min()) < step * MAX_STEPS else None


def rounded(maps: Array, step: float | None) -> Array:
    """Round ``maps`` to multiples of ``step``, but round no value to 0.

    A 0 must still mean that a voxel is outside the mask or below a threshold.
    """
    if step is None:
        return maps
    counts = np.rint(maps / step)
    lost = counts == 0
    counts[lost] = np.sign(maps[lost])
    counts *= step
    return counts


def write_compact(
    path: StrPath,
    domain: AnyDomain,
    maps: Array,
    names: Sequence[str],
    precision: str,
    n_steps: int = STEPS,
) -> None:
    """Write ``maps`` after rounding them, if ``precision`` and their range allow it."""
    step = step_for(maps, precision, n_steps)
    write_rounded(path, domain, rounded(maps, step), names, precision, step)


def write_rounded(
    path: StrPath,
    domain: AnyDomain,
    maps: Array,
    names: Sequence[str],
    precision: str,
    step: float | None,
) -> None:
    """Write ``maps`` that are multiples of ``step``: as floats, or a volume as "int16" if asked."""
    if precision == "int16" and step and isinstance(domain, VolumeDomain):
        volumes = (domain.to_frame(row / step) for row in maps)
        write_volumes(path, domain.grid, volumes, len(maps), "i2", slope=step)
    else:
        write_maps(path, domain, maps, names)
