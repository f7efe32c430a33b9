"""This module describes the volumes that are left out of a run, in sidecars and in warnings."""

from fmrilica.algorithms.wording import counted
from fmrilica.formats.derivatives.sidecars import RunSidecar

LeftOut = dict[int, str]  # the reason for each volume, which is counted from 0

_EXPLANATIONS = {
    "blank": "blank, with no signal",
    "incomplete": "incomplete, with no signal in some slices",
    "spike": "a spike, very different from the neighbouring volumes",
}
_MAX_LISTED = 10


def indices_by_reason(left_out: LeftOut) -> dict[str, list[int]]:
    """Return the sorted volumes for each reason, as a sidecar records them."""
    volumes = {key: sorted(i for i in left_out if left_out[i] == key) for key in _EXPLANATIONS}
    return {reason: indices for reason, indices in volumes.items() if indices}


def left_out_volumes(sidecar: RunSidecar) -> LeftOut:
    """Read the volumes that were left out from a sidecar."""
    volumes = sidecar.get("LeftOutVolumes", {})
    return {index: reason for reason, indices in volumes.items() for index in indices}


def left_out_warnings(left_out: LeftOut) -> list[str]:
    """Return one warning per reason, which lists the volumes."""
    warnings = []
    for reason, indices in indices_by_reason(left_out).items():
        named = ", ".join(str(index + 1) for index in indices[:_MAX_LISTED])
        more = f" and {len(indices) - _MAX_LISTED} more" if len(indices) > _MAX_LISTED else ""
        warnings.append(
            f"Left out {counted(len(indices), 'volume')} as {_EXPLANATIONS[reason]}: {named}{more} "
            "(counted from 1). The other volumes keep their acquisition times."
        )
    return warnings
