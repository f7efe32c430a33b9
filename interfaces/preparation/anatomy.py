"""This module reduces the subject's T1-weighted (T1w) image to an underlay for the report."""

import numpy as np
from nipype.interfaces.base import File

from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.volumes.regridding import coarsen, crop
from fmrilica.formats.io.errors import UserError
from fmrilica.formats.io.images import Image, write_volume
from fmrilica.interfaces.base import Step, StepInputs
from fmrilica.reports.drawing.pictures import grey_levels

MARGIN_MM = 10.0
MAX_VOXELS = 1_500_000


class _Inputs(StepInputs):
    anatomy = File(exists=True, mandatory=True)
    mask = File(exists=True, mandatory=True)


class CropAnatomy(Step):
    """This node crops and downsamples the T1w image.

    The image is only an underlay, so a faulty one gives a warning and not an error.
    """

    input_spec = _Inputs

    def work(self) -> None:
        try:
            image = Image(self.inputs.anatomy)
            volume, box = np.nan_to_num(image.volume()), self._box(image.grid)
        except UserError as error:
            self.record.warnings.append(f"The report does not show the T1-weighted image: {error}")
            return
        self.record.warnings += image.size_warnings
        volume, affine = crop(volume, image.grid.affine, box)
        if not volume.any():
            self.record.warnings.append(
                "The report does not show the T1-weighted image, because that image does not "
                "overlap the run."
            )
            return
        factor = np.ceil((volume.size / MAX_VOXELS) ** (1 / 3))
        volume, affine = coarsen(volume, affine, np.full(3, factor))
        write_volume(self.stage("anatomy"), Grid(volume.shape, affine), grey_levels(volume))

    def _box(self, grid: Grid) -> tuple[slice, ...]:
        """Return the slices of ``grid`` that hold the run's brain mask and a margin."""
        brain = Image(self.inputs.mask).as_domain()
        voxels = brain.placed_by(np.linalg.inv(grid.affine) @ brain.affine).coordinates
        margin = MARGIN_MM * brain.grid.head_scale / grid.voxel_size
        ends = np.clip([voxels.min(0) - margin, voxels.max(0) + margin + 1], 0, grid.shape)
        return tuple(slice(int(low), int(high)) for low, high in ends.T)
