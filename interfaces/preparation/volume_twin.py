"""This module prepares the volume of a run on the surface, so that its components can be labelled.

Most artefacts are recognised by where they lie: at the edge of the brain, in the ventricles or in
single slices. A surface shows none of these places.
"""

from typing import Any

from nipype.interfaces.base import traits

from fmrilica.algorithms.labelling.rules import VOLUME_RULES
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.external.placement import Placement, placement
from fmrilica.formats.io.errors import UserError
from fmrilica.interfaces.base import RunStep, Step, load_pickle
from fmrilica.interfaces.preparation.mask import FindBrain
from fmrilica.interfaces.preparation.prepare import Prepare, Prepared, PreparedInputs
from fmrilica.interfaces.preparation.regions import FindRegions, RegionsOutputs, RunAnatomy

NO_VOLUME = (
    "The run has no usable volumetric (NIfTI) version, so the labelling rules that need one could "
    f"not be applied: {', '.join(VOLUME_RULES.values())}. Most artefacts will be labelled signal. "
    "Review the labels, or keep the preprocessed NIfTI file of the run in the same folder as its "
    "surface files."
)


class _Inputs(PreparedInputs):
    space = traits.Str()
    volume = traits.Instance(Run, nohash=True)
    companions = traits.List(traits.File(exists=True), desc="the volume's files, for the cache")
    preparation = traits.Dict(desc="the inputs of the Prepare node that both versions share")
    left_out = traits.Dict(usedefault=True)


class PrepareVolumeTwin(RunStep):
    """This node finds what labelling and naming need to know about a run on the surface."""

    input_spec = _Inputs
    output_spec = RegionsOutputs

    def work(self) -> dict[str, Any]:
        prepared = Prepared.load(self.inputs.prepared)
        anatomy = RunAnatomy({}, placement(prepared.domain, self.inputs.space or None))
        if self.inputs.volume:
            try:
                anatomy = self._with_volume(anatomy.place, prepared.n_dummy)
            except UserError as error:
                self.record.warnings.append(
                    "The components were labelled without the volumetric version of the run: "
                    f"{error}"
                )
        if not anatomy.volume:
            self.record.facts |= {"LabelledWith": [], "RulesNotApplied": list(VOLUME_RULES)}
            self.record.warnings.append(NO_VOLUME)
        return {"regions": self.save_pickle("regions", anatomy)}

    def _with_volume(self, place: Placement, n_dummy: int) -> RunAnatomy:
        run: Run = self.inputs.volume
        series = {"bold": run.bold, "original": run.bold, "n_dummy": n_dummy}
        series["left_out"] = self.inputs.left_out
        brain = self._do(FindBrain, **series, given=run.mask, compute=True)
        asked = self.inputs.preparation | {"smoothing": run.smoothing, "n_components": None}
        prepared = self._do(Prepare, **series, **asked, mask=brain["mask"])["prepared"]
        anatomy = {"tissues": list(map(str, run.tissues)), "space": run.space}
        found = self._do(FindRegions, prepared=prepared, mean=brain["mean"], **anatomy)
        self.record.facts["LabelledWith"] = ["volume", *found["record"]["facts"]["LabelledWith"]]
        return RunAnatomy(load_pickle(found["regions"]).regions, place, prepared)

    def _do(self, step: type[Step], **inputs: Any) -> dict[str, Any]:
        """Run another step on the volume, in a folder of its own."""
        (folder := self.folder / step.__name__).mkdir(exist_ok=True)
        given = {name: value for name, value in inputs.items() if value is not None}
        source, threads = str(self.inputs.volume.bold), self.inputs.num_threads
        return step(source=source, num_threads=threads, **given).run_in(folder)
