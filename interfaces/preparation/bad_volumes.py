"""This module finds the volumes to leave out: leading dummy scans, and volumes without signal."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import UnsuitableData
from fmrilica.algorithms.volumes.masking import count_unsteady
from fmrilica.algorithms.volumes.outliers import slice_signals, total_signal, without_signal
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids.confounds import Confounds
from fmrilica.formats.bids.runs import MIN_VOLUMES
from fmrilica.formats.derivatives.left_out import left_out_warnings
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.maps import AnyImage, open_image
from fmrilica.interfaces.base import RunStep, StepInputs, StepOutputs

INSPECTED_VOLUMES = 40


class _Inputs(StepInputs):
    bold = File(exists=True, mandatory=True)
    companions = traits.List(File(exists=True), desc="the other hemisphere, for the cache")
    confounds = File(exists=True)
    requested = traits.Union(None, traits.Int(), usedefault=True)
    detect = traits.Bool(desc="find dummy scans in the images if no option or table gives them")


class _Outputs(StepOutputs):
    n_dummy = traits.Int()
    left_out = traits.Dict(desc="the reason for leaving out each later volume, by its index")


class SeriesInputs(StepInputs):
    """These are the inputs of a node that reads a run without its bad volumes."""

    bold = File(exists=True, mandatory=True)
    n_dummy = traits.Int(mandatory=True)
    left_out = traits.Dict(usedefault=True, desc="the volumes that are known to be bad")


class DetectBadVolumes(RunStep):
    """This node counts the dummy scans of a run, and finds later volumes that lack signal."""

    input_spec = _Inputs
    output_spec = _Outputs

    def work(self) -> dict[str, Any]:
        image = open_image(self.inputs.bold)
        signals, levels = [], []
        for index, volume in enumerate(image.volumes()):
            signals.append(
                slice_signals(volume) if isinstance(image, Image) else total_signal(volume)
            )
            if self.inputs.detect and index < INSPECTED_VOLUMES:
                levels.append(volume.sum(where=np.isfinite(volume), dtype=float))
        n_dummy = self._count_dummy_scans(image, levels)
        blank = without_signal(
            np.array(signals), image.grid.shape if isinstance(image, Image) else (1,)
        )
        blank = {index: reason for index, reason in blank.items() if index >= n_dummy}
        self.record.warnings += left_out_warnings(blank)
        while blank.pop(n_dummy, None):  # later steps need a good first volume
            n_dummy += 1
        if image.n_volumes - n_dummy - len(blank) < MIN_VOLUMES:
            raise UnsuitableData(
                f"the run has {image.n_volumes} volumes. Without {counted(n_dummy, 'dummy scan')} "
                f"and {counted(len(blank), 'bad volume')}, fewer than the required {MIN_VOLUMES} "
                "are left. Lower --dummy-scans, or leave the run out"
            )
        self.record.facts["DummyScans"] = n_dummy
        return {"n_dummy": n_dummy, "left_out": blank}

    def _count_dummy_scans(self, image: AnyImage, levels: list[float]) -> int:
        """Return the number that the user gave, or else the confounds table, or else the images."""
        if self.inputs.requested is not None:
            return self.inputs.requested
        if self.inputs.confounds:
            return Confounds(self.inputs.confounds, image.n_volumes).non_steady_volumes()
        return count_unsteady(np.array(levels)) if levels else 0
