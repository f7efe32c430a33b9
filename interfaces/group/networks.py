"""Gathering a cohort's dual regressions: each subject's mean over runs, and the group's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.networks.dual import fisher
from fmrilica.formats import columns, files
from fmrilica.formats.atlases import MapFile
from fmrilica.formats.clusters import cluster_table, template_cut
from fmrilica.formats.cohorts import Cohort, listed
from fmrilica.formats.common_space import CommonSpace
from fmrilica.formats.derivatives import Result, by_subject, mean_motion
from fmrilica.formats.images import write_maps, write_volume
from fmrilica.formats.networks import Networks, read_matrix, write_matrix
from fmrilica.formats.outputs import FORMAT_VERSION, TEMPLATE, GroupFiles
from fmrilica.formats.tables import write_table
from fmrilica.interfaces.base import Step, StepInputs, StepOutputs
from fmrilica.interfaces.group.publish import remove_outdated
from fmrilica.interfaces.participant.publish import versions


@dataclass(frozen=True)
class Gathered:
    """A row a subject. ``maps`` names an array (components, subjects, voxels) on disk, of which
    the voxels ``complete`` are in every run. ``connectivity`` is Fisher's z."""

    space: CommonSpace
    motion: dict[str, float | None]
    amplitudes: Array
    connectivity: Array
    maps: Path
    complete: Array


class _Inputs(StepInputs):
    cohort = traits.Instance(Cohort, mandatory=True, nohash=True, desc="of dual regressions")
    networks = traits.Instance(Networks, mandatory=True, nohash=True)
    keep_maps = traits.Bool(desc="whether a comparison will need every subject's")


class _Outputs(StepOutputs):
    gathered = File(exists=True)


class GatherNetworks(Step):
    input_spec = _Inputs
    output_spec = _Outputs
    _always_run = True

    def work(self) -> dict[str, Any]:
        cohort, networks = self.inputs.cohort, self.inputs.networks
        target, names = cohort.target, networks.names
        results = [Result(run) for run in cohort.runs]
        subjects, space = by_subject(results), self._space(results)
        files.remove(target["networks"])
        remove_outdated(target, networks.identity)
        if target.method == TEMPLATE:
            _write_template(target, networks, space, results)
        path, complete = self._write_mean_maps(target, subjects, space)
        z = {key: _mean_z(subjects, key) for key in ("relmat", "partial")}
        for key, own in z.items():
            mean = np.where(np.eye(len(names)), 1, np.tanh(own.mean(axis=0)))
            write_matrix(target[key], mean, names)
        table = _subject_table(subjects)
        write_table(target["amplitudes"], table)
        files.write_json(target["networks"], self._sidecar(results, len(subjects)))
        amplitudes = table["amplitude"].to_numpy().reshape(len(subjects), -1)
        gathered = Gathered(space, mean_motion(results), amplitudes, z["relmat"], path, complete)
        return {"gathered": self.save_pickle("gathered", gathered)}

    def _space(self, results: list[Result]) -> CommonSpace:
        cohort = self.inputs.cohort
        registered = cohort.alignment == "registration"
        if cohort.target.method == TEMPLATE:
            return CommonSpace.of(results, registered)
        image = Result(cohort.target).image("components")
        return CommonSpace(image.grid, image.support(), registered)

    def _write_mean_maps(
        self, target: GroupFiles, subjects: dict[str, list[Result]], space: CommonSpace
    ) -> tuple[Path, Array]:
        path, shape = self.folder / "maps.f4", (len(self.inputs.networks.rows), space.mask.sum())
        total, seen = np.zeros(shape), np.zeros(shape[1], int)
        with path.open("wb") as file:
            for row, results in enumerate(subjects.values()):
                maps = [space.maps(result) for result in results]
                covered = np.all([own.any(axis=0) for own in maps], axis=0)
                mean = np.mean(maps, axis=0, dtype=np.float32) * covered
                total, seen = total + mean, seen + covered
                for index, values in enumerate(mean if self.inputs.keep_maps else []):
                    file.seek(values.nbytes * (index * len(subjects) + row))
                    file.write(values.tobytes())
                self.report_progress(row + 1, len(subjects))
        write_maps(target["mean_maps"], space.grid, space.mask, total / np.maximum(seen, 1))
        return path, seen == len(subjects)

    def _sidecar(self, results: list[Result], n_subjects: int) -> dict[str, Any]:
        cohort, networks = self.inputs.cohort, self.inputs.networks
        preparations = [result.sidecar["Settings"] | {"dummy_scans": None} for result in results]
        return {
            "FormatVersion": FORMAT_VERSION,
            "Method": cohort.target.method,
            "Maps": networks.identity,
            "MapsFile": networks.path.name,
            "NamedBy": networks.named_by,
            "Alignment": cohort.alignment,
            "SidesKnown": all(result.sides_known for result in results),
            "Test": "none",
            "NumberOfComponents": len(networks.rows),
            "NumberOfSubjects": n_subjects,
            "NumberOfRuns": len(results),
            "NumberOfDenoisedRuns": sum(result.sidecar["Denoised"] for result in results),
            "Preparation": preparations[0]
            if all(p == preparations[0] for p in preparations)
            else None,
            "Runs": [result.name for result in results],
            "Warnings": [*cohort.warnings, *_run_warnings(results)],
            "SoftwareVersions": versions(),
        }


def _mean_z(subjects: dict[str, list[Result]], key: str) -> Array:
    each = ([fisher(read_matrix(result, key)) for result in own] for own in subjects.values())
    return np.array([np.mean(own, axis=0) for own in each])


def _subject_table(subjects: dict[str, list[Result]]) -> pd.DataFrame:
    """A row a subject and component."""
    runs = pd.concat(
        result.table("metrics").assign(participant_id=subject)
        for subject, results in subjects.items()
        for result in results
    ).rename(columns={"component": "group_component"})
    cells = runs.groupby(["participant_id", "group_component"], sort=False)
    return cells[["amplitude", "map_r"]].mean().assign(n_runs=cells.size()).reset_index()


def _run_warnings(results: list[Result]) -> list[str]:
    runs: dict[str, list[str]] = {}
    for result in results:
        for warning in result.sidecar["Warnings"]:
            runs.setdefault(warning, []).append(result.participant)
    warnings = [f"{listed(names)}: {warning}" for warning, names in runs.items()]
    as_given = [result.name for result in results if not result.sidecar["Denoised"]]
    if 0 < len(as_given) < len(results):
        warnings.append(
            f"Some runs were denoised, but not {listed(as_given)}. That can hide or mimic "
            "differences. Run the participant level with --denoise for all."
        )
    return warnings


def _write_template(
    target: GroupFiles, networks: Networks, space: CommonSpace, results: list[Result]
) -> None:
    """What matching would have written, for maps that were given."""
    maps = MapFile(networks.path).on(space.mask, space.grid.affine)
    write_maps(target["components"], space.grid, space.mask, maps)
    write_volume(target["underlay"], space.grid, space.underlay(results))
    metrics = pd.DataFrame(networks.rows).rename(columns={"component": "group_component"})
    write_table(target["metrics"], metrics)
    files.write_json(target["columns"], columns.describe(metrics, columns.GROUP_COLUMNS))
    cut = (np.where(np.abs(row) > template_cut(row), row, 0) for row in maps)
    write_table(target["clusters"], cluster_table(networks.names, cut, space.grid, space.mask))
