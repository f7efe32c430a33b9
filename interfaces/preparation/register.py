"""This module registers a raw run to the template, so that the group level can match it."""

import numpy as np
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.formats.external import template
from fmrilica.formats.io.images import Image
from fmrilica.interfaces.base import RunStep, StepInputs
from fmrilica.reports.drawing import pictures


class _Inputs(StepInputs):
    mean = File(exists=True, mandatory=True)
    mask = File(exists=True, mandatory=True)
    sides_known = traits.Bool(mandatory=True)


class Register(RunStep):
    """This node registers the mean image to the template, and draws the result.

    A poor registration is recorded and gives a warning. The run's other results are not affected.
    """

    input_spec = _Inputs

    def work(self) -> None:
        from fmrilica.algorithms.volumes.registration import register  # slow to import (ITK)

        image, (values, grid) = Image(self.inputs.mean), template.load()
        mean, mask, affine = image.volume(), Image(self.inputs.mask).volume() > 0, image.grid.affine
        fit = register(mean, mask, affine, (values, grid.affine))
        self.record.facts["Registration"] = {
            "Space": template.SPACE,
            "Usable": fit.fault is None,
            "Fault": fit.fault,
            "Dice": fit.dice,
            "Coverage": fit.coverage,
            "TemplateToRun": None if fit.matrix is None else fit.matrix.tolist(),
        }
        if fit.fault:
            self.record.warnings.append(
                f"The registration to MNI space is poor: {fit.fault}. The results of this run are "
                "still valid, but its maps cannot be matched to those of other subjects. For a "
                "better registration, preprocess the data with fMRIPrep."
            )
        if fit.matrix is not None:
            placed = np.linalg.inv(fit.matrix) @ affine
            grey, brain = pictures.grey_levels(mean), VolumeDomain(grid, values > 0)
            canvas = pictures.Canvas(grey, placed, brain, self.inputs.sides_known)
            canvas.outlined().save(self.stage("registration"))
