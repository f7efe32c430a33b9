"""This module models the task events, to compare them with finished components and with voxels."""

from nipype.interfaces.base import File

from fmrilica.algorithms.measures import task
from fmrilica.algorithms.measures.task_model import Task
from fmrilica.formats.bids.events import Events, read_events
from fmrilica.formats.io.compact import write_compact
from fmrilica.interfaces.base import RunStep
from fmrilica.interfaces.preparation.prepare import Prepared, PreparedInputs
from fmrilica.interfaces.setting_traits import setting_trait

MAX_GLM_MAPS = 8


def read_task(events: str | None, prepared: Prepared) -> Task:
    """Model the conditions of an events file, if there is one, for the analysed volumes."""
    parsed = read_events(events, prepared.times[-1]) if events else Events({}, [])
    model = Task(parsed.conditions, prepared.times[prepared.n_dummy :], prepared.nuisance)
    model.warnings[:0] = parsed.warnings
    return model


class _Inputs(PreparedInputs):
    events = File(exists=True, mandatory=True)
    map_precision = setting_trait("map_precision")


class FitGlm(RunStep):
    """This node fits a general linear model (GLM) of the task to each voxel.

    Its maps are only shown beside the components. They do not influence them.
    """

    input_spec = _Inputs

    def work(self) -> None:
        prepared = Prepared.load(self.inputs.prepared)
        model = read_task(self.inputs.events, prepared)
        if model.conditions:
            maps = task.glm_maps(prepared.run, model.responses[:, :MAX_GLM_MAPS], prepared.nuisance)
            names, precision = list(model.conditions)[:MAX_GLM_MAPS], self.inputs.map_precision
            write_compact(self.stage("glm"), prepared.domain, maps, names, precision)
            self.record.facts["GlmConditions"] = names
