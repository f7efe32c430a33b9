"""Matching the components of a cohort's runs."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.matching import FEW, Matching, match
from fmrilica.algorithms.settings import Options
from fmrilica.formats import columns, files
from fmrilica.formats.cohorts import Cohort
from fmrilica.formats.common_space import CommonSpace, CommonTime
from fmrilica.formats.derivatives import Result
from fmrilica.formats.images import write_maps, write_volume
from fmrilica.formats.outputs import GROUP_OUTPUTS, component_names
from fmrilica.formats.tables import write_table
from fmrilica.interfaces.base import Step, StepInputs
from fmrilica.interfaces.group.tables import MatchedRun, group_tables


class _MatchInputs(StepInputs):
    cohort = traits.Instance(Cohort, mandatory=True, nohash=True)
    sidecars = traits.List(File(exists=True), desc="so that a changed or reviewed run counts")
    alignment = traits.Str(mandatory=True)
    options = traits.Dict(mandatory=True)


class MatchCohort(Step):
    input_spec = _MatchInputs
    outputs_table = GROUP_OUTPUTS

    def work(self) -> dict[str, Any]:
        results = [Result(run) for run in self.inputs.cohort.runs]
        self._runs = [MatchedRun.of(result) for result in results]
        in_time = self.inputs.alignment == "time"
        matching = self._in_time(results) if in_time else self._in_space(results)
        tables = group_tables(matching, self._runs)
        for key, table in tables.items():
            write_table(self.stage(key), table)
        meanings = columns.describe(tables["metrics"], columns.GROUP_COLUMNS)
        files.write_json(self.stage("columns"), meanings)
        errors = 1 - matching.probability[matching.presence]
        self.record.facts |= {
            "NumberOfSubjects": len(matching.subjects),
            "NumberOfRuns": len(results),
            "NumberOfComponents": len(matching.p_values),
            "Test": "split-half",
            "Splits": matching.n_splits,
            "WeightedByReliability": any(run.reliable is not None for run in self._runs),
            "PresenceErrorRate": float(errors.mean()) if len(errors) else None,
            "Fingerprints": {result.name: result.fingerprint for result in results},
        }
        self.record.warnings += _too_few(matching, len(results))
        return {}

    def _match(self, rows_of: Callable[[int], Array], downsampler: Downsampler) -> Matching:
        options = Options(
            **self.inputs.options, n_jobs=self.inputs.num_threads, progress=self.report_progress
        )
        return match(
            lambda run: (rows_of(run), self._runs[run].reliable),
            [run.participant for run in self._runs],
            downsampler,
            options,
        )

    def _in_space(self, results: list[Result]) -> Matching:
        space = CommonSpace.of(results, self.inputs.alignment == "registration")
        matching = self._match(
            lambda run: space.maps(results[run]), Downsampler(space.mask, space.grid.affine)
        )
        if len(matching.maps):  # NIfTI has no image of zero volumes
            write_maps(self.stage("components"), space.grid, space.mask, matching.maps)
            write_maps(self.stage("t_maps"), space.grid, space.mask, matching.t_maps)
            write_volume(self.stage("underlay"), space.grid, space.underlay(results))
        return matching

    def _in_time(self, results: list[Result]) -> Matching:
        clock = CommonTime(results)
        downsampler = Downsampler.of_time(len(clock.times))
        matching = self._match(lambda run: clock.courses(results[run]), downsampler)
        table = pd.DataFrame(matching.maps.T, columns=component_names("group", len(matching.maps)))
        table.insert(0, "time", clock.times)
        write_table(self.stage("courses"), table)
        return matching


def _too_few(matching: Matching, n_runs: int) -> list[str]:
    count = len(matching.subjects)
    count, units = (count, "subjects") if count > 1 else (n_runs, "runs")
    if count > FEW:
        return []
    return [
        f"{count} {units} are too few to confirm any but the closest matches, so a network that is "
        f"not listed may still be shared. More {units} would find more."
    ]
