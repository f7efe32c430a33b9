"""This module reads the dataset_description.json of inputs, and writes that of the output."""

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

from pathspec import GitIgnoreSpec

from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadUsage, CannotWrite, InvalidBIDS, MissingInput

DESCRIPTION = "dataset_description.json"
BIDS_VERSION = "1.10.0"


@dataclass(frozen=True)
class Dataset:
    """A BIDS dataset is its root folder and the content of its dataset_description.json."""

    root: Path
    description: dict[str, Any]

    @classmethod
    def open(cls, root: Path, validate: bool = False) -> "Dataset":
        """Open a dataset. Without ``validate``, a missing or invalid description is ignored."""
        if not root.is_dir() or not os.access(root, os.R_OK | os.X_OK):
            raise MissingInput(
                f"{root} does not exist or is not a readable folder. Check the path. In a "
                "container, also check that the folder is mounted."
            )
        path = root / DESCRIPTION
        skip = "or pass --skip-bids-validation"
        if validate and not os.path.lexists(path):
            raise InvalidBIDS(
                f"{path} is missing. Give the top-level folder of the dataset, {skip}."
            )
        try:
            description = files.read_json(path)
        except (InvalidBIDS, MissingInput):
            if validate:
                raise
            description = {}
        for key in ("Name", "BIDSVersion"):
            if validate and key not in description:
                raise InvalidBIDS(f"{path} has no '{key}', which BIDS requires. Add it, {skip}.")
        return cls(root, description)

    @property
    def _pipelines(self) -> list[dict[str, Any]]:
        """Return the entries of GeneratedBy. Old versions of fMRIPrep use PipelineDescription."""
        listed = self.description.get("GeneratedBy") or self.description.get("PipelineDescription")
        listed = listed if isinstance(listed, list) else [listed]
        return [item for item in listed if isinstance(item, dict)]

    @property
    def generators(self) -> list[str]:
        """Return the names of the pipelines that generated the dataset, in lower case."""
        return [str(item.get("Name")).lower() for item in self._pipelines]

    def version_of(self, generator: str) -> str:
        """Return a pipeline's version if it is listed first, and otherwise an empty string.

        The pipeline that is listed first is the one that wrote the files.
        """
        first = self.generators[:1] == [generator]
        return str(self._pipelines[0].get("Version", "")) if first else ""

    @property
    def kind(self) -> str:
        """Return "raw", "derivative" or "study"."""
        declared = self.description.get("DatasetType")
        if declared in ("derivative", "study"):
            return declared
        return "derivative" if declared is None and "fmriprep" in self.generators else "raw"

    @cached_property
    def _ignored(self) -> GitIgnoreSpec:
        path = self.root / ".bidsignore"
        lines = path.read_text(errors="replace").splitlines() if path.is_file() else []
        with suppress(ValueError):
            return GitIgnoreSpec.from_lines(lines)
        return GitIgnoreSpec([])

    def ignores(self, path: Path) -> bool:
        """Say whether the dataset's ``.bidsignore`` covers a file."""
        return self._ignored.match_file(path.relative_to(self.root))


def require_writable(folder: Path) -> None:
    """Create the folder if needed, and check that a file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, prefix=".", buffering=0) as probe:
            probe.write(b"probe")
    except OSError as error:
        raise CannotWrite(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder, or fix its "
            "permissions. With Docker, pass --user $(id -u):$(id -g)."
        ) from error


def require_outside(folder: Path, inputs: list[Path]) -> None:
    """Refuse a folder inside an input dataset, unless it is under ``derivatives/``."""
    for root in inputs:
        if folder.is_relative_to(root) and not folder.parent.is_relative_to(root / "derivatives"):
            raise BadUsage(
                f"{folder} is the input dataset {root} or lies inside it, and fmrilica never "
                "writes to its input. Choose a folder outside the dataset, or one such as "
                f"{root / 'derivatives' / 'fmrilica'}."
            )


def start_output(root: Path, version: str, links: dict[str, Path], bidsignore: str) -> None:
    """Write the output's description and ``.bidsignore``. Refuse another program's dataset.

    ``links`` gives the datasets that BIDS URIs point into, by name.
    """
    require_writable(root)
    before = Dataset.open(root)
    if before.description and "fmrilica" not in before.generators:
        raise BadUsage(
            f"{root} contains a dataset that fmrilica did not write. Choose another output folder."
        )
    uris = {name: f"file://{quote(str(path))}" for name, path in links.items()}
    description = {"Name": "fmrilica: model-free decompositions of fMRI runs"} | before.description
    description |= {
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "fmrilica", "Version": version}],
        "DatasetLinks": before.description.get("DatasetLinks", {}) | uris,
    }
    files.write_json(root / DESCRIPTION, description)
    ignore = root / ".bidsignore"
    earlier = ignore.read_text(errors="replace").splitlines() if ignore.is_file() else []
    lines = dict.fromkeys([*bidsignore.splitlines(), *earlier])  # the user may have added some
    files.write_text(ignore, "\n".join([*lines, ""]))
