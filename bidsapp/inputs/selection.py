"""Which subjects and runs were asked for."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from fmrilica.formats import entities, files
from fmrilica.formats.cohorts import listed
from fmrilica.formats.entities import Entities
from fmrilica.formats.errors import BadUsage, NothingFound

# A filter file uses pybids' names for entities.
_SHORT_NAMES = {
    **{"subject": "sub", "session": "ses", "acquisition": "acq", "ceagent": "ce"},
    **{"reconstruction": "rec", "direction": "dir", "resolution": "res", "description": "desc"},
}
_ENTITIES = {*_SHORT_NAMES.values(), "task", "run", "echo", "part", "chunk", "space", "cohort"}
_IMPLIED = ("datatype", "suffix", "extension")
_ANY = ("*", "<Query.ANY: 2>", "<Query.REQUIRED: 2>")

Filter = tuple[str, tuple[str | None, ...]]


@dataclass(frozen=True)
class Selection:
    """``filters`` pairs an entity with its accepted values: None for absent, "*" for any."""

    labels: tuple[str, ...]
    filters: tuple[Filter, ...]

    @classmethod
    def of(cls, args: Namespace) -> "Selection":
        flags = {"ses": args.session_label, "task": args.task_id}
        filters: list[Filter] = [
            (key, _bare(key, labels)) for key, labels in flags.items() if labels
        ]
        if args.space:
            filters += space_filters(args.space)
        if args.bids_filter_file:
            filters += _read_filters(args.bids_filter_file)
        return cls(_bare("sub", args.participant_label or []), tuple(filters))

    def subjects(self, root: Path, *others: Path) -> list[str]:
        """Those asked for, which must be in one of the folders; else all that are in ``root``."""
        folders = (root, *others)
        unknown = [
            f"sub-{label}"
            for label in self.labels
            if "/" in label or not any((folder / f"sub-{label}").is_dir() for folder in folders)
        ]
        if self.labels and not unknown:
            return list(self.labels)
        present = entities.subjects_in(root)
        if unknown:
            raise NothingFound(
                f"{root} has no {listed(unknown)}. It has: {listed(present) or 'no subjects'}. "
                "Correct --participant-label."
            )
        return present

    def accepts(self, own: Entities, but: tuple[str, ...] = ()) -> bool:
        return all(
            ("*" in values and key in own)
            or any(entities.same(key, v, own.get(key)) for v in values)
            for key, values in self.filters
            if key not in but
        )

    def accepts_result(self, name: str) -> bool:
        """An output's name no longer says which ``desc`` its input had."""
        return self.accepts(entities.parse(name), but=("desc",))

    def names(self, key: str) -> bool:
        return any(key == name for name, _ in self.filters)

    def __str__(self) -> str:
        return ", ".join(f"{key} {'/'.join(map(str, values))}" for key, values in self.filters)


def space_filters(label: str) -> list[Filter]:
    """
    >>> space_filters("MNI152NLin6Asym:res-2")
    [('space', ('MNI152NLin6Asym',)), ('res', ('2',))]
    """
    space, *modifiers = label.removeprefix("space-").split(":")
    filters: list[Filter] = [("space", (space, None) if space == "native" else (space,))]
    return filters + [(key, (value,)) for key, value in entities.parse("_".join(modifiers)).items()]


def _bare(key: str, labels: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(label.removeprefix(f"{key}-") for label in labels))


def _read_filters(path: Path) -> list[Filter]:
    content = files.read_json(path, BadUsage)
    query = content.get("bold", {})
    if not isinstance(query, dict) or not all(isinstance(v, dict) for v in content.values()):
        raise BadUsage(f'{path} is no filter file. Write it as {{"bold": {{"run": [1, 2]}}}}.')
    filters = []
    for name, wanted in query.items():
        key = _SHORT_NAMES.get(name, name)
        if key in _ENTITIES:
            values = wanted if isinstance(wanted, list) else [wanted]
            filters.append((key, tuple(map(_filter_value, values))))
        elif key not in _IMPLIED:
            known = ", ".join(sorted(_ENTITIES))
            raise BadUsage(f"{path} filters on '{name}', which is no entity. Use one of: {known}.")
    return filters


def _filter_value(value: object) -> str | None:
    if value is None or value == "<Query.NONE: 1>":
        return None
    return "*" if value in _ANY else str(value)
