"""This module finds the files that go with a BOLD file, and checks their headers and tables.

A fault in a file that cannot affect the decomposition does not stop it, and becomes a warning.
"""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.labelling.regions import ADULT_LENGTH_MM
from fmrilica.algorithms.settings import Settings
from fmrilica.algorithms.volumes.head_size import default_smoothing
from fmrilica.formats.bids import entities, timing
from fmrilica.formats.bids.confounds import Confounds, Regressors
from fmrilica.formats.bids.dataset import Dataset
from fmrilica.formats.bids.entities import Entities
from fmrilica.formats.bids.events import read_events
from fmrilica.formats.bids.runs import Run, require_series
from fmrilica.formats.external.meshes import find_meshes, read_meshes
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadData, UserError
from fmrilica.formats.io.image_names import files_of, is_surface
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.maps import AnyImage, open_image
from fmrilica.formats.io.surfaces import SurfaceImage
from fmrilica.inputs import raw_data, unrecorded_timing
from fmrilica.inputs.discovery import Sources
from fmrilica.workflows.memory import require_memory

_MASKS = ("_mask.nii", "_mask.nii.gz")
_CONFOUNDS = ("_regressors.tsv", "_timeseries.tsv")
SMOOTHED_AWAY = 0.2  # warn if the smoothing exceeds this share of the image's longest side

log = logging.getLogger("fmrilica")


def assemble_run(
    bold: Path,
    sources: Sources,
    settings: Settings,
    mask: Path | None,
    meshes: Path | None,
    mem_gb: float,
) -> Run:
    """Find and check the metadata and files that belong to ``bold``, and return them as a run."""
    bold_entities, root = entities.parse(bold.name), sources.data.root
    image = open_image(bold)
    require_memory(image, mem_gb)
    require_series(image)
    raws = (raw for raw in sources.raws if raw_data.has_run(raw, bold_entities, image.n_volumes))
    raw = next(raws, None)
    metadata, sidecars = inherited_metadata(sources.data, raw, bold_entities)
    tr, warnings = timing.repetition_time(image, metadata, sidecars.get("RepetitionTime", ""))
    named_as_derivative = bold_entities.get("desc") == "preproc" or "space" in bold_entities
    preprocessed = sources.preprocessed or named_as_derivative or is_surface(bold)
    if not (mask or is_surface(bold)):
        mask = _file_of_run(root, bold_entities, "brain", _MASKS, "space", "cohort")
    if mask:
        files.require_readable(mask)
    realigned = not preprocessed and settings.motion_correction
    table = _file_of_run(root, bold_entities, "confounds", _CONFOUNDS) if preprocessed else None
    regressors = _asked_regressors(image, table, settings, realigned)
    warnings += [*regressors.warnings, *image.size_warnings]
    confounds = table if settings.confounds else _usable_table(image, table, warnings)
    events = _events(bold, sources, raw, warnings)
    run = Run(
        bold=bold,
        preprocessed=preprocessed,
        shape=image.shape[:4],
        tr=tr,
        start_time=timing.start_time(metadata, sidecars.get("StartTime", ""), tr, not preprocessed),
        smoothing=_smoothing_fwhm(image, bold_entities, settings.smoothing, warnings),
        head_scale=image.grid.head_scale,
        sides_known=image.orientation_fault is None,
        events=events,
        confounds=confounds,
        mask=mask,
        anatomy=_anatomical(root, bold_entities, "T1w"),
        tissues=_tissues(root, bold_entities),
        sources=tuple(map(sources.uri, filter(None, [*files_of(bold), mask, confounds, events]))),
        metadata=metadata,
        notes=tuple(regressors.notes),
    )
    if isinstance(image, SurfaceImage):
        run = _with_meshes(run, image, meshes, root, warnings)
    if image.orientation_fault:
        warnings.append(
            f"The left-right orientation is unknown: {image.orientation_fault}. The maps may be "
            "mirrored. Fix the orientation in the header, or convert the run again."
        )
    run = _with_true_timing(run, sources.data, raw, warnings)
    return replace(run, warnings=tuple(warnings))


def _with_meshes(
    run: Run, image: SurfaceImage, given: Path | None, root: Path, warnings: list[str]
) -> Run:
    """Find and check the meshes of a run on the surface."""
    found = find_meshes(run.bold, image.grid, given, root)
    read_meshes(found)  # to fail early
    if len(found) == 1:
        warnings.append(f"The run has only one hemisphere (hemi-{found[0].side}).")
    return replace(run, meshes=found, anatomy=None, tissues=())


def inherited_metadata(
    data: Dataset, raw: Dataset | None, bold_entities: Entities
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the inherited metadata of a run, and the sidecar that each key came from.

    If the sidecars in ``data`` give no RepetitionTime, those in ``raw`` fill in the missing keys.
    """
    metadata: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for path in entities.applicable(data.root, bold_entities, ("_bold.json",)):
        content = files.read_json(path)
        metadata |= content
        origins |= dict.fromkeys(content, str(path))
    if "RepetitionTime" not in metadata and raw:
        raw_metadata, raw_origins = inherited_metadata(raw, None, bold_entities)
        return raw_metadata | metadata, raw_origins | origins
    return metadata, origins


def _with_true_timing(run: Run, data: Dataset, raw: Dataset | None, warnings: list[str]) -> Run:
    """Adjust the times of the volumes for an unrecorded slice-timing shift and for censoring."""
    bold_entities = entities.parse(run.bold.name)
    try:
        raw_metadata = inherited_metadata(raw, None, bold_entities)[0] if raw else None
    except UserError:  # the derivative's own sidecar has all that is needed
        raw_metadata = None
    if unrecorded_timing.was_shifted_unrecorded(data, run.metadata, raw_metadata):
        shift = timing.mean_slice_time((raw_metadata or {}) | run.metadata, run.tr)
        run = replace(run, start_time=run.start_time + shift)
        warnings.append(
            "fMRIPrep before 20.2.4 did not record its slice-timing shift, so the times of the "
            f"volumes are assumed to be shifted by {shift:g} s. If slice timing was not corrected, "
            "set StartTime to 0 in the sidecar."
        )
    if not run.preprocessed:
        return run
    try:
        kept = unrecorded_timing.kept_volumes(data.root, bold_entities, run.shape[3])
    except UserError as error:
        warnings.append(f"The run may be censored. If it is, its task measures are wrong: {error}")
        return run
    if kept:
        warnings.append(
            "The run is censored: outlier volumes were removed before this analysis. The remaining "
            f"{len(kept)} volumes keep their acquisition times, but power spectra ignore the gaps."
        )
    return replace(run, positions=kept)


def _smoothing_fwhm(
    image: AnyImage, bold_entities: Entities, asked: float | None, warnings: list[str]
) -> float:
    """Return the full width at half maximum (FWHM) of the smoothing in mm, and add warnings."""
    fwhm, side = default_smoothing(), ADULT_LENGTH_MM
    if isinstance(grid := image.grid, Grid):
        fwhm = default_smoothing(grid.shape, grid.voxel_size)
        side = (grid.voxel_size * grid.shape).max()
    fwhm = fwhm if asked is None else asked
    if asked is None and fwhm != default_smoothing():
        warnings.append(
            "The head is smaller than an adult human's, so the default smoothing was reduced to "
            f"{fwhm:g} mm. Use --smoothing to choose another value."
        )
    if fwhm > SMOOTHED_AWAY * side:
        warnings.append(
            f"Smoothing by {fwhm:g} mm is too much for an image that is only {side:.0f} mm across. "
            "Lower --smoothing."
        )
    desc = bold_entities.get("desc", "preproc")
    if not desc.startswith("preproc"):
        warnings.append(
            f"The input series is desc-{desc}, not desc-preproc. If it has been denoised, "
            "artefacts and some signal have already been removed."
        )
    if fwhm and "smooth" in desc.lower():
        warnings.append(
            f"The desc-{desc} series has already been smoothed, and is now smoothed a second time. "
            "Add --smoothing 0 to avoid this."
        )
    return fwhm


def _events(bold: Path, sources: Sources, raw: Dataset | None, warnings: list[str]) -> Path | None:
    """Return the run's events file, or None if it has no usable one."""
    roots = [dataset.root for dataset in (raw, sources.data) if dataset]
    found = next(filter(None, (raw_data.events_in(root, bold) for root in roots)), [])
    try:
        if len(found) > 1:
            names = " or ".join(path.name for path in found)
            raise BadData(
                f"several events files match this run ({names}). Give the right one the same name "
                "as the BOLD series, ending in _events.tsv."
            )
        if found:
            read_events(found[0])
            log.info("%s: reading events from %s", bold.name, found[0])
            return found[0]
    except UserError as error:
        warnings.append(f"The events cannot be used, so there are no task measures: {error}")
        return None
    if "rest" not in entities.parse(bold.name)["task"].lower():
        warnings.append(
            f"No events were found, so there are no task measures. {_why_no_events(sources, raw)}"
        )
    return None


def _why_no_events(sources: Sources, raw: Dataset | None) -> str:
    """Tell the user what to do about a run for which no events were found."""
    if raw or not sources.preprocessed:
        return f"If the task has events, add its events.tsv to {(raw or sources.data).root}."
    cause = "No raw dataset was found"
    if sources.raws:
        cause = f"The raw dataset {sources.raws[0].root} does not have this run"
    elif missing := [p for p in raw_data.linked_folders(sources.data) if not entities.listing(p)]:
        cause = f"The raw dataset {missing[0]}, which dataset_description.json links to, is missing"
    return (
        f"{cause}. Give the raw dataset as BIDS_DIR, and the preprocessed dataset as --derivatives."
    )


def _file_of_run(
    root: Path, bold_entities: Entities, desc: str, endings: tuple[str, ...], *also_required: str
) -> Path | None:
    """Find the mask or the confounds table of a run.

    These files are not inherited, so their names must have all entities that identify the run. They
    must also have those in ``also_required``, if the run has them.
    """
    identifying = {*entities.SCAN_ENTITIES, "rec", "chunk", *also_required}
    needed = {"desc", *(identifying & bold_entities.keys())}
    found = entities.applicable(root, bold_entities | {"desc": desc}, endings)
    return next((p for p in reversed(found) if needed <= entities.parse(p.name).keys()), None)


def _asked_regressors(
    image: AnyImage, path: Path | None, settings: Settings, realigned: bool
) -> Regressors:
    """Check ``--confounds`` against the run's confounds table, and return what it comes to."""
    if not settings.confounds:
        return Regressors()
    if not (path or realigned):
        raise BadData(
            f"--confounds cannot be used for {image.path}, because the run has no desc-confounds "
            "table and fmrilica does not realign it. Put that table in the same folder as the run, "
            "or leave out --confounds."
        )
    if path:
        return Confounds(path, image.n_volumes).regressors(settings.confounds)
    assert isinstance(image, Image)  # only volumes are realigned
    return Confounds.for_raw_run(image).regressors(settings.confounds)


def _usable_table(image: AnyImage, path: Path | None, warnings: list[str]) -> Path | None:
    """Return the path of a confounds table that fits the run. Warn of one that does not."""
    if path:
        try:
            Confounds(path, image.n_volumes).non_steady_volumes()
        except UserError as error:
            warnings.append(
                "The confounds table cannot be used to find dummy scans or to measure head motion: "
                f"{error}"
            )
            return None
    return path


def _tissues(root: Path, bold_entities: Entities) -> tuple[Path, ...]:
    """Return the probability maps of grey and white matter, or nothing unless both exist."""
    grey = _anatomical(root, bold_entities, "label-GM_probseg")
    white = _anatomical(root, bold_entities, "label-WM_probseg")
    return (grey, white) if grey and white else ()


def _anatomical(root: Path, bold_entities: Entities, ending: str) -> Path | None:
    """Find an anatomical image in the run's space.

    The run's session is searched first, then the subject's folder, and then the other sessions.
    """
    if "space" not in bold_entities:  # the head may have moved between the two scans
        return None
    space = None if bold_entities["space"] in ("T1w", "anat") else bold_entities["space"]
    subject, cohort = root / f"sub-{bold_entities['sub']}", bold_entities.get("cohort")
    nearest = entities.folders_down_to(root, bold_entities, "anat")[-1]
    for folder in (nearest, subject / "anat", *sorted(subject.glob("ses-*/anat"))):
        for name in entities.listing(folder):
            found = entities.parse(name)
            in_space = (found.get("space"), found.get("cohort")) == (space, cohort)
            is_image = name.endswith((f"_{ending}.nii", f"_{ending}.nii.gz"))
            if in_space and is_image and (folder / name).exists():
                return folder / name
    return None
