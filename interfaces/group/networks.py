"""This module averages a cohort's dual regressions within each subject, and then over subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array, grouped_by
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.networks.dual import fisher
from fmrilica.algorithms.networks.units import NOISE
from fmrilica.formats.derivatives import columns
from fmrilica.formats.derivatives.clusters import cluster_table, template_cut
from fmrilica.formats.derivatives.cohorts import Comparison
from fmrilica.formats.derivatives.common_space import CommonSpace, common_space, common_space_on
from fmrilica.formats.derivatives.networks import Networks, write_matrix
from fmrilica.formats.derivatives.outputs import TEMPLATE, GroupFiles
from fmrilica.formats.derivatives.provenance import made_from, publishing, regressed_data
from fmrilica.formats.derivatives.results import GroupResult, RunResult
from fmrilica.formats.derivatives.sidecars import GroupSidecar, MadeFrom
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import listed
from fmrilica.formats.io.maps import write_frame, write_maps
from fmrilica.formats.io.surfaces import write_meshes
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import Step, StepOutputs
from fmrilica.interfaces.group.publish import CohortInputs, remove_outdated
from fmrilica.interfaces.group.stored_maps import StoredMaps

_MATRICES = ("relmat", "partial")
_NOT_SEPARATED = (
    "The group maps were not separated before dual regression, so the connectivity between "
    "neighbouring networks is underestimated, and may have the wrong sign."
)
_UNITS_OF_NOISE = (
    "Amplitudes and maps are in units of each run's noise, so a difference in noise level or in "
    "run length can look like an effect."
)


@dataclass(frozen=True)
class SubjectMeasures:
    """This holds the measures that a comparison tests.

    ``amplitudes`` and each array in ``fisher_z`` have one row per run. ``maps`` is None unless the
    maps will be compared.
    """

    space: CommonSpace
    amplitudes: Array
    fisher_z: dict[str, Array]
    maps: StoredMaps | None
    made_from: MadeFrom


class NetworksInputs(CohortInputs):
    """The runs of the ``cohort`` are dual regressions on the ``networks``."""

    networks = traits.Instance(Networks, mandatory=True, nohash=True)
    comparison = traits.Instance(Comparison, nohash=True)


class _Outputs(StepOutputs):
    measures = File(exists=True)


class GatherNetworks(Step):
    """This node publishes a cohort's mean maps, connectivity and amplitudes.

    It also saves the ``SubjectMeasures`` for a comparison.
    """

    input_spec = NetworksInputs
    output_spec = _Outputs
    _always_run = True

    def work(self) -> dict[str, Any]:
        cohort, networks = self.inputs.cohort, self.inputs.networks
        results = [RunResult(run) for run in cohort.runs]
        rows_by_subject = grouped_by(range(len(results)), lambda row: results[row].participant)
        subjects = list(rows_by_subject.values())
        space = self._space(results)
        inputs = networks.inputs | made_from(cohort.runs, "regression") | cohort.made_from
        inputs["data"] = {result.name: regressed_data(result) for result in results}
        effect = self.inputs.comparison.effect if self.inputs.comparison else None
        self.record.warnings += remove_outdated(cohort.target, effect, **networks.inputs)
        if networks.alignment and not networks.separated:
            self.record.warnings.append(_NOT_SEPARATED)
        tables = [run.table("metrics").assign(participant_id=run.participant) for run in results]
        metrics = pd.concat(tables)
        fisher_z = {key: fisher(np.array([r.matrix(key) for r in results])) for key in _MATRICES}
        target = cohort.target.summary
        with publishing(target, self._sidecar(results, len(subjects)), inputs):
            if target.method == TEMPLATE:
                _write_template(cohort.target, networks, space, results)
            stored = self._write_mean_maps(results, subjects, space)
            for key, by_run in fisher_z.items():
                mean = np.tanh(np.mean([by_run[rows].mean(axis=0) for rows in subjects], axis=0))
                write_matrix(target[key], np.where(np.eye(len(mean)), 1, mean), networks.names)
            write_table(target["amplitudes"], _subject_table(metrics))
        amplitudes = metrics["amplitude"].to_numpy().reshape(len(results), -1)
        measures = SubjectMeasures(space, amplitudes, fisher_z, stored, inputs)
        return {"measures": self.save_pickle("measures", measures)}

    def _space(self, results: list[RunResult]) -> CommonSpace:
        cohort = self.inputs.cohort
        registered = cohort.alignment == "registration"
        if cohort.target.method == TEMPLATE:
            return common_space(results, registered)
        return common_space_on(GroupResult(cohort.target).image("components").support(), registered)

    def _write_mean_maps(
        self, results: list[RunResult], subjects: list[list[int]], space: CommonSpace
    ) -> StoredMaps | None:
        """Write the group's mean maps, and return the stored maps if a comparison needs them.

        Both are done in one pass, so that each run's maps are read only once. ``subjects`` holds
        each subject's indices into ``results``.
        """
        shape = (len(self.inputs.networks.rows), space.domain.n_points)
        total, n_covering = np.zeros(shape), np.zeros(shape[1], int)
        comparison, observations, stored = self.inputs.comparison, {}, None
        if comparison and "map" in comparison.measures:
            observations = {r[0]: (n, r) for n, r in enumerate(comparison.design.observations)}
            stored = StoredMaps(self.folder / "maps.f4", shape[0], len(observations), shape[1])
        for done, rows in enumerate(subjects, 1):
            maps = {row: space.maps(results[row]) for row in rows}
            mean = _mean_where_all_cover(list(maps.values()))
            total, n_covering = total + mean, n_covering + mean.any(axis=0)
            for number, averaged in (observations[row] for row in rows if row in observations):
                assert stored is not None
                stored.store(number, _mean_where_all_cover([maps[row] for row in averaged]))
            self.report_progress(done, len(subjects))
        path = self.inputs.cohort.target["mean_maps"]
        write_maps(
            path, space.domain, total / np.maximum(n_covering, 1), self.inputs.networks.names
        )
        return stored

    def _sidecar(self, results: list[RunResult], n_subjects: int) -> GroupSidecar:
        cohort, networks = self.inputs.cohort, self.inputs.networks
        first, *others = (result.sidecar["Settings"] | {"dummy_scans": None} for result in results)
        run_notes = [text for result in results for text in result.sidecar["Notes"]]
        return {
            "Method": cohort.target.method,
            "Maps": networks.identity,
            "MapsFile": networks.path.name,
            "Separated": networks.separated,
            "Units": results[0].sidecar["Units"],
            "NamedBy": networks.named_by,
            "Alignment": cohort.alignment,
            "SidesKnown": all(result.sides_known for result in results),
            "Test": "none",
            "NumberOfComponents": len(networks.rows),
            "NumberOfSubjects": n_subjects,
            "NumberOfRuns": len(results),
            "NumberOfDenoisedRuns": sum(result.sidecar["Denoised"] for result in results),
            "Preparation": first if all(other == first for other in others) else None,
            "Runs": [result.name for result in results],
            "Warnings": [*cohort.warnings, *self.record.warnings, *_run_warnings(results)],
            "Selection": cohort.selection,
            "Notes": list(dict.fromkeys([*cohort.notes, *networks.notes, *run_notes])),
        }


def _mean_where_all_cover(maps: list[Array]) -> Array:
    """Return the mean of the runs' maps, with 0 in the voxels that some run does not cover."""
    covered = np.all([run.any(axis=0) for run in maps], axis=0)
    return np.mean(maps, axis=0, dtype=np.float32) * covered


def _subject_table(metrics: pd.DataFrame) -> pd.DataFrame:
    """Average the runs' metrics into one row per subject and component."""
    runs = metrics.rename(columns={"component": "group_component"})
    cells = runs.groupby(["participant_id", "group_component"], sort=False)
    return cells[["amplitude", "map_r"]].mean().assign(n_runs=cells.size()).reset_index()


def _run_warnings(results: list[RunResult]) -> list[str]:
    """Return the warnings of the runs, and warnings about mixed denoising and noise units."""
    runs: dict[str, list[str]] = {}
    for result in results:
        for warning in result.sidecar["Warnings"]:
            runs.setdefault(warning, []).append(result.participant)
    warnings = [f"{listed(names)}: {warning}" for warning, names in runs.items()]
    not_denoised = [result.name for result in results if not result.sidecar["Denoised"]]
    if 0 < len(not_denoised) < len(results):
        warnings.append(
            f"Some runs were denoised, but not {listed(not_denoised)}. This can hide real "
            "differences or create false ones. Run the participant level with --denoise for all "
            "runs."
        )
    if results[0].sidecar["Units"] == NOISE:
        warnings.append(_UNITS_OF_NOISE)
    return warnings


def _write_template(
    target: GroupFiles, networks: Networks, space: CommonSpace, results: list[RunResult]
) -> None:
    """Write, for the maps of --networks, the files that matching writes for group maps."""
    maps = networks.file.on(space.domain)
    path = write_maps(target["components"], space.domain, maps, networks.names)
    write_frame(target["underlay"], space.domain.grid, space.underlay(results), "mean")
    if isinstance(space.domain, SurfaceDomain):
        write_meshes(path, space.domain.meshes)
    metrics = pd.DataFrame(networks.rows).rename(columns={"component": "group_component"})
    write_table(target["metrics"], metrics)
    files.write_json(target["columns"], columns.describe(metrics, columns.GROUP_COLUMNS))
    thresholded = (np.where(np.abs(row) > template_cut(row), row, 0) for row in maps)
    write_table(target["clusters"], cluster_table(networks.names, thresholded, space.domain))
