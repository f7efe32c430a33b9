"""This module finds a run's repetition time (TR) and the time at which it starts."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.frames import FrameReader

MAX_TR = 100.0  # seconds; anything longer is a number of milliseconds


def repetition_time(
    image: FrameReader, metadata: dict[str, Any], sidecar: str
) -> tuple[float, list[str]]:
    """Return the TR in seconds, and any warnings. The metadata take priority over the header.

    ``sidecar`` names the file that the TR in ``metadata`` came from, for error messages.
    """
    if "VolumeTiming" in metadata and "RepetitionTime" not in metadata:
        return _even_spacing(image, metadata["VolumeTiming"]), []
    if "RepetitionTime" not in metadata:
        tr = from_header(image, "Add a JSON sidecar that gives the RepetitionTime in seconds.")
        return tr, [
            f"No sidecar gives a RepetitionTime, so the value in the image header ({tr:g} s) is "
            "used."
        ]
    tr = _seconds(metadata, "RepetitionTime", sidecar)
    if not 0 < tr <= MAX_TR:
        cause = "looks like milliseconds" if tr > 0 else "is not above 0"
        raise BadData(f"{sidecar}: a RepetitionTime of {tr:g} {cause}. Give it in seconds.")
    if header_agrees(image, tr):
        return tr, []
    return tr, [
        f"The repetition time is {image.header_tr:g} s in the image header, but {tr:g} s in the "
        "sidecar. The value in the sidecar is used."
    ]


def header_agrees(image: FrameReader, tr: float) -> bool:
    """Say whether the file gives the same TR. Many GIFTI files give none, which is no fault."""
    is_unstated = not image.header_tr and Path(image.path).suffix == ".gii"
    return is_unstated or math.isclose(tr, image.header_tr, rel_tol=1e-3)


def from_header(image: FrameReader, remedy: str) -> float:
    """Return the header's TR in seconds. If it is implausible, raise an error with ``remedy``."""
    if not 0 < (tr := image.header_tr) <= MAX_TR:
        raise BadData(
            f"No RepetitionTime is given for {image.path}, and the value in its header ({tr:g} s) "
            f"is not plausible. It may be unset or in milliseconds. {remedy}"
        )
    return tr


def _even_spacing(image: FrameReader, times: Any) -> float:
    """Return the interval between the times in VolumeTiming, which must be evenly spaced."""
    numbers = isinstance(times, list) and all(isinstance(time, int | float) for time in times)
    steps = np.diff(times) if numbers and len(times) == image.n_volumes else np.zeros(1)
    if not (steps.min() > 0 and np.ptp(steps) < 0.01 * steps.mean()):
        raise BadData(
            f"The VolumeTiming of {image.path} does not give one time per volume at even "
            "intervals. A run with uneven sampling cannot be filtered. Leave the run out."
        )
    return float(steps.mean())


def start_time(metadata: dict[str, Any], sidecar: str, tr: float, raw: bool) -> float:
    """Return the time in seconds that the first volume stands for.

    The slices of a ``raw`` volume are spread over its TR, so it stands for their mean time.
    """
    onsets = metadata.get("VolumeTiming")
    first = onsets[0] if isinstance(onsets, list) and onsets else 0
    start = float(first) if isinstance(first, int | float) and math.isfinite(first) else 0.0
    if "StartTime" in metadata:  # it counts from the volume's own onset
        return start + _seconds(metadata, "StartTime", sidecar)
    return start + mean_slice_time(metadata, tr) if raw else start


def mean_slice_time(metadata: dict[str, Any], tr: float) -> float:
    """Return the mean time of a volume's slices, in seconds from the start of the volume.

    This is half a TR, unless the metadata give the slice times or a pause between volumes. Invalid
    values in the metadata are ignored.
    """

    def is_valid(value: Any) -> bool:
        return isinstance(value, int | float) and 0 <= value <= tr

    slices = metadata.get("SliceTiming")
    if isinstance(slices, list) and slices and all(map(is_valid, slices)):
        return float(np.mean(slices))
    for key in ("FrameAcquisitionDuration", "AcquisitionDuration"):
        if is_valid(metadata.get(key)):
            return metadata[key] / 2
    return (tr - metadata["DelayTime"] if is_valid(metadata.get("DelayTime")) else tr) / 2


def _seconds(metadata: dict[str, Any], key: str, sidecar: str) -> float:
    value = metadata[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise BadData(f"{sidecar}: {key} is {value!r}. Give a number of seconds, without quotes.")
    return float(value)
