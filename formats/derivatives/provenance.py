"""This module publishes every result, and says whether a result is still current.

Each sidecar records under ``MadeFrom`` the state in which its result found each of its inputs.
A name such as ``noise:sub-01_task-rest_desc-lica`` is an *aspect* of another result, here its noise
labels, whose present state can be looked up in the output folder. A name without a colon, such as
``maps``, is something that the command asked for. It counts only if a caller asks for it again.
The input files are recorded in that way too, as ``sources``, since only a job can find them.
"""

import json
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fmrilica.formats.derivatives import inventory, outputs
from fmrilica.formats.derivatives.outputs import FORMAT_VERSION, CleanedFiles, Files, RunFiles
from fmrilica.formats.derivatives.results import Result, RunResult, checksum
from fmrilica.formats.derivatives.sidecars import MadeFrom, Sidecar
from fmrilica.formats.external.melodic import remove_melodic
from fmrilica.formats.io import files, image_names

_LIBRARIES = ("fmrilica", "nibabel", "nilearn", "nipype", "numpy", "scipy", "SimpleITK")
_UNKNOWN = object()  # nothing in the folder tells, so the input counts as unchanged

installed_version = cache(version)  # each look-up searches the installed packages


@contextmanager
def publishing(target: Files, sidecar: Mapping[str, object], inputs: MadeFrom) -> Iterator[None]:
    """Withdraw any earlier result, let the caller write the new files, and then write the sidecar.

    A result without a sidecar is unfinished. So old and new files never pass for one result, even
    if the job is killed.
    """
    withdraw(target)
    yield
    recorded = {"MadeFrom": inputs}
    if not isinstance(target, CleanedFiles):  # for a BOLD series, BIDS means the scanner's software
        recorded["SoftwareVersions"] = {name: installed_version(name) for name in _LIBRARIES}
    files.write_json(target["sidecar"], {"FormatVersion": FORMAT_VERSION, **sidecar, **recorded})


def withdraw(target: Files) -> None:
    """Remove a result, beginning with its sidecar, and whatever a killed job left of it."""
    has_partials = any(target.folder.glob(f".*{files.PARTIAL}"))
    for key in ("sidecar", *target.outputs):
        # A cleaned hemisphere is a result of its own, and a cleaned CIFTI file has its own key.
        paths = [target.plain(key)] if key == "denoised" else image_names.forms(target.plain(key))
        for path in paths:
            (remove_melodic if key == "melodic" else files.remove)(path)
            if has_partials:
                files.remove_partials(target.folder, path.name)


def made_from(runs: Iterable[RunFiles], *aspects: str) -> MadeFrom:
    """Record the present state of these ``aspects`` of each of ``runs``."""
    return {input_name(aspect, run): _ASPECTS[aspect](run) for run in runs for aspect in aspects}


def input_name(aspect: str, run: RunFiles) -> str:
    return f"{aspect}:{run.name}_desc-{run.method}"


def parse_input_name(root: Path, name: str) -> tuple[str, RunFiles]:
    """Return the aspect and the result that ``input_name`` put into a name."""
    aspect, _, source = name.partition(":")
    run, _, method = source.partition("_desc-")
    return aspect, RunFiles(root, run, method)


def regressed_data(regression: RunResult) -> str:
    """Return a checksum of the data that a dual regression was made from, whatever its maps."""
    inputs = regression.sidecar["MadeFrom"]
    data = [value for name, value in sorted(inputs.items()) if name.startswith("input:")]
    data += [value for _, value in sorted(inputs.get("sources", {}).items())]
    return f"crc{zlib.crc32(json.dumps(data, sort_keys=True).encode()):08x}"


def is_current(target: Files, **asked: Any) -> bool:
    """Return True if a result is finished, and none of its inputs has changed.

    ``asked`` gives the state that an aspect must have, in place of the one in the folder. A tuple
    allows any of several states.
    """
    return target.is_whole and not changed_inputs(target, **asked)


def changed_inputs(target: Files, only: Collection[str] | None = None, **asked: Any) -> list[str]:
    """Return the names of a finished result's inputs that have changed, or are gone.

    If ``only`` lists some inputs, the others are not looked at.
    """
    changed, inputs = [], Result[Files, Sidecar](target).sidecar["MadeFrom"]
    for name in inputs if only is None else only:
        aspect, source = parse_input_name(target.root, name)
        present = asked.get(aspect, _UNKNOWN)
        if source.name and aspect not in asked:
            present = _ASPECTS[aspect](source)
        allowed = present if isinstance(present, tuple) else (present,)
        if present is not _UNKNOWN and inputs[name] not in allowed:
            changed.append(name)
    return changed


def regression_input(result: RunResult) -> dict[str, Any]:
    """Describe the data that a dual regression of this decomposed run would read now."""
    return _cleaned_input(result) | ({} if _has_denoised(result) else {"Cleaning": None})


def _has_denoised(result: RunResult) -> bool:
    """Say whether the cleaned series exists. For a GIFTI pair, both hemispheres must."""
    counts = {len(image_names.files_of(result.files[key])) for key in ("denoised", "mask")}
    return result.has("denoised") and len(counts) == 1


def _cleaned_input(result: RunResult) -> dict[str, Any]:
    facts, cleaning = result.cleaning, None
    if facts and is_current(result.files.cleaned):
        cleaning = {key: facts[key] for key in ("Decomposition", "Mode", "Removed")}
    mean = checksum(result.files["mean"])
    return {"Preparation": result.preparation, "Mean": mean, "Cleaning": cleaning}


def _preparation(run: RunFiles) -> list[Any]:
    return inventory.latest(inventory.decompositions(run.root, run.name)).preparation


def _identity(run: RunFiles) -> str | None:
    return RunResult(run).identity if run.is_whole else None


def _input(run: RunFiles) -> object:
    """Describe what a dual regression would read now.

    Maps that the user gave belong to no method, so they use the run's latest decomposition. A
    regression stays current if the large cleaned series that it read was only deleted.
    """
    found = inventory.decompositions(run.root, run.name)
    if run.method != outputs.TEMPLATE:
        found = [result for result in found if result.method == run.method]
    if not found:
        return _UNKNOWN
    result = inventory.latest(found)
    cleaned = _cleaned_input(result)
    return cleaned if _has_denoised(result) else (cleaned, cleaned | {"Cleaning": None})


def _group_maps(group: RunFiles) -> tuple[str, ...]:
    """Return the checksums of a group's maps, under any of the selections that were kept."""
    names = (f"{start}{group.name}" for start in ("", "ses-*_"))
    patterns = [
        form
        for name in names
        for key in ("components", "separated")
        for form in image_names.forms(outputs.GroupFiles(group.root, name, group.method).plain(key))
    ]
    return tuple(
        checksum(path) for pattern in patterns for path in pattern.parent.glob(pattern.name)
    )


_ASPECTS: dict[str, Callable[[RunFiles], object]] = {
    "preparation": _preparation,
    "components": _identity,
    "noise": lambda run: RunResult(run).noise if run.is_whole else None,
    "input": _input,
    "group": _group_maps,
    "regression": lambda run: _identity(run.regression(run.method)),
}
