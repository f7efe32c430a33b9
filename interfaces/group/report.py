"""The node that writes the group's page."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from fmrilica.interfaces.base import Step, StepInputs
from fmrilica.reports.group import write_report


class _Inputs(StepInputs):
    output_dir = traits.Str(mandatory=True)


class GroupReport(Step):
    input_spec = _Inputs
    _always_run = True

    def work(self) -> dict[str, Any]:
        write_report(Path(self.inputs.output_dir), self.report_progress)
        return {}
