"""This module tests the effect of a group, score, session or task on a cohort's networks."""

from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array, UnsuitableData
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.inference import permutation
from fmrilica.algorithms.inference.design import Design
from fmrilica.algorithms.inference.findings import MapTests, Pair, ValueTests, tests_table
from fmrilica.algorithms.inference.requirements import ALPHA
from fmrilica.algorithms.inference.variables import SESSION, SUBJECT, TASK
from fmrilica.formats.bids.runs import MIN_VOXELS
from fmrilica.formats.derivatives import columns
from fmrilica.formats.derivatives.clusters import surface_places
from fmrilica.formats.derivatives.cohorts import Comparison
from fmrilica.formats.derivatives.provenance import publishing
from fmrilica.formats.derivatives.results import GroupResult, RunResult
from fmrilica.formats.derivatives.sidecars import ComparisonSidecar
from fmrilica.formats.io.maps import write_maps
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import Step, load_pickle
from fmrilica.interfaces.group import checks
from fmrilica.interfaces.group.networks import NetworksInputs, SubjectMeasures

MAX_PLOTTED = 24  # the sidecar keeps the subjects' values for this many findings
MIN_COMPLETE = 0.7  # warn if the voxels common to all runs are less than this fraction of the mask
_MATRIX_KEYS = {"connectivity": "relmat", "partial": "partial"}
_PRESENCE_CAUTION = (
    "Presence says whether the ICA of a single run found a component. A network that is strongly "
    "correlated with another network is often not found, so a difference in presence may reflect a "
    "difference in connectivity."
)


class _Inputs(NetworksInputs):
    comparison = traits.Instance(Comparison, mandatory=True, nohash=True)
    primary_method = traits.Str(mandatory=True, desc="the method whose results count as findings")
    measures = File(exists=True, mandatory=True)
    options = traits.Dict(mandatory=True)


class CompareGroups(Step):
    """This node runs the permutation tests of one comparison, and publishes the results."""

    input_spec = _Inputs
    _always_run = True

    def work(self) -> None:
        self._measures: SubjectMeasures = load_pickle(self.inputs.measures)
        self._design: Design = self.inputs.comparison.design
        self._regressions = [RunResult(run) for run in self.inputs.cohort.runs]
        self._options = self.options(**self.inputs.options)
        maps = self._test_maps()
        tests = list(filter(None, [maps, *map(self._test_values, self._options.measures)]))
        if not tests:
            raise UnsuitableData(
                "none of the measures in --measures can be tested on these networks. Add amplitude "
                "to --measures"
            )
        table, values = tests_table(tests, self._design.contrasts, MAX_PLOTTED)
        meanings = columns.TEST_COLUMNS
        if maps and isinstance(maps.domain, SurfaceDomain):
            table = _with_surface_places(table, maps.domain)
            meanings = meanings | columns.SURFACE_TEST_COLUMNS
        table = table.reindex(columns=list(meanings))
        properties = checks.scan_properties(self.inputs.comparison)
        sidecar = self._describe_design() | self._describe_test(maps)
        sidecar |= self._run_checks(table, properties)
        sidecar["FindingValues"] = [[float(f"{value:.5g}") for value in row] for row in values]
        observations = _observation_table(self.inputs.comparison, properties)
        target = self.inputs.cohort.target.comparison(self.inputs.comparison.effect)
        described = {**sidecar, **columns.describe(table, meanings)}
        with publishing(
            target, described, self._measures.made_from | self.inputs.comparison.made_from
        ):
            if maps:
                write_maps(target["t_maps"], self._covered, maps.t_maps, maps.names)
                write_maps(target["p_maps"], self._covered, maps.p_maps, maps.names, fill=1)
            write_table(target["observations"], observations)
            write_table(target["tests"], table)
        if self._measures.maps:  # GatherNetworks always runs, and writes this file again
            self._measures.maps.path.unlink()

    def _test_maps(self) -> MapTests | None:
        """Test the spatial maps, in the voxels that every run covers.

        A voxel that is missing in some runs could otherwise look like a difference.
        """
        stored: Any = self._measures.maps
        if stored is None:
            return None
        self._covered = domain = self._measures.space.domain.subset(stored.complete)
        if domain.n_points < MIN_VOXELS:
            raise UnsuitableData(
                "the runs have too few voxels in common to compare their maps. Leave out the runs "
                "that are badly aligned"
            )
        if (share := stored.complete.mean()) < MIN_COMPLETE:
            self.record.warnings.append(
                f"Spatial maps are compared only in the {share:.0%} of the group mask that every "
                "run covers."
            )
        model = self._design.model
        result = permutation.permutation_test_maps(model, stored, domain, self._options)
        return MapTests(self.inputs.networks.names, stored, result, domain)

    def _test_values(self, measure: str) -> ValueTests | None:
        """Test a measure other than the maps. Return None if it has no values to test."""
        pairs, values = self._values(measure)
        if not pairs:
            return None
        model = self._design.model
        result = permutation.permutation_test(model, values, self._options)
        return ValueTests(measure, pairs, values, model, result)

    def _values(self, measure: str) -> tuple[list[Pair], Array]:
        """Return each column's components, and the values with shape (observations, columns)."""
        names, group = self.inputs.networks.names, GroupResult(self.inputs.cohort.target)
        single: list[Pair] = [(name, None) for name in names]
        if measure in _MATRIX_KEYS:
            first, second = np.triu_indices(len(names), 1)
            links = self._measures.fisher_z[_MATRIX_KEYS[measure]][:, first, second]
            pairs: list[Pair] = [(names[a], names[b]) for a, b in zip(first, second, strict=True)]
            return pairs, self._design.averaged(links)
        if measure == "amplitude":
            return single, self._design.averaged(self._measures.amplitudes)
        if measure == "presence" and group.has("matches"):
            self.record.warnings.append(_PRESENCE_CAUTION)
            found = set(group.table("matches")[["source", "group_component"]].itertuples(False))
            by_run = [[(run.name, name) in found for name in names] for run in self._regressions]
            return single, np.ceil(self._design.averaged(np.array(by_run)))
        return [], np.empty(0)

    def _describe_design(self) -> ComparisonSidecar:
        design, comparison = self._design, self.inputs.comparison
        factors = [
            {"Name": v.name, "Groups": v.level_names, "Within": v.within, "Values": v.labels}
            for v in design.variables
        ]
        main = min(design.variables, key=lambda variable: variable.within)
        subjects: dict[str, Any] = {}
        for subject, label in zip(design.subjects, main.labels, strict=True):
            subjects[subject] = [*subjects.get(subject, []), label] if main.within else label
        return {
            "Maps": self.inputs.networks.identity,
            "Units": self._regressions[0].sidecar["Units"],
            "PrimaryMethod": self.inputs.primary_method,
            "Column": comparison.effect,
            "Covariates": [n for n in comparison.covariates if n not in design.unused_covariates],
            "Family": comparison.family,
            "VariableSources": comparison.sources,
            "Contrasts": design.contrasts,
            "Groups": main.level_names,
            "Subjects": subjects,
            "Factors": factors,
            "Observations": design.subjects,
        }

    def _describe_test(self, maps: MapTests | None) -> ComparisonSidecar:
        model = self._design.model
        return {
            "Settings": dict(self.inputs.options),
            "Resampling": [scheme.name for scheme in model.schemes],
            "DegreesOfFreedom": model.degrees_of_freedom,
            "EffectiveDegreesOfFreedom": model.effective_dof.round(2).tolist(),
            "ClusterP": permutation.CLUSTER_P,
            "ClusterT": float(permutation.critical_t(model).min()),
            "NumberOfVoxels": maps.domain.n_points if maps else None,
        }

    def _run_checks(self, table: pd.DataFrame, properties: pd.DataFrame) -> ComparisonSidecar:
        """Return the sidecar's entries on scan properties and noise labels, and all warnings."""
        scans, warnings = checks.check_scans(self._design, properties, self._options)
        findings = table[table["p_all_measures"] <= ALPHA]
        involved = {*findings["group_component"], *findings["other_component"]}
        space = self._measures.space
        maps = GroupResult(self.inputs.cohort.target).image("components").values_in(space.domain)
        networks = zip(self.inputs.networks.names, maps, strict=True)
        found = {name: values for name, values in networks if name in involved}
        return {
            "Motion": scans["framewise_displacement"],
            "ScanChecks": scans,
            "NoiseLabels": checks.noise_labels(self._design, self._regressions, found, space),
            "Warnings": [*self.inputs.comparison.warnings, *self.record.warnings, *warnings],
            "Selection": self.inputs.cohort.selection,
            "Notes": list(self.inputs.comparison.notes),
            "Coding": self.inputs.comparison.coding,
        }


def _with_surface_places(table: pd.DataFrame, domain: SurfaceDomain) -> pd.DataFrame:
    """Add the structure and vertex of each region's peak, and the area of a cortical region."""
    regions = table[table["measure"] == "map"]
    places = surface_places(domain, regions["peak"].to_numpy(int)).set_index(regions.index)
    areas = [
        domain.sizes[points[domain.vertices[points] >= 0]].sum() for points in regions["points"]
    ]
    return table.join(
        places.assign(area_mm2=np.where(places["vertex"].isna(), np.nan, areas).round(1))
    )


def _observation_table(comparison: Comparison, properties: pd.DataFrame) -> pd.DataFrame:
    """Return one row per observation: who it is, the tested variables and the scans' properties."""
    design = comparison.design
    keys = [SUBJECT, SESSION, TASK] if design.within else [SUBJECT]
    table = comparison.runs[keys].iloc[[rows[0] for rows in design.observations]]
    tested = {variable.name: variable.labels for variable in design.variables}
    return table.reset_index(drop=True).assign(**dict(properties.items()) | tested)
