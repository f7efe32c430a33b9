"""Testing a column of participants.tsv on a cohort's networks."""

from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array, UnsuitableData
from fmrilica.algorithms.inference import permutation
from fmrilica.algorithms.settings import Options
from fmrilica.formats import columns, files
from fmrilica.formats.cohorts import Cohort
from fmrilica.formats.columns import ALPHA
from fmrilica.formats.derivatives import Result
from fmrilica.formats.designs import Design, Question, design_of, group_name
from fmrilica.formats.images import write_maps, write_volumes
from fmrilica.formats.limits import MIN_VOXELS
from fmrilica.formats.networks import Networks
from fmrilica.formats.outputs import FORMAT_VERSION, ContrastFiles
from fmrilica.formats.tables import write_table
from fmrilica.interfaces.base import Step, StepInputs, load_pickle
from fmrilica.interfaces.group.findings import MapTests, ValueTests, tests_table
from fmrilica.interfaces.group.networks import Gathered
from fmrilica.interfaces.participant.publish import versions

MAX_PLOTTED = 24  # findings whose subjects' values the sidecar keeps
LEAST_COMPLETE = 0.7  # of the mask


class _StoredMaps:
    """For each component, (subjects, voxels), read when it is asked for."""

    def __init__(self, gathered: Gathered, rows: list[int]) -> None:
        self._gathered, self._rows = gathered, rows

    def __len__(self) -> int:
        return self._gathered.amplitudes.shape[1]

    def __getitem__(self, index: int) -> Array:
        own = self._gathered
        count = len(own.motion) * len(own.complete)
        values = np.fromfile(own.maps, np.float32, count, offset=4 * count * index)
        return values.reshape(len(own.motion), -1)[self._rows][:, own.complete]


class _Inputs(StepInputs):
    cohort = traits.Instance(Cohort, mandatory=True, nohash=True)
    networks = traits.Instance(Networks, mandatory=True, nohash=True)
    question = traits.Instance(Question, mandatory=True, nohash=True)
    gathered = File(exists=True, mandatory=True)
    options = traits.Dict(mandatory=True)


class CompareGroups(Step):
    input_spec = _Inputs
    _always_run = True

    def work(self) -> dict[str, Any]:
        gathered: Gathered = load_pickle(self.inputs.gathered)
        design = design_of(self.inputs.question, gathered.motion)
        options = Options(
            **self.inputs.options, n_jobs=self.inputs.num_threads, progress=self.report_progress
        )
        rows = [list(gathered.motion).index(subject) for subject in design.subjects]
        maps = self._test_maps(gathered, design, rows, options)
        others = [
            ValueTests(measure, pairs, values, permutation.of_values(design.model, values, options))
            for measure, (pairs, values) in self._measures(gathered, design, rows).items()
            if pairs
        ]
        table, values_of = tests_table([maps, *others], design.contrasts)
        findings = table.index[table["p_corrected"] <= ALPHA][:MAX_PLOTTED]
        sidecar = self._sidecar(design, options) | _motion_check(design, gathered, options)
        sidecar["NumberOfVoxels"] = int(gathered.complete.sum())
        sidecar["Warnings"] = [*design.warnings, *self.record.warnings, *sidecar["Warnings"]]
        sidecar["FindingValues"] = [values_of[row]().round(5).tolist() for row in findings]
        self._publish(maps, table, sidecar)
        gathered.maps.unlink()  # gathering always runs again, so nothing will miss it
        return {}

    def _test_maps(
        self, gathered: Gathered, design: Design, rows: list[int], options: Options
    ) -> MapTests:
        """Where a run lacks a voxel, its absence could pass for a difference."""
        mask, share = gathered.space.mask.copy(), gathered.complete.mean()
        mask[mask] = gathered.complete
        if mask.sum() < MIN_VOXELS:
            raise UnsuitableData("its runs have no voxels in common. Leave out the ill-placed ones")
        if share < LEAST_COMPLETE:
            self.record.warnings.append(
                f"Maps are compared in the {share:.0%} of the group's mask that every run covers."
            )
        stored: Any = _StoredMaps(gathered, rows)
        outcome = permutation.of_maps(design.model, stored, mask, options)
        return MapTests(self.inputs.networks.names, stored, outcome, gathered.space.grid, mask)

    def _measures(
        self, gathered: Gathered, design: Design, rows: list[int]
    ) -> dict[str, tuple[list[tuple[str, str | None]], Array]]:
        """By measure: the one or two components of each column, and (subjects, columns)."""
        names, group = self.inputs.networks.names, Result(self.inputs.cohort.target)
        single: list[tuple[str, str | None]] = [(name, None) for name in names]
        first, second = np.triu_indices(len(names), 1)
        links = [(names[a], names[b]) for a, b in zip(first, second, strict=True)]
        measures = {
            "amplitude": (single, gathered.amplitudes[rows]),
            "connectivity": (links, gathered.connectivity[:, first, second][rows]),
        }
        if group.has("presence"):
            presence = group.table("presence").set_index("participant_id")
            measures["presence"] = (single, presence.loc[design.subjects, names].to_numpy(float))
        return measures

    def _sidecar(self, design: Design, options: Options) -> dict[str, Any]:
        question = self.inputs.question
        values = [group_name(v) for v in design.values] if design.groups else design.values
        return {
            "FormatVersion": FORMAT_VERSION,
            "Maps": self.inputs.networks.identity,
            "Column": question.column,
            "Covariates": list(question.covariates),
            "Contrasts": design.contrasts,
            "Groups": [group_name(group) for group in design.groups],
            "Subjects": dict(zip(design.subjects, values, strict=True)),
            "DegreesOfFreedom": design.model.degrees_of_freedom,
            "Settings": dict(self.inputs.options),
            "ClusterT": permutation.cluster_cut(design.model),
            "SoftwareVersions": versions(),
        }

    def _publish(self, maps: MapTests, table: pd.DataFrame, sidecar: dict[str, Any]) -> None:
        group = self.inputs.cohort.target
        target = ContrastFiles.of(group, self.inputs.question.column)
        files.remove(target["sidecar"])
        write_maps(target["t_maps"], maps.grid, maps.mask, maps.t_maps)
        write_volumes(target["p_maps"], maps.grid, maps.p_volumes(), len(maps.names))
        write_table(target["tests"], table)
        files.write_json(target["sidecar"], sidecar | columns.describe(table, columns.TEST_COLUMNS))


def _motion_check(design: Design, gathered: Gathered, options: Options) -> dict[str, Any]:
    """Head motion changes every measure here, so it is tested like one."""
    motion = [gathered.motion[subject] for subject in design.subjects]
    if None in motion:
        return {"Motion": None, "Warnings": []}
    outcome = permutation.of_values(design.without_covariates, np.array(motion)[:, None], options)
    best = int(outcome.statistic.argmax())
    effect, p = float(outcome.effect[best, 0]), float(outcome.p[best, 0])
    advice = "Add framewise_displacement to --covariates."
    if not design.model.standardised(np.array(motion)[:, None]).any():
        advice = "The covariates allow for its linear effect only."
    warning = (
        f"Head motion differs too ({design.contrasts[best]}: {effect:+.2g} mm a volume, "
        f"p = {p:.2g}), and may explain the findings. {advice}"
    )
    return {"Motion": {"Effect": effect, "P": p}, "Warnings": [warning] * (p <= ALPHA)}
