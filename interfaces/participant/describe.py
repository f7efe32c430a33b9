"""From a decomposition to its derivative files: maps, time courses, metrics and thresholds."""

from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.bootstrap.bootica import QUANTILES, spatial_variability
from fmrilica.algorithms.decomposition import Decomposition, Variability
from fmrilica.algorithms.measures import artefacts, task, thresholds
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.settings import THRESHOLD_RULES
from fmrilica.formats import columns, files
from fmrilica.formats.confounds import read_motion
from fmrilica.formats.events import read_events
from fmrilica.formats.images import Image, write_maps
from fmrilica.formats.melodic import write_melodic
from fmrilica.formats.outputs import component_names
from fmrilica.formats.tables import write_table
from fmrilica.interfaces.base import Step, StepInputs, load_pickle
from fmrilica.interfaces.participant.prepare import Prepared
from fmrilica.reports import pictures


class _Inputs(StepInputs):
    prepared = File(exists=True, mandatory=True)
    decomposition = File(exists=True, mandatory=True)
    mean = File(exists=True, mandatory=True)
    events = File(exists=True)
    confounds = File(exists=True)
    method = traits.Enum(*METHODS, mandatory=True)
    threshold = traits.Enum("auto", *THRESHOLD_RULES, mandatory=True)
    threshold_value = traits.Union(None, traits.Float(), usedefault=True)
    export_melodic = traits.Bool()


class Describe(Step):
    input_spec = _Inputs

    def work(self) -> dict[str, Any]:
        self._prepared = prepared = Prepared.load(self.inputs.prepared)
        result: Decomposition = load_pickle(self.inputs.decomposition)
        names = component_names(self.inputs.method, len(result.maps))
        mixing = self._by_volume(result.mixing, names)
        write_table(self.stage("mixing"), mixing)
        self._write_maps("components", result.maps)
        metrics = pd.DataFrame(
            {"component": names, "variance_explained": result.metrics["variance_explained"]}
            | self._task_metrics(result.mixing)
            | self._method_metrics(result)
            | self._threshold(result)
            | self._artefact_metrics(result)
        )
        write_table(self.stage("metrics"), metrics)
        files.write_json(self.stage("columns"), columns.describe(metrics, columns.RUN_COLUMNS))
        if result.variability is not None:
            self._write_variability(result.variability, names)
        if self.inputs.export_melodic:
            mean = Image(self.inputs.mean).volume()
            write_melodic(
                self.stage("melodic"), prepared.grid, prepared.mask, mean, result.maps, mixing
            )
        return {}

    def _by_volume(self, series: Array, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(np.pad(series, ((self._prepared.n_dummy, 0), (0, 0))), columns=names)

    def _write_maps(self, key: str, maps: Array) -> None:
        write_maps(self.stage(key), self._prepared.grid, self._prepared.mask, maps)

    def _task_metrics(self, mixing: Array) -> dict[str, Any]:
        correlations = self._correlate_with_conditions(mixing)
        if not correlations:
            return {"task_r": np.nan, "task_condition": None}
        strength = np.abs(list(correlations.values()))
        return {
            "task_r": strength.max(axis=0),
            "task_condition": np.array(list(correlations), object)[strength.argmax(axis=0)],
        } | {columns.TASK_PREFIX + name: r for name, r in correlations.items()}

    def _correlate_with_conditions(self, mixing: Array) -> dict[str, Array]:
        conditions = self.record.facts["Conditions"] = {}
        if not self.inputs.events:
            return {}
        prepared, correlations = self._prepared, {}
        events = read_events(self.inputs.events, prepared.times[-1])
        self.record.warnings += events.warnings
        for name, rows in events.conditions.items():
            response = task.modelled_response(np.array(rows), prepared.times[prepared.n_dummy :])
            r = task.filtered_correlation(mixing, response[:, None], prepared.drift)[:, 0]
            if np.isnan(r).any():
                self.record.warnings.append(f"'{name}' evokes no change in the volumes analysed.")
                continue
            filtered = response - prepared.drift @ (prepared.drift.T @ response)
            conditions[name] = {"Events": rows, "Response": filtered.round(4).tolist()}
            correlations[name] = r
        return correlations

    def _method_metrics(self, result: Decomposition) -> dict[str, Array]:
        metrics = dict(result.metrics)
        if "seed_voxel" in metrics:
            seeds = np.argwhere(self._prepared.mask)[metrics.pop("seed_voxel")]
            metrics |= dict(zip(("seed_i", "seed_j", "seed_k"), seeds.T, strict=True))
        return metrics

    def _threshold(self, result: Decomposition) -> dict[str, Array]:
        rule, value = self.inputs.threshold, self.inputs.threshold_value
        rule = METHODS[self.inputs.method].threshold if rule == "auto" else rule
        value = THRESHOLD_RULES[rule][0] if value is None else value
        self.record.facts["Threshold"] = {"Rule": rule, "Value": value}
        active, cuts = thresholds.threshold(result, self._prepared.run.data, rule, value)
        self._write_maps("thresholded", np.where(active, result.maps, 0))
        return {"threshold_positive": cuts[:, 1], "threshold_negative": cuts[:, 0]}

    def _artefact_metrics(self, result: Decomposition) -> dict[str, Any]:
        prepared = self._prepared
        motion = read_motion(self.inputs.confounds, len(prepared.times))
        edge, rim_share = artefacts.edge_fraction(result.maps, prepared.mask)
        motion_r = np.full(len(edge), np.nan)
        if motion is not None:
            motion_r = artefacts.motion_correlation(
                result.mixing, motion[prepared.n_dummy :], prepared.drift
            )
        pairs = zip(motion_r, edge, strict=True)
        why = [artefacts.reasons(*pair, rim_share, len(result.mixing)) for pair in pairs]
        return {"motion_r": motion_r, "edge_fraction": edge, "artefact": why}

    def _write_variability(self, variability: Variability, names: list[str]) -> None:
        std = spatial_variability(self._prepared.run, variability, self.inputs.num_threads)
        self._write_maps("variability", std)
        labels = [f"{name}_q{100 * q:02.0f}" for name in names for q in QUANTILES]
        series = variability.quantiles.reshape(len(labels), -1).T
        write_table(self.stage("quantiles"), self._by_volume(series, labels))
        pictures.similarity_matrix(variability.similarity).save(self.stage("similarity"))
        self.record.facts["NumberOfEstimates"] = len(variability.similarity)
