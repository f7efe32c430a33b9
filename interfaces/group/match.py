"""Matching the components of a cohort's runs."""

from typing import Any

import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.matching import Loader, Matching, match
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
    sidecars = traits.List(File(exists=True), desc="so that a changed run is matched again")
    alignment = traits.Str(mandatory=True)
    alpha = traits.Float(mandatory=True)
    random_seed = traits.Int(mandatory=True)


class MatchCohort(Step):
    input_spec = _MatchInputs
    outputs_table = GROUP_OUTPUTS

    def work(self) -> dict[str, Any]:
        results = [Result(run) for run in self.inputs.cohort.runs]
        in_time = self.inputs.alignment == "time"
        matching = self._in_time(results) if in_time else self._in_space(results)
        tables = group_tables(matching, [MatchedRun.of(result) for result in results])
        for key, table in tables.items():
            write_table(self.stage(key), table)
        meanings = columns.describe(tables["metrics"], columns.GROUP_COLUMNS)
        files.write_json(self.stage("columns"), meanings)
        self.record.facts |= {
            "NumberOfSubjects": len(matching.subjects),
            "NumberOfRuns": len(results),
            "NumberOfComponents": len(matching.p_values),
            "Fingerprints": {result.name: result.fingerprint for result in results},
        }
        return {}

    def _match(self, results: list[Result], load: Loader, downsampler: Downsampler) -> Matching:
        options = Options(
            match_alpha=self.inputs.alpha,
            random_seed=self.inputs.random_seed,
            n_jobs=self.inputs.num_threads,
            progress=self.report_progress,
        )
        return match(load, [r.participant for r in results], downsampler, options)

    def _in_space(self, results: list[Result]) -> Matching:
        space = CommonSpace.of(results, self.inputs.alignment == "registration")
        matching = self._match(
            results, lambda run: space.maps(results[run]), Downsampler(space.mask)
        )
        if len(matching.maps):  # NIfTI has no image of zero volumes
            write_maps(self.stage("components"), space.grid, space.mask, matching.maps)
            write_maps(self.stage("t_maps"), space.grid, space.mask, matching.t_maps)
            write_volume(self.stage("underlay"), space.grid, space.underlay(results))
        return matching

    def _in_time(self, results: list[Result]) -> Matching:
        clock = CommonTime(results)
        downsampler = Downsampler.of_time(len(clock.times))
        matching = self._match(results, lambda run: clock.courses(results[run]), downsampler)
        table = pd.DataFrame(matching.maps.T, columns=component_names("group", len(matching.maps)))
        table.insert(0, "time", clock.times)
        write_table(self.stage("courses"), table)
        return matching
