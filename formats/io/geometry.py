"""This module works out from a NIfTI header where the voxels lie, and how large they are.

A header gives the voxel size twice: in ``pixdim``, on which the qform is built, and in the sform.
The sform normally counts. However, some programs write an identity matrix there.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.spatialimages import HeaderDataError

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.volumes.head_size import SMALL_VIEW_MM

LARGEST_VIEW_MM = 400.0  # no image of a head has a longer side
ROUNDING = 1.02  # two sizes agree if their ratio is below this
REGISTRATION = 1.3  # an sform that maps to another brain may stretch the voxels this much
_SCANNER, _ALIGNED = 1, 2  # NIfTI's codes for what a form maps to


@dataclass(frozen=True)
class Geometry:
    """A geometry holds the ``grid`` to use, and the ``stated`` one that nibabel would use.

    They differ only if the sform is not believed. ``contradiction`` describes voxel sizes that
    disagree, and ``orientation_fault`` says why left cannot be told from right. ``placed`` is False
    if a blank sform was all that the header had to say where the voxels lie.
    """

    grid: Grid
    stated: Grid
    contradiction: str | None = None
    orientation_fault: str | None = None
    placed: bool = True

    @property
    def corrected(self) -> bool:
        return self.grid is not self.stated

    def shares_voxels_with(self, other: "Geometry") -> bool:
        """Say whether two images have the same voxels, even if a header had to be corrected.

        A mask that was made from a run may have copied the run's faulty sform, but not its pixdim.
        """
        if self.grid.matches(other.grid) or self.stated.matches(other.stated):
            return True
        same_size = np.allclose(self.grid.voxel_size, other.grid.voxel_size, rtol=ROUNDING - 1)
        is_alike = same_size and self.grid.shape == other.grid.shape
        return is_alike and not (self.placed and other.placed)


def read_geometry(header: Any, stated: Grid, mm_per_unit: float) -> Geometry:
    """Check the ``stated`` grid against the header's pixdim, and keep the more plausible size."""
    pixdim = np.abs(header["pixdim"][1:4].astype(float)) * mm_per_unit
    if not _contradicts(stated, pixdim, mm_per_unit):
        return Geometry(stated, stated, None, _orientation_fault(header, "sform"))
    sizes = (
        f"its sform gives {_in_words(stated.voxel_size)}, but its pixdim gives {_in_words(pixdim)}"
    )
    is_blank = np.allclose(np.abs(header.get_sform()), np.eye(4), atol=1e-3)
    if not _pixdim_is_more_plausible(stated, pixdim, mm_per_unit, is_blank):
        fault = _orientation_fault(header, "sform")
        return Geometry(stated, stated, f"{sizes}. The sform is used", fault)
    if (qform := _qform(header)) is not None:
        qform[:3] *= mm_per_unit
        grid = replace(stated, affine=qform, sform_code=stated.qform_code)
        fault = None if is_blank else _orientation_fault(header, "qform")
        return Geometry(grid, stated, f"{sizes}. The pixdim is used, with the qform", fault)
    grid = Grid(stated.shape, stated.affine * [*pixdim / stated.voxel_size, 1], 0, _ALIGNED)
    fault = "the header's sform is blank, and it has no qform" if is_blank else None
    return Geometry(grid, stated, f"{sizes}. The pixdim is used", fault, placed=not is_blank)


def _contradicts(stated: Grid, pixdim: Array, mm_per_unit: float) -> bool:
    """Say whether the sform and pixdim disagree on an axis that has more than one voxel."""
    if not (stated.sform_code and np.isfinite(pixdim).all() and pixdim.all()):
        return False
    may_stretch = stated.sform_code != _SCANNER and not _is_one(stated.voxel_size / mm_per_unit)
    ratios = np.maximum(stated.voxel_size / pixdim, pixdim / stated.voxel_size)
    allowed = REGISTRATION if may_stretch else ROUNDING
    return bool((ratios[np.array(stated.shape) > 1] > allowed).any())


def _pixdim_is_more_plausible(
    stated: Grid, pixdim: Array, mm_per_unit: float, is_blank: bool
) -> bool:
    """Judge both voxel sizes by three signs, the strongest first. In a tie, the sform wins.

    The image should not be too large for a head. The size should not be the 1 mm that programs
    write when they know none. And the image should be large enough for an adult's head. The
    sform ``is_blank`` if it is an identity matrix, apart from its signs.
    """

    def signs(size: Array, may_be_unset: bool) -> tuple[bool, bool, bool]:
        view = float((size * stated.shape).max())
        holds_adult = view >= SMALL_VIEW_MM
        is_unset = _is_one(size / mm_per_unit) and (may_be_unset or not holds_adult)
        return view <= LARGEST_VIEW_MM, not is_unset, holds_adult

    return signs(pixdim, True) > signs(stated.voxel_size, is_blank)


def _is_one(size: Array) -> bool:
    return np.allclose(size, 1, atol=1e-3)


def _in_words(size: Array) -> str:
    return " x ".join(f"{length:.3g}" for length in size) + " mm"


def _qform(header: Any) -> Array | None:
    """Return the header's qform, or None if it is unset or is no rotation."""
    with suppress(ValueError, HeaderDataError):
        if header["qform_code"] and np.isfinite(qform := header.get_qform()).all():
            return qform
    return None


def _orientation_fault(header: Any, used: str) -> str | None:
    """Return why left cannot be told from right by the form that is ``used``, or None if it can."""
    if not (header["qform_code"] or header["sform_code"]):
        return "the header has no orientation (qform and sform are both unset)"
    if not header["sform_code"] or (qform := _qform(header)) is None:
        return None
    mirrored = np.linalg.det(qform) * np.linalg.det(header.get_sform()) < 0
    fault = (
        f"the header's qform and sform disagree about which side is left, and the {used} is used"
    )
    return fault if mirrored else None
