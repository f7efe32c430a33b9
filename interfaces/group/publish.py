"""This module copies a cohort's finished files into the derivatives."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from fmrilica.formats.derivatives.cohorts import Cohort
from fmrilica.formats.derivatives.outputs import GroupFiles
from fmrilica.formats.derivatives.provenance import is_current, publishing, withdraw
from fmrilica.formats.derivatives.results import ComparisonResult, checksum
from fmrilica.formats.derivatives.sidecars import GroupSidecar
from fmrilica.formats.io.errors import UserError
from fmrilica.formats.io.image_names import stored
from fmrilica.formats.io.maps import copy_output, open_image
from fmrilica.interfaces.base import Record, Step, StepInputs

ROUNDING = 1e-5  # of a map's peak: about a hundred times the precision of a 32-bit float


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
        keys = [key for key in ("components", "separated") if key in record.files]
        record.files |= {k: str(self._maps_to_publish(Path(record.files[k]), k)) for k in keys}
        maps = tuple(checksum(stored(Path(record.files[key]))) for key in keys)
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

    def _maps_to_publish(self, staged: Path, key: str) -> Path:
        """Return the staged maps, or a copy of the published ones if only their rounding differs.

        Another processor gives other last digits. With those, every dual regression and comparison
        would count as made from other maps, and be removed.
        """
        target = self.inputs.cohort.target
        if not (target.is_whole and _are_the_same_maps(stored(staged), target[key])):
            return staged
        copy_output(target.plain(key), self.folder / staged.name)
        return self.folder / staged.name


def _are_the_same_maps(new: Path, old: Path) -> bool:
    """Return True if two files have the same format and grid, and differ only by rounding."""
    if not old.exists() or new.suffixes[-2:] != old.suffixes[-2:]:
        return False
    try:
        first, second = open_image(new), open_image(old)
        if first.n_volumes != second.n_volumes or not first.grid.matches(second.grid):
            return False
        pairs = zip(first.volumes(), second.volumes(), strict=True)
        return all(np.abs(a - b).max() <= ROUNDING * np.abs(a).max() for a, b in pairs)
    except UserError:  # the old file is damaged, and the new one repairs that
        return False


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
