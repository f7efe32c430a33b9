"""The MNI template that nilearn ships, on the grid where raw runs are matched."""

from functools import cache

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.preparation.regridding import coarsen
from fmrilica.formats.images import Grid, Image

SPACE = "MNI152NLin2009aSym"
VOXEL_MM = 3
_MNI_CODE = 4
_BRAIN_LEVEL = 0.2  # of the brightest voxel, as in nilearn's own brain mask


@cache
def load(voxel_mm: int = VOXEL_MM) -> tuple[Array, Grid]:
    """A T1-weighted image that is 0 outside the brain."""
    from nilearn.datasets import MNI152_FILE_PATH  # late: only raw data needs it

    image = Image(MNI152_FILE_PATH)
    values, affine = coarsen(image.volume(), image.grid.affine, (voxel_mm,) * 3)
    values[values < _BRAIN_LEVEL * values.max()] = 0
    return values, Grid(values.shape, affine, _MNI_CODE, _MNI_CODE)
