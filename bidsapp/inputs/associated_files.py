"""The files that go with a BOLD file, and the checks that need no more than headers and tables."""

from pathlib import Path
from typing import Any

from fmrilica.algorithms.settings import Settings
from fmrilica.formats import entities, files, limits, timing
from fmrilica.formats.confounds import DISPLACEMENT, MOTION_COLUMNS, Confounds
from fmrilica.formats.entities import Entities
from fmrilica.formats.errors import BadData
from fmrilica.formats.events import read_events
from fmrilica.formats.images import Image
from fmrilica.formats.runs import Run
from fmrilica.inputs.discovery import Sources

_MASKS = ("_mask.nii", "_mask.nii.gz")
_CONFOUNDS = ("_regressors.tsv", "_timeseries.tsv")


def assemble_run(
    bold: Path, sources: Sources, settings: Settings, mask: Path | None, mem_gb: float
) -> Run:
    own, root = entities.parse(bold.name), sources.data.root
    image = Image(bold)
    limits.check_size(image, mem_gb)
    metadata, sidecars = inherited_metadata(sources, own)
    tr, warnings = timing.repetition_time(image, metadata, sidecars.get("RepetitionTime", ""))
    preprocessed = sources.preprocessed or own.get("desc") == "preproc" or "space" in own
    mask = mask or _own_file(root, own, "brain", _MASKS, ("space", "cohort"))
    confounds = _own_file(root, own, "confounds", _CONFOUNDS) if preprocessed else None
    events = _events(sources, own)
    if mask:
        files.require_readable(mask)
    if events:
        read_events(events)
    _check_confounds(image, confounds, settings, not preprocessed and settings.motion_correction)
    return Run(
        bold=bold,
        preprocessed=preprocessed,
        shape=image.shape[:4],
        tr=tr,
        start_time=timing.start_time(metadata, sidecars.get("StartTime", ""), tr, not preprocessed),
        events=events,
        confounds=confounds,
        mask=mask,
        anatomy=_anatomical(root, own, "T1w"),
        tissues=_tissues(root, own),
        sources=tuple(sources.uri(path) for path in (bold, mask, confounds, events) if path),
        metadata=metadata,
        warnings=tuple(warnings),
    )


def inherited_metadata(sources: Sources, own: Entities) -> tuple[dict[str, Any], dict[str, str]]:
    """The inherited metadata, and the sidecar that each key came from."""
    metadata: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for path in entities.applicable(sources.data.root, own, ("_bold.json",)):
        content = files.read_json(path)
        metadata |= content
        origins |= dict.fromkeys(content, str(path))
    if "RepetitionTime" not in metadata and sources.raw:
        of_raw, raw_origins = inherited_metadata(Sources(sources.raw, None, False), own)
        return of_raw | metadata, raw_origins | origins
    return metadata, origins


def _events(sources: Sources, own: Entities) -> Path | None:
    for dataset in filter(None, (sources.raw, sources.data)):
        if found := entities.applicable(dataset.root, own, ("_events.tsv",)):
            return found[-1]
    return None


def _own_file(
    root: Path, own: Entities, desc: str, endings: tuple[str, ...], also: tuple[str, ...] = ()
) -> Path | None:
    """Masks and confounds are not inherited: they must name this very run, and ``also`` these."""
    needed = {*entities.without(own, *entities.VARIANT_ENTITIES, "echo", "part"), "desc"}
    needed |= own.keys() & also
    found = entities.applicable(root, own | {"desc": desc}, endings)
    return next((p for p in reversed(found) if needed <= entities.parse(p.name).keys()), None)


def _check_confounds(image: Image, path: Path | None, settings: Settings, realigned: bool) -> None:
    if path:
        table = Confounds(path, image.n_volumes)
        if settings.confounds:
            table.select(settings.confounds)
        return
    available = (*MOTION_COLUMNS, DISPLACEMENT) if realigned else ()
    if missing := [name for name in settings.confounds if name not in available]:
        remedy = f"Raw data has: {', '.join(available)}." if realigned else "Leave --confounds out."
        raise BadData(f"{image.path} has no confounds table with '{missing[0]}'. {remedy}")


def _tissues(root: Path, own: Entities) -> tuple[Path, ...]:
    grey, white = (_anatomical(root, own, f"label-{label}_probseg") for label in ("GM", "WM"))
    return (grey, white) if grey and white else ()


def _anatomical(root: Path, own: Entities, ending: str) -> Path | None:
    """An image in the run's space: of its session, of the subject, or of any other session."""
    if "space" not in own:  # nothing says that the head lay alike in both scans
        return None
    space = None if own["space"] in ("T1w", "anat") else own["space"]
    subject = root / f"sub-{own['sub']}"
    nearest = entities.folders_down_to(root, own, "anat")[-1]
    for folder in (nearest, subject / "anat", *sorted(subject.glob("ses-*/anat"))):
        for name in entities.listing(folder):
            theirs = entities.parse(name)
            if (
                name.endswith((f"_{ending}.nii", f"_{ending}.nii.gz"))
                and (theirs.get("space"), theirs.get("cohort")) == (space, own.get("cohort"))
                and (folder / name).exists()
            ):
                return folder / name
    return None
