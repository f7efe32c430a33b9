"""This module finds the same run in other spaces, to clean them or to label its components."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fmrilica.algorithms.settings import Settings
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.entities import Entities
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.derivatives.cleaned import Version
from fmrilica.formats.external.template import is_mni
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import (
    BadData,
    BadUsage,
    MissingInput,
    NothingFound,
    UserError,
    listed,
)
from fmrilica.formats.io.image_names import DTSERIES, METRIC, files_of, is_cifti, is_surface
from fmrilica.inputs.associated_files import assemble_run, inherited_metadata
from fmrilica.inputs.choice import DEFAULT_SPACE, choose
from fmrilica.inputs.discovery import Sources
from fmrilica.inputs.selection import Selection, space_filters

_SERIES = tuple(f"_bold{ending}" for ending in (".nii", ".nii.gz", DTSERIES, METRIC))


def find_versions(
    run: Run, spaces: tuple[str, ...], sources: Sources, optional: tuple[str, ...] = ()
) -> tuple[Version, ...]:
    """Return the run itself, all its files in ``spaces``, and its readable ones in ``optional``."""
    paths = files_of(run.bold)
    for space in spaces:
        if not (found := _in_space(run, space)):
            known = {entities.parse(p.name).get("space", "native") for p in _same_scan(run.bold)}
            raise NothingFound(
                f"{run.bold} has no version in the space {space}. The available spaces are: "
                f"{listed(sorted(known))}. Correct --denoise-spaces."
            )
        paths += found
    paths += [path for space in optional for path in readable_in_space(run, space)]
    return tuple(_version(path, run, sources) for path in dict.fromkeys(paths))


def readable_in_space(run: Run, space: str) -> list[Path]:
    """List the run's files in a space, without those whose content DataLad has dropped."""
    paths = []
    for path in _in_space(run, space):
        with suppress(MissingInput):
            files.require_readable(path)
            paths.append(path)
    return paths


def _in_space(run: Run, space: str) -> list[Path]:
    wanted = Selection((), tuple(space_filters(space)))
    found = [path for path in _same_scan(run.bold) if wanted.accepts(entities.parse(path.name))]
    twins = [path for path in found if path != run.bold and _has_name(path, run.name)]
    if run.is_surface and twins:
        raise BadUsage(
            f"{twins[0]} cannot be denoised together with {run.bold.name}, because their results "
            f"would have the same names. Leave {space} out of --denoise-spaces, or analyse the "
            "CIFTI file instead."
        )
    return found


def _has_name(path: Path, name: str) -> bool:
    own = entities.join(entities.without(entities.parse(path.name), "desc"))
    return is_cifti(path) and own == name


def _version(path: Path, run: Run, sources: Sources) -> Version:
    files.require_readable(path)
    metadata, _ = inherited_metadata(sources.data, None, entities.parse(path.name))
    return Version(path, sources.uri(path), run.metadata if path == run.bold else metadata)


def _same_scan(bold: Path) -> list[Path]:
    """List the BOLD files of the same scan whose ``desc`` is the same or absent.

    Files with another ``desc`` were processed differently. fMRIPrep's surfaces have no ``desc``.
    """
    bold_entities = entities.parse(bold.name)
    descriptions = (None, bold_entities.get("desc", "preproc" if is_surface(bold) else None))
    series = [name for name in entities.listing(bold.parent) if name.endswith(_SERIES)]
    return [
        bold.parent / name
        for name in series
        if _scan(other := entities.parse(name)) == _scan(bold_entities)
        and other.get("desc") in descriptions
    ]


def _scan(bold_entities: Entities) -> Entities:
    """Drop the entities that only distinguish the versions and the hemispheres of a scan."""
    return entities.without(bold_entities, *entities.VARIANT_ENTITIES, "hemi")


def with_volume(run: Run, sources: Sources, settings: Settings, mem_gb: float) -> Run:
    """Give a run on the surface the same scan as a volume, which the labelling rules need.

    The volume only refines the labels, so a faulty one gives a warning and not an error.
    """
    volumes = [path for path in _same_scan(run.bold) if not is_surface(path)]
    if not (run.is_surface and volumes):
        return run
    try:
        path = choose(_in_best_space(volumes))[0]
        volume = assemble_run(path, sources, replace(settings, smoothing=None), None, None, mem_gb)
        if volume.shape[3] != run.shape[3]:
            raise BadData(
                f"{path} has {volume.shape[3]} volumes, but the run on the surface has "
                f"{run.shape[3]}."
            )
    except UserError as error:
        return replace(
            run,
            warnings=(
                *run.warnings,
                f"The components were labelled without the volumetric version of the run: {error}",
            ),
        )
    return replace(run, volume=volume, sources=(*run.sources, sources.uri(path)))


def _in_best_space(volumes: list[Path]) -> list[Path]:
    """Keep the volumes of one space. MNI is best, as the template then shows the tissues."""
    spaces = {path: entities.parse(path.name).get("space", "") for path in volumes}
    best = max(spaces.values(), key=lambda space: (is_mni(space), space == DEFAULT_SPACE, space))
    return [path for path in volumes if spaces[path] == best]
