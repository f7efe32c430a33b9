"""This module turns a decomposition into files: maps, time courses, metrics and labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.bootstrap.variability import QUANTILES, spatial_variability
from fmrilica.algorithms.decomposition import Decomposition, Variability
from fmrilica.algorithms.domains.surface import AnyDomain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.measures import artefacts, thresholds
from fmrilica.algorithms.settings import THRESHOLD_RULES
from fmrilica.formats.derivatives.clusters import cluster_table
from fmrilica.formats.derivatives.labelling import labels
from fmrilica.formats.derivatives.outputs import component_names
from fmrilica.formats.external.melodic import write_melodic
from fmrilica.formats.io import compact
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import RunStep, load_pickle
from fmrilica.interfaces.naming import with_network_names
from fmrilica.interfaces.participant.decompose import MethodInputs
from fmrilica.interfaces.participant.labelling import Labeller
from fmrilica.interfaces.participant.task import read_task
from fmrilica.interfaces.preparation.prepare import Prepared
from fmrilica.interfaces.preparation.regions import RunAnatomy
from fmrilica.interfaces.setting_traits import setting_trait
from fmrilica.reports.drawing import pictures

VARIABILITY_STEPS = 16  # a standard deviation from 100 estimates has an error of 1/14


class _Inputs(MethodInputs):
    decomposition = File(exists=True, mandatory=True)
    atlas = File(exists=True)
    mean = File(exists=True, mandatory=True)
    events = File(exists=True)
    threshold = traits.Enum(*THRESHOLD_RULES, mandatory=True)
    threshold_value = traits.Union(None, traits.Float(), usedefault=True)
    map_precision = setting_trait("map_precision", default="full")
    export_melodic = traits.Bool()


class Describe(RunStep):
    """This node thresholds, measures, labels and names the components, and stages their files."""

    input_spec = _Inputs

    def work(self) -> None:
        self._prepared = prepared = Prepared.load(self.inputs.prepared)
        exact: Decomposition = load_pickle(self.inputs.decomposition)
        result = self._round_maps(exact)
        self._anatomy: RunAnatomy = load_pickle(self.inputs.regions)
        self._names = names = component_names(self.inputs.method, len(result.maps))
        mixing = prepared.by_volume(result.mixing, names)
        write_table(self.stage("mixing"), mixing)
        self._write_z_maps("components", result.maps)
        task = read_task(self.inputs.events, prepared)
        metrics = pd.DataFrame(
            {"component": names, "variance_explained": result.metrics["variance_explained"]}
            | task.metrics(result.mixing, names)
            | self._method_metrics(result, names)
            | self._threshold(result, names)
            | self._labels(result)
        )
        metrics = with_network_names(
            metrics, result.maps, self._anatomy.place, self.inputs.atlas, self.record
        )
        self.record.facts["Conditions"] = task.facts()
        self.record.warnings += task.warnings
        write_table(self.stage("metrics"), metrics)
        if result.variability is not None:
            self._write_variability(result.variability, names)
        if exact.endmember_levels is not None:
            endmembers, abundances = exact.in_endmember_units()
            write_table(self.stage("endmembers"), self._prepared.by_volume(endmembers.T, names))
            self._write_compact("abundances", abundances)
        if self.inputs.export_melodic:
            self._export_melodic(result, mixing)

    def _export_melodic(self, result: Decomposition, mixing: pd.DataFrame) -> None:
        if not isinstance(domain := self._prepared.domain, VolumeDomain):
            self.record.warnings.append(
                "No MELODIC folder was written, because that format cannot store surface data."
            )
            return
        mean, path = Image(self.inputs.mean).volume(), self.stage("melodic")
        write_melodic(path, domain, mean, result.maps, mixing, self.inputs.tr)

    def _round_maps(self, result: Decomposition) -> Decomposition:
        """Round the maps as the file stores them, so that thresholds, peaks and labels fit it."""
        self._step = compact.step_for(result.maps, self.inputs.map_precision)
        return replace(result, maps=compact.rounded(result.maps, self._step))

    def _write_z_maps(self, key: str, maps: Array) -> None:
        """Stage the z maps, or their thresholded version, with the step of ``_round_maps``."""
        domain, precision = self._prepared.domain, self.inputs.map_precision
        compact.write_rounded(self.stage(key), domain, maps, self._names, precision, self._step)

    def _write_compact(self, key: str, maps: Array, n_steps: int = compact.STEPS) -> None:
        """Stage maps that are not z maps, with a rounding step of their own."""
        domain, precision = self._prepared.domain, self.inputs.map_precision
        compact.write_compact(self.stage(key), domain, maps, self._names, precision, n_steps)

    def _method_metrics(self, result: Decomposition, names: list[str]) -> dict[str, Array]:
        """Return the method's own metrics, with indices turned into voxel positions and names."""
        metrics = dict(result.metrics)
        if "seed_voxel" in metrics:
            metrics |= _seed_columns(self._prepared.domain, metrics.pop("seed_voxel"))
        if "linked_to" in metrics:
            metrics["linked_to"] = np.array([*names, None])[metrics["linked_to"]]
        return metrics

    def _threshold(self, result: Decomposition, names: list[str]) -> dict[str, Array]:
        """Stage the thresholded maps and their clusters, and return the thresholds as columns."""
        rule, value = self.inputs.threshold, self.inputs.threshold_value
        value = THRESHOLD_RULES[rule][0] if value is None else value
        self.record.facts["Threshold"] = {"Rule": rule, "Value": value}
        data, domain = self._prepared.run.data, self._prepared.domain
        active, cuts = thresholds.threshold(result, data, rule, value, domain.n_outside)
        kept = np.where(active, result.maps, 0)
        self._write_z_maps("thresholded", kept)
        clusters = cluster_table(names, kept, domain, self._anatomy.place.registered)
        write_table(self.stage("clusters"), clusters)
        return {"threshold_positive": cuts[:, 1], "threshold_negative": cuts[:, 0]}

    def _labels(self, result: Decomposition) -> dict[str, Any]:
        """Return the columns that label each component as signal or noise."""
        prepared, inputs = self._prepared, self.inputs
        labeller = Labeller(prepared, self._anatomy, inputs.confounds, inputs.tr or None)
        motion_r = np.full(len(result.maps), np.nan)
        if labeller.motion is not None:
            motion_r = artefacts.motion_correlation(result.mixing, labeller.motion, prepared.drift)
        judged = labeller.judged_maps(result.maps, result.mixing)
        edge, verdicts = labeller.edge_fraction(judged), labeller.verdicts(judged, result.mixing)
        return {"motion_r": motion_r, "edge_fraction": edge} | labels.label_columns(verdicts)

    def _write_variability(self, variability: Variability, names: list[str]) -> None:
        """Stage the files that show how much the components vary between bootstrap resamples."""
        std = spatial_variability(self._prepared.run, variability, self.inputs.num_threads)
        self._write_compact("variability", std, VARIABILITY_STEPS)
        headings = [f"{name}_q{100 * q:02.0f}" for name in names for q in QUANTILES]
        series = variability.quantiles.reshape(len(headings), -1).T
        write_table(self.stage("quantiles"), self._prepared.by_volume(series, headings))
        pictures.similarity_matrix(variability.courses).save(self.stage("similarity"))
        self.record.facts["NumberOfEstimates"] = len(variability.courses)


def _seed_columns(domain: AnyDomain, points: Array) -> dict[str, Array]:
    """Return the columns that say where in the input each endmember began."""
    if isinstance(domain, VolumeDomain):
        return dict(zip(("seed_i", "seed_j", "seed_k"), domain.indices[points].T, strict=True))
    return {"seed_grayordinate": domain.storage_index[points]}
