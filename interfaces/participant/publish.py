"""This module copies a method's finished files into the derivatives."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from fmrilica.algorithms.methods import METHODS
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.derivatives.labelling import labels
from fmrilica.formats.derivatives.migrations import preparation_key
from fmrilica.formats.derivatives.outputs import RUN_OUTPUTS, RunFiles
from fmrilica.formats.derivatives.provenance import input_name, is_current, publishing
from fmrilica.formats.derivatives.results import RunResult, checksum
from fmrilica.formats.derivatives.sidecars import RunSidecar
from fmrilica.formats.external.melodic import user_text_files
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import UserError, listed
from fmrilica.formats.io.maps import remove_output
from fmrilica.interfaces.base import DerivativesInputs, Record, Step

# These are made from all methods of a run together, so a new decomposition outdates them.
_MADE_FROM_ALL_METHODS = ("comparison", "agreement", "glm_overlap")


class PublishInputs(DerivativesInputs):
    """These are the inputs of a node that publishes the records of a run's steps."""

    run = traits.Instance(Run, mandatory=True, nohash=True)
    method = traits.Str()
    settings = traits.Dict(mandatory=True)
    records = traits.List(traits.Dict(), mandatory=True)


class Publish(Step):
    """This node copies the files that the steps of one method staged, and writes their sidecar."""

    input_spec = PublishInputs
    _always_run = True  # the output folder may have changed, even if the work folder has not

    def work(self) -> None:
        run, method = self.inputs.run, self.inputs.method
        target = RunFiles(Path(self.inputs.output_dir), run.name, method)
        record = run_record(self.inputs)
        record.facts |= {
            "Method": method,
            "Description": f"{METHODS[method].title} of {run.bold.name}",
            "RandomSeed": self.inputs.settings["random_seed"],
            "Settings": dict(self.inputs.settings),
        }
        preparation = preparation_key(record.facts)
        if others := _methods_prepared_differently(target, preparation):
            record.warnings.append(
                f"The earlier results of {', '.join(others)} were prepared with other settings. "
                "They are kept, but they are not compared with the new results, and the run's mask "
                "file no longer belongs to them."
            )
        review = labels.review_to_keep(target, Path(record.files["mixing"]), record.facts)
        outdated = _MADE_FROM_ALL_METHODS if others else RUN_OUTPUTS.keys() - record.files.keys()
        mask_facts = mask_sidecar(run) | {"Preparation": preparation}
        _record_earlier_user_files(target, record)
        inputs = {input_name("preparation", target): preparation, "sources": run.fingerprints}
        inputs["names"] = run.atlas_fingerprints
        with publishing(target, record.facts, inputs):
            for key in outdated:
                remove_output(target[key])
            record.copy_to(target)
            labels.relabel(target, review)
            files.write_json(target["mask_sidecar"], mask_facts)
        target.pending.unlink(missing_ok=True)


def run_record(inputs: PublishInputs) -> Record[RunSidecar]:
    """Join what is known of the input run with the records of the steps that worked on it."""
    run: Run = inputs.run
    record = Record[RunSidecar](warnings=list(run.warnings), notes=list(run.notes))
    record.facts = {
        "Sources": list(run.sources),
        "Preprocessed": run.preprocessed,
        "RepetitionTime": run.tr,
        "StartTime": run.start_time,
        "NumberOfVolumes": run.shape[3],
        "SidesKnown": run.sides_known,
        "Warnings": record.warnings,
        "Notes": record.notes,
    }
    if run.positions:
        record.facts["VolumePositions"] = list(run.positions)
    record.add(*inputs.records)
    return record


def _record_earlier_user_files(target: RunFiles, record: Record[RunSidecar]) -> None:
    """List the user's files in the MELODIC folder that were saved for other components."""
    folder, previous = target["melodic"], RunResult(target)
    found = {str(path.relative_to(folder)): checksum(path) for path in user_text_files(folder)}
    same = [checksum(Path(record.files["mixing"])), *record.facts.get("EarlierIdentities", [])]
    with suppress(UserError):  # a rerun is the remedy for a damaged result
        if found and target.is_whole and previous.identity in same:
            found = dict(found.items() & previous.sidecar.get("EarlierUserFiles", {}).items())
    if found:
        record.facts["EarlierUserFiles"] = dict(sorted(found.items()))
        record.warnings.append(
            f"Your files in {folder.name} are kept, but they belong to an earlier decomposition "
            f"with other components: {listed(sorted(found))}."
        )


def _methods_prepared_differently(target: RunFiles, preparation: list[Any]) -> list[str]:
    """Return the run's methods that saw other data, and that this job is not about to replace."""
    kept = [run for run in map(target.with_method, METHODS) if not run.is_unfinished]
    return [run.method for run in kept if not is_current(run, preparation=preparation)]


def mask_sidecar(run: Run) -> dict[str, Any]:
    """Return the mask's sidecar. BIDS asks it to explain any ``space`` and ``res`` entity."""
    sidecar = {
        "Type": "Brain",
        "Description": "The voxels that were analysed.",
        "Sources": list(run.sources[:1]),
        "SpatialReference": run.metadata.get("SpatialReference", run.sources[0]),
    }
    if "_den-" in run.name:
        sidecar["Density"] = run.metadata.get("Density", "The same as in the source file.")
    if "_res-" in run.name:
        sidecar["Resolution"] = run.metadata.get("Resolution", "The same as in the source file.")
    return sidecar
