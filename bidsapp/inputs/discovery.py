"""Finding the datasets, and in them the one BOLD file to analyse for each run."""

import re
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from fmrilica.formats import entities
from fmrilica.formats.cohorts import listed
from fmrilica.formats.dataset import Dataset
from fmrilica.formats.errors import BadUsage, InvalidBIDS, NothingFound
from fmrilica.inputs.selection import Selection

DEFAULT_SPACE = "MNI152NLin2009cAsym"
_VOLUMES = (".nii", ".nii.gz")
_ENTITY = r"_[a-z]+-[a-zA-Z0-9+]+"
_NOT_FUNCTIONAL = re.compile(r"/\.|/(anat|dwi|fmap|figures|log|perf)$")


@dataclass(frozen=True)
class Sources:
    """``data`` holds the BOLD files. ``raw`` is what it was derived from, if that is known."""

    data: Dataset
    raw: Dataset | None
    preprocessed: bool

    @classmethod
    def of(cls, args: Namespace) -> "Sources":
        given = Dataset.open(args.bids_dir, validate=not args.skip_bids_validation)
        if args.derivatives:
            data = Dataset.open(args.derivatives)
        elif given.is_derivative:
            data = given
        elif args.ignore_derivatives or not (data_found := _fmriprep_in(given)):
            return cls(given, None, False)
        else:
            data = data_found
        return cls(data, data.raw_dataset() if given.is_derivative else given, True)

    @property
    def links(self) -> dict[str, Path]:
        """The names that BIDS URIs use."""
        if not self.preprocessed:
            return {"raw": self.data.root}
        return {"preprocessed": self.data.root} | ({"raw": self.raw.root} if self.raw else {})

    def uri(self, path: Path) -> str:
        for name, root in self.links.items():
            if path.is_relative_to(root):
                return f"bids:{name}:{path.relative_to(root)}"
        return path.as_uri()


def _fmriprep_in(dataset: Dataset) -> Dataset | None:
    parent = dataset.root / "derivatives"
    folders = [parent / name for name in entities.listing(parent) if (parent / name).is_dir()]
    opened = [Dataset.open(folder.resolve()) for folder in folders if entities.listing(folder)]
    found = [d for d in opened if "fmriprep" in (d.generators or [d.root.name.lower()])[:1]]
    if len(found) > 1:
        raise BadUsage(
            f"{parent} holds several fMRIPrep datasets: {listed([d.root.name for d in found])}. "
            "Choose one with --derivatives."
        )
    return found[0] if found else None


def find_bold(sources: Sources, subject: str, selection: Selection, validate: bool) -> list[Path]:
    """Only the subject's folder is indexed, so the size of the dataset does not matter."""
    folder = sources.data.root / f"sub-{subject}"
    paths = _index(folder)
    volumes = [path for path in paths if path.name.endswith(tuple(f"_bold{e}" for e in _VOLUMES))]
    volumes = [path for path in volumes if _is_well_named(path, folder, validate)]
    if not volumes:
        raise NothingFound(f"{folder} has no BOLD volumes. {_what_is_needed(sources, paths)}")
    runs: dict[str, list[Path]] = {}
    for path in volumes:
        own = entities.parse(path.name)
        if selection.accepts(own) and (own.get("part", "mag") == "mag" or selection.names("part")):
            name = entities.join(entities.without(own, *entities.VARIANT_ENTITIES, "echo"))
            runs.setdefault(name, []).append(path)
    if not runs:
        raise NothingFound(
            f"No BOLD file in {folder} matches the filters ({selection}). It has: "
            f"{listed([path.name for path in volumes])}. Correct the filters."
        )
    return [path for name in sorted(runs, key=entities.natural) for path in _choose(runs[name])]


def _index(folder: Path) -> list[Path]:
    from bids import BIDSLayout, BIDSLayoutIndexer  # late: the group level does without

    if not folder.is_dir():
        return []
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[_NOT_FUNCTIONAL])
    layout = BIDSLayout(folder, validate=False, indexer=indexer)
    paths = [Path(name) for name in layout.get(return_type="filename")]
    return [path for path in paths if path.parent.name == "func"]


def _is_well_named(path: Path, subject_folder: Path, validate: bool) -> bool:
    start = "_".join(path.relative_to(subject_folder.parent).parts[:-2])
    own = entities.parse(path.name)
    if (
        re.fullmatch(rf"{re.escape(start)}({_ENTITY})+_bold\.nii(\.gz)?", path.name)
        and re.fullmatch(f"({_ENTITY})+", f"_{start}")
        and "task" in own
        and ("ses" in own) == ("_ses-" in start)
    ):
        return True
    if validate:
        raise InvalidBIDS(
            f"{path} has no valid BIDS name, such as {start}_task-rest_bold.nii.gz with labels of "
            "letters and digits. Rename it, or pass --skip-bids-validation to leave it out."
        )
    return False


def _what_is_needed(sources: Sources, paths: list[Path]) -> str:
    names = " ".join(path.name for path in paths)
    if ".gii" in names or ".dtseries" in names:
        return (
            "Its CIFTI or GIFTI surfaces cannot be analysed: NIfTI volumes are needed. Run "
            f"fMRIPrep with --output-spaces {DEFAULT_SPACE}."
        )
    if "_boldref" in names or "_xfm" in names:
        return (
            "It looks like the output of fMRIPrep's --level minimal. The desc-preproc_bold files "
            "of --level full are needed."
        )
    if sources.raw:
        return "Preprocess this subject first, or use the raw data with --ignore-derivatives."
    return "Files such as func/sub-01_task-rest_bold.nii.gz are needed."


def _choose(versions: list[Path]) -> list[Path]:
    """One version of a run. Its echoes count separately only where they were not combined."""
    spaces = _values(versions, "space")
    named = [space for space in spaces if space]
    if DEFAULT_SPACE not in spaces and len(named) > 1:
        raise BadUsage(
            f"{versions[0].parent} has runs in several spaces: {', '.join(named)}. "
            "Choose one with --space."
        )
    preferences = {
        "space": [DEFAULT_SPACE, *named],
        "desc": ["preproc"],
        "res": ["2"],
        "cohort": [],
    }
    for key, preferred in preferences.items():
        values = _values(versions, key)
        best = next((value for value in preferred if value in values), values[0])
        versions = [path for path in versions if entities.parse(path.name).get(key, "") == best]
    echoes = _values(versions, "echo")
    if len(versions) > len(echoes):
        twins = " and ".join(str(path) for path in versions)
        raise InvalidBIDS(f"{twins} are the same run twice. Remove one.")
    return [p for p in sorted(versions) if echoes[0] or "echo" not in entities.parse(p.name)]


def _values(paths: list[Path], key: str) -> list[str]:
    """In order, beginning with "" if a file lacks the entity."""
    return sorted({entities.parse(path.name).get(key, "") for path in paths}, key=entities.natural)
