"""The Endmember Induction Heuristic Algorithm (Graña and others, 2009), repaired.

As printed, one memory holds all signatures. It then recalls their union, which is none of them,
so nearly every voxel becomes an endmember. Here each signature has a memory of its own.
"""

from collections.abc import Callable

import numpy as np

from fmrilica.algorithms.arrays import Array

BATCH = 512


def signature(series: Array) -> Array:
    """+1 where the series is above zero, else -1."""
    return np.where(series > 0, np.float32(1), np.float32(-1))


def recalled(series: Array, signatures: Array, margin: Array | float, either_sign: bool) -> Array:
    """(series, signatures): whether b(x - margin) <= b(e) <= b(x + margin), with b for "> 0".

    That holds when x has the sign of e wherever x is outside the margin, so one matrix product
    tests all pairs. With ``either_sign``, -x may match in place of x.
    """
    decided = (series > margin).astype(np.float32) - (series <= -margin)
    agreement = decided @ signatures.T
    needed = np.einsum("vt,vt->v", decided, decided)[:, None]
    return (np.abs(agreement) if either_sign else agreement) == needed


def induce(
    series_of: Callable[[Array], Array],
    norms: Array,
    visits: Array,
    margin: Array | float,
    limit: int,
    either_sign: bool,
) -> list[int]:
    """The voxels that are endmembers after one pass over ``visits``, stopping at ``limit``.

    ``series_of(voxels)`` gives their time series as rows. The first visit is the first endmember.
    A voxel that no endmember recalls is a new one; a recalled voxel of larger norm replaces the
    first endmember that recalls it.
    """
    members = [int(visits[0])]
    signatures = signature(series_of(visits[:1]))
    for start in range(1, len(visits), BATCH):
        voxels = visits[start : start + BATCH]
        series = series_of(voxels)
        while len(voxels) and len(members) < limit:
            recalls = recalled(series, signatures, margin, either_sign)
            is_new, owner = recalls.sum(axis=1) == 0, recalls.argmax(axis=1)
            changes = np.flatnonzero(is_new | (norms[voxels] > norms[members][owner]))
            if not len(changes):
                break
            at = changes[0]
            if is_new[at]:
                members.append(int(voxels[at]))
                signatures = np.vstack([signatures, signature(series[at])])
            else:
                members[owner[at]], signatures[owner[at]] = int(voxels[at]), signature(series[at])
            voxels, series = voxels[at + 1 :], series[at + 1 :]
        if len(members) >= limit:
            break
    return members
