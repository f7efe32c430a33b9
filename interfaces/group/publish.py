"""This module copies a cohort's finished files into the derivatives."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from fmrilica.formats.derivatives.cohorts import Cohort
from fmrilica.formats.derivatives.outputs import GroupFiles
from fmrilica.formats.derivatives.provenance import is_current, publishing, withdraw
from fmrilica.formats.derivatives.results import ComparisonResult, checksum
from fmrilica.formats.derivatives.sidecars import GroupSidecar
from fmrilica.formats.io.image_names import stored
from fmrilica.interfaces.base import Record, Step, StepInputs


class CohortInputs(StepInputs):
    """These are the inputs of a node that works on a cohort."""

    cohort = traits.Instance(Cohort, mandatory=True, nohash=True)


class _PublishInputs(CohortInputs):
    settings = traits.Dict(mandatory=True)
    record = traits.Dict(mandatory=True)
    made_from = traits.Dict(mandatory=True)
    effect = traits.Str(desc="the effect that this job is about to compare")


class PublishGroup(Step):
    """This node publishes a matching, and removes the results that were made from other maps."""

    input_spec = _PublishInputs
    _always_run = True

    def work(self) -> None:
        cohort: Cohort = self.inputs.cohort
        target, record = cohort.target, Record[GroupSidecar](warnings=list(cohort.warnings))
        record.add(self.inputs.record)
        staged = [record.files[key] for key in ("components", "separated") if key in record.files]
        maps = tuple(checksum(stored(Path(path))) for path in staged)
        record.warnings += remove_outdated(target, self.inputs.effect, maps=maps)
        record.facts |= {
            "Method": target.method,
            "Alignment": cohort.alignment,
            "Settings": dict(self.inputs.settings),
            "Warnings": record.warnings,
            "Selection": cohort.selection,
            "Notes": [*cohort.notes, *record.notes],
            "Sources": [f"bids::{run['components'].relative_to(run.root)}" for run in cohort.runs],
        }
        with publishing(target, record.facts, self.inputs.made_from | cohort.made_from):
            record.copy_to(target)


def remove_outdated(group: GroupFiles, redone: str | None, **asked: Any) -> list[str]:
    """Remove the group's summary and comparisons if they are not current for what is ``asked``.

    Results from other maps would name the wrong components. Return a warning for each comparison
    that was removed, unless it is of the effect that is about to be ``redone``.
    """
    outdated = [target for target in group.comparisons() if not is_current(target, **asked)]
    effects = [ComparisonResult(target).sidecar["Column"] for target in outdated]
    for target in outdated if is_current(group.summary, **asked) else [*outdated, group.summary]:
        withdraw(target)
    return [
        f"The earlier comparison of '{effect}' was removed, because it was made with other maps, "
        "units or runs. Run that comparison again."
        for effect in effects
        if effect != redone
    ]
