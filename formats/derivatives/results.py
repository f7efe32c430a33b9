"""This module reads fmrilica's results. A file is read only when something in it is needed."""

import json
import time
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.settings import Settings
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import outputs, sidecars
from fmrilica.formats.derivatives.migrations import migrated, preparation_key, with_labels
from fmrilica.formats.derivatives.outputs import FORMAT_VERSION, TEMPLATE, Files
from fmrilica.formats.derivatives.sidecars import Denoising, GroupSidecar, Sidecar
from fmrilica.formats.io import files, image_names
from fmrilica.formats.io.errors import BadData, StrPath
from fmrilica.formats.io.maps import AnyImage, open_image
from fmrilica.formats.io.tables import read_output_table

_TEXT_COLUMNS = (
    *("component", "task_condition", "artefact", "linked_to", "group_component"),
    *("label", "noise_kind", "decided_by", "rules_kind", "rules_reason"),
    *("network", "best_network", "measure", "other_component", "contrast"),
    *("participant_id", "session", "run", "source", "structure"),
)
_LARGE_BYTES = 1 << 17
# Some file systems count whole seconds, so a newer file could change again and keep its times.
_SETTLED_SECONDS = 2

F = TypeVar("F", bound=Files, covariant=True)
S = TypeVar("S", bound=Sidecar, covariant=True)


def checksum(path: Path) -> str:
    """Return the checksum of a file or a GIFTI pair, as text that a spreadsheet keeps."""
    paths = tuple(image_names.files_of(path))
    found = [file.stat() for file in paths]
    if any(s.st_size < _LARGE_BYTES or time.time() < s.st_ctime + _SETTLED_SECONDS for s in found):
        return _read_checksum(paths)
    states = tuple((s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in found)
    return _remembered_checksum(paths, states)


def _read_checksum(paths: tuple[Path, ...]) -> str:
    return f"crc{zlib.crc32(b''.join(file.read_bytes() for file in paths)):08x}"


@lru_cache(maxsize=64)
def _remembered_checksum(paths: tuple[Path, ...], _states: object) -> str:
    """Read large files only once in each state. Every run asks for its group's maps."""
    return _read_checksum(paths)


@dataclass(frozen=True)
class Result(Generic[F, S]):
    """This reads a published result of any kind."""

    files: F

    @property
    def name(self) -> str:
        return self.files.name

    @property
    def method(self) -> str:
        return self.files.method

    @cached_property
    def sidecar(self) -> S:
        """Return the sidecar in today's format, whichever release wrote it."""
        sidecar = files.read_json(path := self.files["sidecar"], BadData)
        version = sidecar.get("FormatVersion")
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise BadData(
                f"{path} has format version {version}, but this release of fmrilica reads only "
                f"versions up to {FORMAT_VERSION}. Upgrade fmrilica, or run the analysis again."
            )
        return cast(S, migrated(sidecar, self.name))

    @property
    def sides_known(self) -> bool:
        return bool(self.sidecar.get("SidesKnown", True))

    def has(self, key: str) -> bool:
        return self.files[key].exists()

    def table(self, key: str) -> pd.DataFrame:
        table = read_output_table(self.files[key], _TEXT_COLUMNS)
        return with_labels(table) if key == "metrics" else table

    def matrix(self, key: str) -> Array:
        """Read a table that has one row and one column per component."""
        return read_output_table(self.files[key]).drop(columns="component").to_numpy(float)

    def image(self, key: str) -> AnyImage:
        return open_image(self.files[key])


class RunResult(Result[outputs.RunFiles, sidecars.RunSidecar]):
    """This reads a decomposition or a dual regression of one run."""

    @property
    def entities(self) -> entities.Entities:
        return entities.parse(self.name)

    @property
    def participant(self) -> str:
        return f"sub-{self.entities['sub']}"

    @property
    def identity(self) -> str:
        """Return a checksum that changes when the run is analysed again with another result."""
        return checksum(self.files["mixing"])

    @property
    def noise(self) -> list[str]:
        """Return the names of the components that are labelled noise."""
        metrics = self.table("metrics")
        return list(metrics["component"][metrics["label"] == "noise"])

    @property
    def fits_the_run(self) -> bool:
        """Return False if the input was replaced, and only other methods were run again."""
        return self.image("components").grid.matches(self.image("mask").grid)

    @property
    def preparation(self) -> list[Any]:
        return preparation_key(self.sidecar)

    @property
    def positions(self) -> Array:
        """Return the position of each analysed volume in the run as it was scanned."""
        facts = self.sidecar
        every = facts.get("VolumePositions", range(facts["NumberOfVolumes"]))
        return np.array(every)[facts["DummyScans"] :]

    @property
    def times(self) -> Array:
        """Return the time of each analysed volume, in seconds."""
        return self.sidecar["StartTime"] + self.sidecar["RepetitionTime"] * self.positions

    @property
    def mixing(self) -> Array:
        """Return the time courses (analysed volumes, components)."""
        return self.table("mixing").to_numpy()[self.sidecar["DummyScans"] :]

    @property
    def cleaning(self) -> Denoising | None:
        """Describe the run's last cleaning, if it was made with the components of this series."""
        cleaned = Result[Files, sidecars.CleanedSidecar](self.files.cleaned)
        if not cleaned.files.is_whole:
            return None
        facts = cleaned.sidecar["Denoising"]
        return facts if facts["Run"] == self.name and "Quality" in facts else None

    def setting_differs(self, name: str, asked: Any) -> bool:
        """Return True if ``asked`` is not the setting's default, and differs from the sidecar."""
        as_stored = json.loads(json.dumps(asked))
        return asked != getattr(Settings, name) and as_stored != self.sidecar["Settings"].get(name)

    def require_source(self, image: AnyImage) -> None:
        """Refuse an image that cannot be the run that was decomposed."""
        self.require_volumes(image.path, image.n_volumes)
        if not (self.fits_the_run and image.grid.matches(self.image("mask").grid)):
            raise BadData(
                f"{image.path} is not on the same grid as its {self.method} components. Run the "
                "participant level again to decompose it."
            )

    def require_volumes(self, path: StrPath, count: int) -> None:
        """Refuse a file that has another number of volumes than the run that was decomposed."""
        if count != self.sidecar["NumberOfVolumes"]:
            raise BadData(
                f"{path} has {counted(count, 'volume')}, but the run that was decomposed has "
                f"{self.sidecar['NumberOfVolumes']}. Both must have the same volumes."
            )


class GroupResult(Result[outputs.GroupFiles, GroupSidecar]):
    """This reads the group components of a matching, or the maps given with --networks."""

    @property
    def is_given(self) -> bool:
        return self.method == TEMPLATE

    @cached_property
    def summary(self) -> GroupSidecar | None:
        """Return the sidecar of the group's dual regressions, if it has any."""
        found = Result[outputs.SummaryFiles, GroupSidecar](self.files.summary)
        return found.sidecar if found.files.is_whole else None


class ComparisonResult(Result[outputs.ContrastFiles, sidecars.ComparisonSidecar]):
    """This reads the tests of one effect."""

    @property
    def is_check(self) -> bool:
        """Return True if this method was compared only to check the findings of another."""
        return self.sidecar["PrimaryMethod"] not in (None, self.method)
