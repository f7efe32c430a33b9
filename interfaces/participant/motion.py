"""The run's motion table, whether fMRIPrep or our realignment measured it."""

from typing import Any

from nipype.interfaces.base import File, traits

from fmrilica.formats.confounds import DISPLACEMENT, motion_table, read_motion
from fmrilica.formats.tables import write_table
from fmrilica.interfaces.base import Step, StepInputs

MUCH_MOTION_MM = 0.5  # of mean framewise displacement


class _Inputs(StepInputs):
    confounds = File(exists=True)
    n_volumes = traits.Int(mandatory=True)
    n_dummy = traits.Int(mandatory=True)


class TabulateMotion(Step):
    input_spec = _Inputs

    def work(self) -> dict[str, Any]:
        motion = read_motion(self.inputs.confounds, self.inputs.n_volumes)
        if motion is None:
            return {}
        table = motion_table(motion)
        write_table(self.stage("motion"), table)
        mean = table[DISPLACEMENT][self.inputs.n_dummy + 1 :].mean()
        self.record.facts["MeanDisplacement"] = mean
        if mean > MUCH_MOTION_MM:
            self.record.warnings.append(f"The head moved much: {mean:.2f} mm a volume on average.")
        return {}
