"""This module holds what all nodes share: their threads, their record, and how they fail."""

import json
import math
import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits

from fmrilica.algorithms.arrays import UnsuitableData
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import Options
from fmrilica.formats.derivatives.outputs import METHOD_OUTPUTS, RUN_OUTPUTS, Files
from fmrilica.formats.derivatives.sidecars import RunSidecar, Sidecar
from fmrilica.formats.io.errors import BadData, UserError
from fmrilica.formats.io.maps import copy_output
from fmrilica.formats.io.surfaces import write_meshes

PROGRESS_FILE = "progress"
PROGRESS_SECONDS = 0.2
MANIFEST = "manifest.json"  # lists the size of every file that a finished step wrote

S = TypeVar("S", bound=Sidecar)


class StepRefused(Exception):
    """This carries a ``UserError`` as JSON, since nipype passes only text between processes."""


@dataclass
class Record(Generic[S]):
    """A record holds what a step adds to the derivatives.

    ``facts`` are entries for the sidecar, and ``files`` gives the path of each file by its output
    key. ``notes`` say what was inferred about the user's files.
    """

    facts: S = field(default_factory=lambda: cast(S, {}))
    warnings: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, *others: dict[str, Any]) -> None:
        """Add the records of other steps, which nipype passes on as dictionaries."""
        for other in others:
            self.facts.update(other["facts"])
            self.warnings += other["warnings"]
            self.notes += other.get("notes", [])  # a kept work folder may have none
            self.files |= other["files"]

    def copy_to(self, target: Files) -> None:
        """Copy the staged files to their places in the derivatives."""
        for key, staged in self.files.items():
            copy_output(Path(staged), target.plain(key))


class StepInputs(BaseInterfaceInputSpec):
    source = traits.Str(nohash=True, desc="the file to name in errors about the data")
    version = traits.Str(desc="the version of fmrilica, so that an upgrade reruns every node")
    paths = traits.Str(desc="the input paths, since nipype hashes only file sizes and times")
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class DerivativesInputs(StepInputs):
    """These are the inputs of a node that reads or writes the output folder directly."""

    output_dir = traits.Str(mandatory=True)


class StepOutputs(TraitedSpec):
    record = traits.Dict()


class Step(SimpleInterface):
    """This is the base class of all nodes.

    A subclass implements ``work``, and may add to ``self.record`` there.
    """

    input_spec: Any = StepInputs
    output_spec: Any = StepOutputs
    outputs_table: ClassVar = RUN_OUTPUTS | METHOD_OUTPUTS
    record: Record[Any]
    _last_progress_time = -math.inf

    def work(self) -> dict[str, Any] | None:
        """Do the work of the node, and return its outputs by name if it has any."""
        raise NotImplementedError

    def run_in(self, folder: Path) -> dict[str, Any]:
        """Run the step in ``folder`` without nipype, and return its outputs.

        Bad input raises a ``UserError``.
        """
        self.folder, self.record = folder, Record()
        with naming_file_in_errors(self.inputs.source), serial_blas():
            return (self.work() or {}) | {"record": vars(self.record)}

    def _run_interface(self, runtime: Any) -> Any:
        try:
            self._results = self.run_in(Path(runtime.cwd))
        except UserError as error:
            refusal = {"code": error.exit_code, "message": str(error)}
            raise StepRefused(json.dumps(refusal)) from None
        written = [path for path in self.folder.resolve().rglob("[!_]*") if path.is_file()]
        sizes = {str(path): path.stat().st_size for path in written if path.name != PROGRESS_FILE}
        (self.folder / MANIFEST).write_text(json.dumps(sizes))
        return runtime

    def stage(self, key: str) -> Path:
        """Return the path at which to write the derivative ``key``, so that it is published."""
        path = self.folder / f"{key}_{self.outputs_table[key].split('_')[-1]}"
        self.record.files[key] = str(path)
        return path

    def stage_meshes(self, image: Path, domain: SurfaceDomain) -> None:
        """Write the meshes of ``domain`` beside ``image``, so that they are published."""
        written = write_meshes(image, domain.meshes)
        self.record.files |= {kind: str(path) for kind, path in written.items()}

    def options(self, **settings: Any) -> Options:
        """Return ``settings`` as options, with this node's threads and its progress bar."""
        return Options(**settings, n_jobs=self.inputs.num_threads, progress=self.report_progress)

    def report_progress(self, done: int, total: int) -> None:
        """Write the progress to a file, from which the main process draws the progress bar."""
        if done == total or time.monotonic() > self._last_progress_time + PROGRESS_SECONDS:
            (self.folder / PROGRESS_FILE).write_text(f"{done} {total}")
            self._last_progress_time = time.monotonic()

    def save_pickle(self, name: str, content: object) -> str:
        """Save an object for a later step, which reads it with ``load_pickle``."""
        path = self.folder / f"{name}.pickle"
        with path.open("wb") as file:
            pickle.dump(content, file, pickle.HIGHEST_PROTOCOL)
        return str(path)


class RunStep(Step):
    """This is a step that adds entries to the sidecar of a run."""

    record: Record[RunSidecar]


def load_pickle(path: str) -> Any:
    with Path(path).open("rb") as file:
        return pickle.load(file)


@contextmanager
def naming_file_in_errors(source: str) -> Iterator[None]:
    """Turn an algorithm's ``UnsuitableData`` into an error that names the file ``source``."""
    try:
        yield
    except UnsuitableData as error:
        raise BadData(f"{source}: {error}.") from None
