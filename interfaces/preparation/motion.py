"""This module writes a run's motion table, from fMRIPrep's estimates or from our realignment."""

from nipype.interfaces.base import File, traits

from fmrilica.formats.bids.confounds import DISPLACEMENT, Confounds, motion_table
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import RunStep, StepInputs

HIGH_MOTION_MM = 0.5  # a mean framewise displacement above this gives a warning


class _Inputs(StepInputs):
    confounds = File(exists=True)
    n_volumes = traits.Int(mandatory=True)
    n_dummy = traits.Int(mandatory=True)
    left_out = traits.Dict(usedefault=True)
    head_scale = traits.Float(mandatory=True)


class TabulateMotion(RunStep):
    """This node stages the motion table, and warns if the mean framewise displacement is high."""

    input_spec = _Inputs

    def work(self) -> None:
        path = self.inputs.confounds
        try:
            motion = Confounds(path, self.inputs.n_volumes).motion() if path else None
        except BadData as error:
            self.record.warnings.append(f"Head motion is unknown: {error}")
            return
        if motion is None:
            return
        table = motion_table(motion, self.inputs.head_scale)
        write_table(self.stage("motion"), table)
        # A volume without signal spoils its own displacement and that of the next volume.
        unreliable = [index + step for index in self.inputs.left_out for step in (0, 1)]
        displacement = table[DISPLACEMENT][self.inputs.n_dummy + 1 :]
        mean = displacement.drop(unreliable, errors="ignore").mean()
        self.record.facts["MeanDisplacement"] = mean
        if mean > HIGH_MOTION_MM * self.inputs.head_scale:
            self.record.warnings.append(
                f"High motion: mean framewise displacement is {mean:.2f} mm."
            )
