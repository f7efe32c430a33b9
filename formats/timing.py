"""When each volume was taken."""

import math
from typing import Any

from fmrilica.formats.errors import BadData
from fmrilica.formats.images import Image

MAX_TR = 100.0  # seconds; anything longer is a number of milliseconds
_SECONDS_PER_UNIT = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def repetition_time(
    image: Image, metadata: dict[str, Any], sidecar: str
) -> tuple[float, list[str]]:
    """In seconds, with warnings. The ``sidecar`` that gave ``metadata`` wins over the header."""
    unit = image.units[1]
    in_header = float(f"{image.header['pixdim'][4] * _SECONDS_PER_UNIT.get(unit, 1.0):.7g}")
    if "RepetitionTime" not in metadata:
        if not 0 < in_header <= MAX_TR:
            raise BadData(
                f"{image.path} has no sidecar with a RepetitionTime, and its header's is "
                f"{in_header:g} s (milliseconds?). Add a JSON sidecar that gives it in seconds."
            )
        return in_header, [
            f"No sidecar gives a RepetitionTime. The header's {in_header:g} s is used."
        ]
    tr = _seconds(metadata, "RepetitionTime", sidecar)
    if not 0 < tr <= MAX_TR:
        cause = "looks like milliseconds" if tr > 0 else "is not above 0"
        raise BadData(f"{sidecar}: a RepetitionTime of {tr:g} {cause}. Give it in seconds.")
    if math.isclose(tr, in_header, rel_tol=1e-3):
        return tr, []
    return tr, [f"The header's TR is {in_header:g} s. The sidecar's {tr:g} s is used."]


def start_time(metadata: dict[str, Any], sidecar: str) -> float:
    return _seconds(metadata, "StartTime", sidecar) if "StartTime" in metadata else 0.0


def _seconds(metadata: dict[str, Any], key: str, sidecar: str) -> float:
    value = metadata[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise BadData(f"{sidecar}: {key} is {value!r}. Give a number of seconds, without quotes.")
    return float(value)
