"""This module matches the components of a cohort's runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.matching import FEW_SUBJECTS, Matching, match
from fmrilica.algorithms.networks.separation import separate_maps
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import columns
from fmrilica.formats.derivatives.clusters import cluster_table, group_cut
from fmrilica.formats.derivatives.common_space import CommonSpace, CommonTime, common_space
from fmrilica.formats.derivatives.outputs import GROUP_OUTPUTS, component_names
from fmrilica.formats.derivatives.provenance import made_from
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.derivatives.sidecars import GroupSidecar
from fmrilica.formats.external.atlases import with_names
from fmrilica.formats.external.placement import placement
from fmrilica.formats.io import files
from fmrilica.formats.io.maps import write_frame, write_maps
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import Record, Step, StepOutputs
from fmrilica.interfaces.group.publish import CohortInputs
from fmrilica.interfaces.group.tables import MatchedRun, group_tables
from fmrilica.interfaces.naming import with_network_names


class _MatchInputs(CohortInputs):
    sidecars = traits.List(File(exists=True), desc="a change in these files reruns the node")
    alignment = traits.Str(mandatory=True)
    atlas = File(exists=True)
    options = traits.Dict(mandatory=True)


class _MatchOutputs(StepOutputs):
    made_from = traits.Dict()


class MatchCohort(Step):
    """This node finds the components that recur across runs, and stages their maps and tables."""

    input_spec = _MatchInputs
    output_spec = _MatchOutputs
    record: Record[GroupSidecar]
    outputs_table = GROUP_OUTPUTS

    def work(self) -> dict[str, Any]:
        results = [RunResult(run) for run in self.inputs.cohort.runs]
        inputs = made_from(self.inputs.cohort.runs, "components", "noise")  # before they are read
        self._runs = [MatchedRun.from_result(result) for result in results]
        alignment, space = self.inputs.alignment, None
        if alignment != "time":
            space = common_space(results, alignment == "registration")
        matching = self._match_in_space(results, space) if space else self._match_in_time(results)
        tables = group_tables(matching, self._runs)
        tables["metrics"] = self._add_names(tables["metrics"], matching.maps, space)
        for key, table in tables.items():
            write_table(self.stage(key), table)
        meanings = columns.describe(tables["metrics"], columns.GROUP_COLUMNS)
        files.write_json(self.stage("columns"), meanings)
        errors = 1 - matching.probability[matching.presence]
        self.record.facts |= {
            "NumberOfSubjects": len(matching.subjects),
            "NumberOfRuns": len(results),
            "NumberOfComponents": len(matching.p_values),
            "SidesKnown": all(result.sides_known for result in results),
            "Test": "split-half",
            "Splits": matching.n_splits,
            "WeightedByReliability": any(run.reliable is not None for run in self._runs),
            "PresenceErrorRate": float(errors.mean()) if len(errors) else None,
            "Fingerprints": {result.name: int(result.identity[3:], 16) for result in results},
        }
        self.record.warnings += _small_sample_warnings(matching, len(results))
        return {"made_from": inputs}

    def _match(self, read_rows: Callable[[int], Array], downsampler: Downsampler) -> Matching:
        """Run the matching. ``read_rows`` returns a run's maps or time courses by its index."""
        return match(
            lambda run: (read_rows(run), self._runs[run].reliable),
            [run.participant for run in self._runs],
            downsampler,
            self.options(**self.inputs.options),
        )

    def _add_names(
        self, metrics: pd.DataFrame, maps: Array, space: CommonSpace | None
    ) -> pd.DataFrame:
        if space is None or not len(maps):
            return with_names(metrics, maps, None)
        label = entities.parse(self.inputs.cohort.target.name).get("space")
        place = placement(space.domain, label)
        return with_network_names(metrics, maps, place, self.inputs.atlas, self.record)

    def _match_in_space(self, results: list[RunResult], space: CommonSpace) -> Matching:
        """Match the components by their spatial maps, and stage the group's images."""
        matching = self._match(lambda run: space.maps(results[run]), Downsampler(space.domain))
        if len(matching.maps):  # NIfTI has no image of zero volumes
            names, domain = component_names("group", len(matching.maps)), space.domain
            path = write_maps(self.stage("components"), domain, matching.maps, names)
            write_maps(self.stage("separated"), domain, separate_maps(matching.maps), names)
            write_maps(self.stage("t_maps"), domain, matching.t_maps, names)
            write_frame(self.stage("underlay"), domain.grid, space.underlay(results), "mean")
            if isinstance(domain, SurfaceDomain):
                self.stage_meshes(path, domain)
            thresholded = (np.where(np.abs(row) > group_cut(row), row, 0) for row in matching.maps)
            write_table(self.stage("clusters"), cluster_table(names, thresholded, space.domain))
        return matching

    def _match_in_time(self, results: list[RunResult]) -> Matching:
        """Match the components by their time courses, and stage the group's time courses."""
        clock = CommonTime(results)
        downsampler = Downsampler.for_time_courses(len(clock.times))
        matching = self._match(lambda run: clock.courses(results[run]), downsampler)
        table = pd.DataFrame(matching.maps.T, columns=component_names("group", len(matching.maps)))
        table.insert(0, "time", clock.times)
        write_table(self.stage("courses"), table)
        return matching


def _small_sample_warnings(matching: Matching, n_runs: int) -> list[str]:
    count = len(matching.subjects)
    count, units = (count, "subjects") if count > 1 else (n_runs, "runs")
    if count > FEW_SUBJECTS:
        return []
    return [
        f"{count} {units} are too few to confirm any but the closest matches, so a network that is "
        f"not listed may still be shared. With more {units}, more networks could be confirmed."
    ]
