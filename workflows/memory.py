"""This module estimates how much memory each kind of node needs."""

import math

from fmrilica.algorithms.settings import largest_order
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.maps import AnyImage

BASE_GB = 0.45  # the memory that Python and its libraries use
REPORT_GB = 1.5


def memory_gb(shape: tuple[int, ...]) -> float:
    """Return the most memory that one node needs for a run of this shape.

    The estimate covers the data in a generous mask, the maps, and (volumes, volumes) matrices.
    """
    n_voxels, n_volumes = math.prod(shape[:3]), shape[3]
    share = 2.2 if shape[1:3] == (1, 1) else 0.6  # surface data are read whole, and have no margin
    return BASE_GB + (4 * n_voxels * (share * n_volumes + 200) + 64 * n_volumes**2) / 2**30


def clustering_gb(n_resamples: int, n_components: int | None, n_volumes: int) -> float:
    """Return the memory that the bootstrap needs to compare all its estimates with each other."""
    return 24 * (n_resamples * (n_components or largest_order(n_volumes))) ** 2 / 2**30


def group_memory_gb(n_runs: int) -> float:
    """Return the memory for matching, which keeps about 60 components of 5,000 floats per run."""
    return 1.5 + 0.0012 * n_runs


def require_memory(image: AnyImage, available_gb: float) -> None:
    """Refuse a 4D image that would not fit into the job's memory, judged by its header alone."""
    if len(image.shape) >= 4 and (needed := memory_gb(image.shape)) > available_gb:
        raise BadData(
            f"{image.path} has the shape {' x '.join(map(str, image.shape))} and needs about "
            f"{needed:.1f} GB of memory, but the job has {available_gb:.2f} GB. Give the job more "
            f"memory, and pass --mem {math.ceil(needed)}G (a number without a unit means MB)."
        )
