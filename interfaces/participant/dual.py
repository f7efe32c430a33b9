"""This module runs the dual regression of one run, whether it has been decomposed or not."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from nipype.interfaces.base import traits

from fmrilica.algorithms.arrays import Array, UnsuitableData, standardise
from fmrilica.algorithms.domains.surface import AnyDomain
from fmrilica.algorithms.networks.dual import coverage_messages, regress
from fmrilica.algorithms.networks.units import INPUT, NOISE, SignalUnits
from fmrilica.algorithms.settings import names_in
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.source_files import Fingerprints
from fmrilica.formats.derivatives.left_out import left_out_volumes
from fmrilica.formats.derivatives.networks import Networks, write_matrix, write_metrics
from fmrilica.formats.derivatives.outputs import RUN_OUTPUTS, DualFiles, RunFiles
from fmrilica.formats.derivatives.provenance import input_name, publishing, regression_input
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.derivatives.sidecars import RunSidecar, ScanFacts
from fmrilica.formats.external.placement import placement
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.image_names import plain
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.maps import open_image, remove_output, write_maps
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import Step, StepInputs
from fmrilica.interfaces.participant.publish import PublishInputs, mask_sidecar, run_record
from fmrilica.interfaces.preparation.prepare import Prepare, Prepared, PreparedInputs
from fmrilica.interfaces.preparation.realign import realigned_as_recorded

MIN_PEAK_SEEN = 0.3  # the run's mask should hold at least this fraction of a map's peak value
NO_BASELINE = (
    "The run has no baseline: its mean seems to have been removed. Percent signal change cannot be "
    "computed, so amplitudes and maps are in the units of the input. These units must be the same "
    "for all runs."
)
NOT_CLEANED = (
    "Dual regression used the run without denoising, because its denoised series is out of date or "
    "was deleted. Run the participant level with --denoise, and then the group level again."
)
CLEANED_ELSEWHERE = (
    "Dual regression used the run without denoising, because its denoised series was made with the "
    "components of another space. To use denoised data, run the participant level with --denoise "
    "in this space, and then the group level again."
)
_INHERITED = ("Sources", "SidesKnown", *ScanFacts.__annotations__)


@dataclass(frozen=True)
class Regression:
    """This describes the dual regressions that one decomposed run needs.

    ``bold`` and ``confounds`` are the present paths of the decomposition's sources; ``confounds``
    is None if it is not needed. ``wanted`` pairs each set of maps with the decomposition whose
    preparation is to be repeated.
    """

    bold: Path
    confounds: Path | None
    wanted: tuple[tuple[RunFiles, Networks], ...]
    sources: Fingerprints


class _FinishedInputs(StepInputs):
    regression = traits.Instance(Regression, mandatory=True, nohash=True)


class RegressFromDerivatives(Step):
    """This node regresses a run that has been decomposed.

    Work files are not kept, so it prepares the run again as the decomposition's sidecar describes.
    """

    input_spec = _FinishedInputs
    _always_run = True

    def work(self) -> None:
        last_source, prepared = None, None
        for run, networks in self.inputs.regression.wanted:
            result = RunResult(run)
            if (source := regression_input(result)) != last_source or prepared is None:
                last_source, prepared = source, self._prepare(result, bool(source["Cleaning"]))
            facts = _inherited_facts(result.sidecar, result.sidecar["Settings"])
            facts |= {"Input": last_source, "Warnings": [], "Notes": []}
            if result.cleaning and not source["Cleaning"]:
                facts["Warnings"].append(NOT_CLEANED)
            elif not result.cleaning and run.cleaned.is_whole:
                facts["Warnings"].append(CLEANED_ELSEWHERE)
            sources = self.inputs.regression.sources
            _publish(run.regression(networks.method), prepared, networks, facts, sources)
        for name in ("prepared.npy", "realigned.nii"):
            (self.folder / name).unlink(missing_ok=True)

    def _prepare(self, result: RunResult, denoised: bool) -> Prepared:
        regression, facts = self.inputs.regression, result.sidecar
        settings = facts["Settings"]
        image = original = open_image(result.files["denoised"] if denoised else regression.bold)
        result.require_source(image)
        confounds = regression.confounds
        if facts.get("MotionCorrected"):
            confounds = result.files["motion"]
            if not denoised and isinstance(image, Image):
                image = realigned_as_recorded(image, result, self.folder, self.inputs.num_threads)
        step = Prepare(
            source=self.inputs.source,
            num_threads=self.inputs.num_threads,
            bold=image.path,
            original=original.path,
            mask=result.files["mask"],
            confound_names=settings["confounds"],
            recorded_confounds=facts.get("ConfoundColumns"),
            n_dummy=facts["DummyScans"],
            left_out=left_out_volumes(facts),
            positions=facts.get("VolumePositions", []),
            tr=facts["RepetitionTime"],
            start_time=facts["StartTime"],
            n_components=None if denoised else settings["n_components"],  # cleaning lowers the rank
            **{name: settings[name] for name in ("smoothing", "high_pass", "order_rule")},
            **({"confounds": confounds} if confounds and settings["confounds"] else {}),
        )
        return Prepared.load(step.run_in(self.folder)["prepared"])


class _PreparedRunInputs(PublishInputs, PreparedInputs):
    networks = traits.Instance(Networks, mandatory=True, nohash=True)


class RegressPreparedRun(Step):
    """This node regresses a run that has no decomposition.

    It therefore also publishes the files that belong to the run, such as its mask.
    """

    input_spec = _PreparedRunInputs
    _always_run = True

    def work(self) -> None:
        run, networks, record = self.inputs.run, self.inputs.networks, run_record(self.inputs)
        target = DualFiles(Path(self.inputs.output_dir), run.name, networks.method)

        def publish_run() -> None:
            for key in RUN_OUTPUTS.keys() - record.files.keys():
                remove_output(target[key])
            record.copy_to(target)
            files.write_json(target["mask_sidecar"], mask_sidecar(run))

        facts = _inherited_facts(record.facts, self.inputs.settings)
        facts |= {"Input": None, "Warnings": record.warnings, "Notes": record.notes}
        prepared = Prepared.load(self.inputs.prepared)
        _publish(target, prepared, networks, facts, run.fingerprints, publish_run)


def _inherited_facts(facts: RunSidecar, settings: dict[str, Any]) -> RunSidecar:
    """Return the sidecar entries that describe the run and its preparation."""
    inherited = cast(RunSidecar, {key: value for key, value in facts.items() if key in _INHERITED})
    return inherited | {"Settings": {name: settings[name] for name in names_in("preparation")}}


def _publish(
    target: DualFiles,
    prepared: Prepared,
    networks: Networks,
    facts: RunSidecar,
    sources: Fingerprints,
    write_shared_files: Callable[[], None] = lambda: None,
) -> None:
    """Regress the run and publish the result. No file is touched unless the regression works."""
    maps, warnings = _maps_on_run_grid(target, prepared, networks, facts.get("Registration"))
    units = SignalUnits(prepared.run, prepared.baseline, prepared.nuisance.shape[1])
    run, in_noise_units = prepared.run, networks.units == NOISE
    _check_maps(target, networks, maps, run.subspace.rank)
    try:
        result = regress(run.data, maps, run.mean_course) if in_noise_units else units.regress(maps)
    except UnsuitableData as error:
        raise BadData(
            f"{networks.path} cannot be used for the dual regression of {target.name}: {error}."
        ) from None
    if units.name == INPUT and not in_noise_units:
        warnings.append(NO_BASELINE)
    notes, coverage_warnings = coverage_messages(maps)
    facts |= {
        "Method": target.method,
        "Description": f"Dual regression on {networks.path.name}",
        "Maps": networks.identity,
        "NumberOfComponents": len(maps),
        "Units": NOISE if in_noise_units else units.name,
        "VolumesUsed": prepared.n_volumes_used,
        "DegreesOfFreedom": units.dof,
        "NoiseLevel": units.noise_level(result.time_courses),
        "Denoised": bool(facts["Input"] and facts["Input"]["Cleaning"]),
        "Warnings": [*facts["Warnings"], *networks.warnings, *warnings, *coverage_warnings],
        "Notes": [*facts["Notes"], *networks.notes, *notes],
    }
    map_r = np.vecdot(standardise(result.maps), standardise(maps))
    inputs = networks.inputs | {input_name("input", target): facts["Input"], "sources": sources}
    if networks.alignment:  # these are a group's own maps, which a new matching replaces
        inputs[f"group:{plain(networks.path).name.rpartition('_')[0]}"] = networks.identity
    with publishing(target, facts, inputs):
        write_shared_files()
        write_maps(target["components"], prepared.domain, result.maps, networks.names)
        write_table(target["mixing"], prepared.by_volume(result.time_courses, networks.names))
        write_matrix(target["relmat"], result.connectivity, networks.names)
        write_matrix(target["partial"], result.partial_connectivity, networks.names)
        write_metrics(target, networks, result.amplitudes, map_r)


def _check_maps(target: DualFiles, networks: Networks, maps: Array, rank: int) -> None:
    """Raise an error if there are more maps than the run's ``rank``, or if a map is empty."""
    if len(maps) > rank:
        raise BadData(
            f"{networks.path} has {len(maps)} maps, but after filtering and nuisance regression, "
            f"{target.name} has rank {rank}. Give a file with at most {counted(rank, 'map')}."
        )
    if len(blank := np.flatnonzero(~maps.any(axis=1))):
        raise BadData(
            f"{networks.path}: {networks.names[blank[0]]} has no voxel in the mask of "
            f"{target.name}. Remove that map from the file, or leave the run out of the study."
        )


def _maps_on_run_grid(
    target: DualFiles, prepared: Prepared, networks: Networks, registration: dict[str, Any] | None
) -> tuple[Array, list[str]]:
    """Return the maps in the run's voxels, and a warning if the run's mask misses their peaks."""
    file, space = networks.file, entities.parse(target.name).get("space")
    place = placement(prepared.domain, space, registration)
    domain: AnyDomain = prepared.domain if networks.alignment else place.in_space_of(file)
    if networks.alignment == "registration":
        domain = place.registered or domain
    maps = file.on(domain)
    peak_fraction = np.abs(maps).max(axis=1) / file.peaks
    missed = [networks.names[index] for index in np.flatnonzero(peak_fraction < MIN_PEAK_SEEN)]
    warning = (
        "The run's mask does not cover the peaks of these maps, so their results are not "
        f"meaningful: {', '.join(missed)}."
    )
    return maps, [warning] if missed else []
