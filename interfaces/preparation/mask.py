"""This module finds the mean image and the brain mask of a run."""

import warnings
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.volumes import masking
from fmrilica.algorithms.volumes.brain_mask import choose_mask, first_moments
from fmrilica.algorithms.volumes.regridding import regrid
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.images import Image, write_volume
from fmrilica.interfaces.base import RunStep, StepOutputs
from fmrilica.interfaces.preparation.bad_volumes import SeriesInputs

MEAN_VOLUMES = 20
MIN_OVERLAP = 0.5


class _Inputs(SeriesInputs):
    original = File(exists=True, mandatory=True, desc="the run before any realignment")
    given = File(exists=True)
    compute = traits.Bool(desc="if false and no mask is given, use all voxels with data")


class MaskOutputs(StepOutputs):
    mask = File(exists=True)
    mean = File(exists=True)


class FindBrain(RunStep):
    """This node writes the mean image, and a mask that is the user's, the dataset's or computed."""

    input_spec = _Inputs
    output_spec = MaskOutputs

    def work(self) -> dict[str, Any]:
        image = Image(self.inputs.bold)
        mean, std = self._moments(image, MEAN_VOLUMES)
        if self.inputs.given:
            mask, origin = self._read_given_mask(Image(self.inputs.original)), "given"
        else:
            mask, origin = self._mask_from_data(mean, std, image.grid)
        if not mask.any():
            raise BadData(
                f"{self.inputs.source} contains only zeros or NaN. Check how the file was "
                "converted."
            )
        self.record.facts["Mask"] = origin
        write_volume(self.folder / "mask.nii", image.grid, mask)
        write_volume(self.stage("mean"), image.grid, mean)
        return {"mask": str(self.folder / "mask.nii"), "mean": self.record.files["mean"]}

    def _moments(self, image: Image, count: int) -> tuple[Array, Array]:
        volumes = image.volumes_without(self.inputs.n_dummy, self.inputs.left_out)
        return first_moments(volumes, count)

    def _mask_from_data(self, mean: Array, std: Array, grid: Grid) -> tuple[Array, str]:
        """Return a mask that is made from the run itself, and the word for how it was made.

        After realignment no voxel is exactly zero, so the empty voxels are found in the original
        run.
        """
        level = mean
        if self.inputs.original != self.inputs.bold:
            level, std = self._moments(Image(self.inputs.original), 2)
        if self.inputs.compute and not masking.already_stripped(level, std):
            return _epi_mask(mean, grid), "computed"
        return masking.with_holes_filled((level != 0) | (std > 0)), "nonzero"

    def _read_given_mask(self, run: Image) -> Array:
        """Return the given mask as a binary volume on the grid of the ``run``."""
        image, grid = Image(self.inputs.given), run.grid
        self.record.warnings += image.size_warnings
        if image.n_volumes > 1:
            raise BadData(
                f"{image.path} has {image.n_volumes} volumes, but a mask must have only one."
            )
        mask, blurred = masking.binary(np.nan_to_num(image.volume(), posinf=0, neginf=0))
        name = Path(image.path).name
        if blurred:
            self.record.warnings.append(
                f"The mask {name} is not binary, and may have been interpolated. It was "
                "thresholded at half of its height."
            )
        if not mask.any():
            raise BadData(f"The mask {image.path} is empty. Give another one with --mask.")
        if image.grid.matches(grid):
            return mask
        if image.geometry.shares_voxels_with(run.geometry):
            self.record.notes.append(
                f"The mask {name} has the same shape as the run, but one of the two has a faulty "
                "header that does not give its position. They are assumed to be on the same grid."
            )
            return mask
        resampled = regrid(mask, image.grid.affine, grid.shape, grid.affine) >= 0.5
        expected = mask.sum() * np.prod(image.grid.voxel_size / grid.voxel_size)
        if resampled.sum() < MIN_OVERLAP * min(expected, resampled.size):
            raise BadData(
                f"The mask {image.path} hardly overlaps {self.inputs.source}. They seem to be in "
                "different spaces. Give a mask in the run's space with --mask."
            )
        self.record.warnings.append(
            f"The mask {name} is on a different grid from the run, and was resampled."
        )
        return resampled


def _epi_mask(mean: Array, grid: Grid) -> Array:
    """Compute a brain mask from the mean echo-planar image (EPI), with the help of nilearn."""
    from nilearn.masking import compute_epi_mask  # imported late: most runs come with a mask

    with warnings.catch_warnings(action="ignore"):
        mask = np.asarray(compute_epi_mask(nib.Nifti1Image(mean, grid.affine)).dataobj) > 0
    return choose_mask(mask, mean)
