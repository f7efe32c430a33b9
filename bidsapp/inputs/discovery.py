"""This module finds the input datasets, and in them the BOLD file to analyse for each run."""

import logging
import re
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.dataset import DESCRIPTION, Dataset
from fmrilica.formats.io.errors import BadUsage, InvalidBIDS, NothingFound, listed
from fmrilica.formats.io.image_names import DTSERIES, METRIC, files_of, is_surface
from fmrilica.inputs import raw_data
from fmrilica.inputs.choice import choose
from fmrilica.inputs.selection import Selection

_VOLUMES = ("_bold.nii", "_bold.nii.gz")
_SURFACES = (f"_bold{DTSERIES}", f"_bold{METRIC}")
_ENTITY = r"_[a-z]+-[a-zA-Z0-9+]+"
_NOT_FUNCTIONAL = re.compile(r"/\.|/(anat|dwi|fmap|figures|log|perf)$")
# We parse the names ourselves, and pybids would spend most of its time on its own entities.
_NO_ENTITIES = {"name": "files", "entities": []}


log = logging.getLogger("fmrilica")


@dataclass(frozen=True)
class Sources:
    """These are the input datasets.

    ``data`` holds the BOLD files. ``raws`` are the raw datasets that it may have been derived from.
    """

    data: Dataset
    raws: tuple[Dataset, ...]
    preprocessed: bool

    @classmethod
    def from_args(cls, args: Namespace) -> "Sources":
        """Open the datasets that the command line names, and those that they lead to."""
        validate = not args.skip_bids_validation
        given = Dataset.open(_unnested(args.bids_dir), validate)
        raws = [given] if given.kind == "raw" else []
        if given.kind == "study":
            raws = raw_data.opened_raw(raw_data.raw_datasets_in(given.root))
        if args.derivatives:
            data = Dataset.open(_unnested(args.derivatives))
        elif given.kind == "derivative":
            data = given
        elif args.ignore_derivatives or not (data_found := _fmriprep_in(given)):
            return cls(raws[0] if raws else given, (), False)
        else:
            data = data_found
        return cls(data, tuple(raws or raw_data.raw_datasets_of(data)), True)

    @property
    def links(self) -> dict[str, Path]:
        """Return the root of each dataset, under the name that BIDS URIs use for it."""
        if not self.preprocessed:
            return {"raw": self.data.root}
        raws = {f"raw{i + 1 if i else ''}": raw.root for i, raw in enumerate(self.raws)}
        return {"preprocessed": self.data.root} | raws

    def uri(self, path: Path) -> str:
        """Return the BIDS URI of a file. If one dataset lies inside another, use the inner one."""
        for name, root in sorted(self.links.items(), key=lambda link: -len(link[1].parts)):
            if path.is_relative_to(root):
                return f"bids:{name}:{path.relative_to(root)}"
        return path.as_uri()


def _unnested(folder: Path) -> Path:
    """Return the subfolder ``fmriprep`` if the dataset is there, and otherwise ``folder``.

    Before version 21, fMRIPrep wrote into a subfolder with its name, beside that of FreeSurfer.
    """
    names = entities.listing(folder)
    is_nested = "fmriprep" in names and DESCRIPTION not in names
    return (folder / "fmriprep").resolve() if is_nested else folder


def _fmriprep_in(dataset: Dataset) -> Dataset | None:
    """Return the fMRIPrep dataset in ``derivatives/``, if any. Refuse to choose among several."""
    parent = dataset.root / "derivatives"
    folders = [_unnested(parent / name) for name in entities.listing(parent)]
    opened = [Dataset.open(folder.resolve()) for folder in folders if entities.listing(folder)]
    found = [d for d in opened if "fmriprep" in (d.generators or [d.root.name.lower()])[:1]]
    if len(found) > 1:
        names = [(d.root.parent if d.root.parent.parent == parent else d.root).name for d in found]
        raise BadUsage(
            f"{parent} contains several fMRIPrep datasets: {listed(names)}. Choose one with "
            "--derivatives."
        )
    return found[0] if found else None


def find_bold(sources: Sources, subject: str, selection: Selection, validate: bool) -> list[Path]:
    """Return the BOLD files to analyse for one subject.

    Only the subject's folder is indexed, so the size of the dataset does not matter.
    """
    folder = sources.data.root / f"sub-{subject}"
    paths = _functional_files(folder)
    usable = partial(_is_usable, subject_folder=folder, sources=sources, validate=validate)
    volumes = [path for path in paths if path.name.endswith(_VOLUMES) and usable(path)]
    series, selected = volumes, _selected(volumes, selection)
    if not selected:  # volumes are the default, so surfaces are not even checked unless needed
        surfaces = [path for path in paths if path.name.endswith(_SURFACES) and usable(path)]
        series, selected = volumes + surfaces, _selected(surfaces, selection)
    if not series:
        raise NothingFound(
            f"{folder} has no BOLD volumes or surfaces. {_why_no_volumes(sources, paths)}"
        )
    if not selected:
        raise NothingFound(
            f"No BOLD file in {folder} matches the filters ({selection}). The folder has: "
            f"{listed([path.name for path in series])}. Correct the filters."
        )
    runs = grouped_by(selected, _run_of)
    return [path for name in sorted(runs, key=entities.natural) for path in _chosen(runs[name])]


def _run_of(path: Path) -> str:
    """Return the entities that all versions of a run share."""
    versions = (*entities.VARIANT_ENTITIES, "echo", *(["hemi"] if is_surface(path) else []))
    return entities.join(entities.without(entities.parse(path.name), *versions))


def _selected(volumes: list[Path], selection: Selection) -> list[Path]:
    """Return the files that pass the filters. Unless ``part`` is filtered, keep only magnitudes.

    A filter that chose the raw echoes for fMRIPrep also accepts the series that combines them.
    """
    if not selection.filters_on("part"):
        volumes = [p for p in volumes if entities.parse(p.name).get("part", "mag") == "mag"]
    named = {path: entities.parse(path.name) | {"extension": _extension(path)} for path in volumes}
    exact = [path for path in volumes if selection.accepts(named[path])]
    return exact or [path for path in volumes if selection.accepts_combined(named[path])]


def _extension(path: Path) -> str:
    return path.name.partition(".")[2]


def _chosen(versions: list[Path]) -> list[Path]:
    """Choose among the versions of a run, and log the choice."""
    chosen = choose(versions)
    if others := [path.name for path in versions if files_of(path)[0] not in chosen]:
        log.info(
            "Using %s instead of %s", " and ".join(path.name for path in chosen), ", ".join(others)
        )
    return chosen


def _functional_files(folder: Path) -> list[Path]:
    """List the files in a subject's ``func`` folders, with pybids."""
    from bids import BIDSLayout, BIDSLayoutIndexer  # late: the group level does not need it

    if not folder.is_dir():
        return []
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[_NOT_FUNCTIONAL])
    layout = BIDSLayout(folder, validate=False, indexer=indexer, config=[_NO_ENTITIES])
    paths = [Path(name) for name in layout.get(return_type="filename")]
    return [path for path in paths if path.parent.name == "func"]


def _is_usable(path: Path, subject_folder: Path, sources: Sources, validate: bool) -> bool:
    """Say whether a BOLD file can be analysed, judging by its name and by ``.bidsignore``.

    Pipelines list good files in ``.bidsignore`` when BIDS has no rule for them yet. So a
    preprocessed file with a valid name is used even if it is listed there.
    """
    well_named = is_well_named(path, subject_folder)
    if not (well_named and sources.preprocessed) and sources.data.ignores(path):
        log.info("Skipping %s, which is listed in .bidsignore", path)
        return False
    if not well_named and validate:
        raise InvalidBIDS(
            f"{path} does not have a valid BIDS name. A valid name looks like "
            f"{subject_folder.name}_task-rest_bold.nii.gz, and its labels have only letters and "
            "digits. Rename the file, list it in .bidsignore, or pass --skip-bids-validation to "
            "leave it out."
        )
    if not well_named:
        log.warning("Skipping %s, which does not have a valid BIDS name.", path)
    return well_named


def is_well_named(path: Path, subject_folder: Path) -> bool:
    """Say whether a BOLD file has a valid BIDS name that agrees with the folders that it is in."""
    prefix = "_".join(path.relative_to(subject_folder.parent).parts[:-2])
    bold_entities = entities.parse(path.name)
    return bool(
        re.fullmatch(rf"{re.escape(prefix)}({_ENTITY})+_bold\.[a-z.]+", path.name)
        and re.fullmatch(f"({_ENTITY})+", f"_{prefix}")
        and "task" in bold_entities
        and ("ses" in bold_entities) == ("_ses-" in prefix)
        and len(bold_entities) == path.name.count("_")  # no entity twice
    )


def _why_no_volumes(sources: Sources, paths: list[Path]) -> str:
    """Guess from a subject's other files why it has no BOLD volumes, and say what to do."""
    names = " ".join(path.name for path in paths)
    if re.search(r"_bold_\S*preproc\.nii", names):
        return (
            "Its files have the old naming of fMRIPrep before 1.2, which is not valid BIDS. Rename "
            "_bold_space-X_preproc to _space-X_desc-preproc_bold, run a newer fMRIPrep, or use the "
            "raw data with --ignore-derivatives."
        )
    if "_boldref" in names or "_xfm" in names:
        return (
            "It looks like the output of fMRIPrep's --level minimal. Run fMRIPrep with --level "
            "full to get the desc-preproc_bold files."
        )
    if sources.raws:
        return "Preprocess this subject first, or use the raw data with --ignore-derivatives."
    return "fmrilica needs files such as func/sub-01_task-rest_bold.nii.gz."
