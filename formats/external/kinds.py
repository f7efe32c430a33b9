"""This module decides whether a volume of a user's file holds labels, or one map.

The evidence is the file's name, its table, and the layout of its values, in that order.
"""

import re
from dataclasses import dataclass

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.networks.layout import layout
from fmrilica.algorithms.wording import counted

MAX_LABELS = 1200
MIN_LISTED = 0.8  # a table speaks for labels if it has rows for this share of the values
_OF_LABELS = re.compile(r"(?:^|[_-])(dseg|dparc|maxprob)(?=[_.-])", re.IGNORECASE)
_OF_A_MAP = re.compile(r"(?:^|[_-])(probseg|statmap|[ztf]stat\d*|pve_\d)(?=[_.-])", re.IGNORECASE)
_REMEDY = (
    "If that is wrong, end the file's name with _dseg for labels, or with _probseg for one map."
)


@dataclass(frozen=True)
class Kind:
    """A kind has the ``labels`` of a file, or none if it holds maps, and the messages about that.

    ``could_be_labels`` is True for one map whose values alone would also allow labels.
    """

    labels: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    could_be_labels: bool = False


def kind_of_volume(name: str, volume: Array, listed: set[int]) -> Kind:
    """Return the kind of a file with one volume. Its table has rows for the ``listed`` values."""
    values, obstacle = _label_values(volume)
    if obstacle and _OF_LABELS.search(name):
        warning = (
            f"{name} is named like a file of labels, but it {obstacle}, so it was read as one map. "
            "Labels must be whole numbers from 1 upwards. Resample them only with "
            "nearest-neighbour interpolation."
        )
        return Kind(warnings=(warning,))
    if not values:
        return Kind()
    if len(values) == 1:
        return Kind(values, (f"{name} was read as one region, which has the value {values[0]}.",))
    look = layout(np.rint(volume))
    stated = _stated_kinds(name, values, listed)
    seen = (
        "its values are constant within regions"
        if look.is_labels
        else "its values change gradually"
    )
    evidence = stated + ([(look.is_labels, seen)] if look.is_clear or not stated else [])
    is_labels = evidence[0][0]
    reasons = " and ".join(reason for says, reason in evidence if says == is_labels)
    against = " and ".join(reason for says, reason in evidence if says != is_labels)
    read = f"{name} was read as {f'{len(values)} labels' if is_labels else 'one map'}"
    labels = values if is_labels else ()
    if not (stated or look.is_clear):
        warning = (
            f"{read}, but it is not clear whether its values are labels or the values of one map. "
            f"{_REMEDY}"
        )
        return Kind(labels, (f"{read}.",), (warning,), not is_labels)
    warnings = (f"{read}, although {against}. {_REMEDY}",) if against else ()
    return Kind(labels, (f"{read}, because {reasons}.",), warnings, not is_labels)


def kind_of_surface(name: str, frame: Array, listed: set[int]) -> Kind:
    """Return the kind of a surface file that has one map, and no table of labels inside it."""
    values, _ = _label_values(frame)
    if not values:
        return Kind()
    stated = _stated_kinds(name, values, listed)
    if stated and not stated[0][0]:
        return Kind(notes=(f"{name} was read as one map, because {stated[0][1]}.",))
    read = f"{name} was read as {counted(len(values), 'label')}"
    doubt = (
        f"{read}, but it is not clear whether its values are labels or the values of one map. "
        f"{_REMEDY}"
    )
    return Kind(values, (f"{read}.",), () if stated or len(values) == 1 else (doubt,))


def kind_of_stack(name: str, first: Array) -> Kind:
    """Return the kind of a file with several volumes, which are always read as maps."""
    values, _ = _label_values(first)
    if len(values) < 2 or _OF_A_MAP.search(name) or layout(np.rint(first)) != (True, True):
        return Kind()
    warning = (
        f"{name} was read as one map per volume, but its first volume looks like labels. To use "
        "those labels, save that volume as a file of its own."
    )
    return Kind(warnings=(warning,))


def _label_values(volume: Array) -> tuple[tuple[int, ...], str | None]:
    """Return the values that could be labels, or else the reason why there are none."""
    rounded = np.rint(volume)
    if np.abs(volume - rounded).max() >= 0.01:
        return (), "has values that are not whole numbers"
    values = np.unique(rounded)
    if values[0] < 0:
        return (), "has negative values"
    if len(values) > MAX_LABELS:
        return (), f"has more than {MAX_LABELS} different values"
    return tuple(int(value) for value in values if value), None


def _stated_kinds(name: str, values: tuple[int, ...], listed: set[int]) -> list[tuple[bool, str]]:
    """Return whether the name and the table speak for labels, each with its reason."""
    words = [
        (found.start(), pattern is _OF_LABELS, f"its name contains '{found[1]}'")
        for pattern in (_OF_LABELS, _OF_A_MAP)
        for found in pattern.finditer(name)
    ]
    stated = [max(words)[1:]] if words else []  # the last word is the suffix
    n_listed = max(sum(value - first in listed for value in values) for first in (0, 1))
    if n_listed >= MIN_LISTED * len(values):
        stated.append((True, "its table lists its values"))
    return stated
