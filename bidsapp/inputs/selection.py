"""This module decides which subjects and runs the user asked for."""

from argparse import Namespace
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from fmrilica.formats.bids import entities
from fmrilica.formats.bids.entities import Entities
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadUsage, NothingFound, listed

_VERSION_ENTITIES = ("rec", "echo", "part", "chunk", "space", "cohort", "res", "desc")
_SURFACE_EXTENSIONS = ("dtseries.nii", "func.gii")
_ENTITIES = {*entities.SCAN_ENTITIES, *_VERSION_ENTITIES}
_RUN_SPACES = ("native", "func", "run", "boldref", "sbref")
_IMPLIED = ("datatype", "suffix", "extension")
_ANY = ("*", "<Query.ANY: 2>", "<Query.REQUIRED: 2>")
_ANY_OR_NONE = "<Query.OPTIONAL: 3>"

Filter = tuple[str, tuple[str | None, ...]]


@dataclass(frozen=True)
class Selection:
    """A selection holds the requested subject ``labels`` and the ``filters`` on runs.

    Each filter pairs an entity with its accepted values. None means absent, and "*" means any
    value.
    """

    labels: tuple[str, ...]
    filters: tuple[Filter, ...]

    @classmethod
    def from_args(cls, args: Namespace) -> "Selection":
        flags = {"ses": args.session_label, "task": args.task_id}
        filters: list[Filter] = [(key, _bare(key, flags[key])) for key in flags if flags[key]]
        if args.space:
            filters += space_filters(args.space)
        if args.bids_filter_file:
            filters += _read_filters(args.bids_filter_file)
        return cls(_bare("sub", args.participant_label or []), tuple(filters))

    def subjects(self, root: Path, *others: Path) -> list[str]:
        """Return the requested subjects, or all those in ``root`` if none was requested.

        A requested subject must be in ``root`` or in one of the ``others``.
        """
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

    def accepts(self, file_entities: Entities, ignored: tuple[str, ...] = ()) -> bool:
        """Say whether a file passes all filters, apart from those on the ``ignored`` entities."""
        return all(
            ("*" in values and key in file_entities)
            or any(entities.same(key, v, file_entities.get(key)) for v in values)
            for key, values in self.filters
            if key not in ignored
        )

    def accepts_result(self, name: str) -> bool:
        """Say whether an output passes the filters. Its name no longer has its input's ``desc``."""
        return self.accepts_combined(entities.parse(name), "desc", "hemi", "extension")

    def accepts_combined(self, file_entities: Entities, *ignored: str) -> bool:
        """Apply the filters, but skip those on ``echo`` and ``part`` if the file lacks them."""
        return self.accepts(file_entities, (*ignored, *({"echo", "part"} - file_entities.keys())))

    def filters_on(self, key: str) -> bool:
        """Say whether there is a filter on the entity ``key``."""
        return any(key == name for name, _ in self.filters)

    def __str__(self) -> str:
        return ", ".join(f"{key} {'/'.join(map(str, values))}" for key, values in self.filters)


def space_filters(label: str) -> list[Filter]:
    """Turn the name of a space, as fMRIPrep's ``--output-spaces`` takes it, into filters.

    >>> space_filters("MNI152NLin6Asym:res-2")
    [('space', ('MNI152NLin6Asym',)), ('res', ('2',))]
    """
    space, *modifiers = label.removeprefix("space-").split(":")
    pairs = {"space": space} | entities.parse("_".join(modifiers))
    return [(key, _spellings(key, value)) for key, value in pairs.items()]


def _spellings(key: str, value: str | None) -> tuple[str | None, ...]:
    """Return the values in file names that a requested value stands for.

    Some names in fMRIPrep's ``--output-spaces`` differ from those in its files.
    """
    if key == "space" and value in _RUN_SPACES:
        return (*_RUN_SPACES, None)
    if key == "space" and value in ("anat", "T1w"):
        return ("T1w", "anat")
    return (value, None) if (key, value) == ("res", "native") else (value,)


def _bare(key: str, labels: list[str]) -> tuple[str, ...]:
    """Remove a prefix such as ``sub-`` from the labels, and drop repeated labels."""
    return tuple(dict.fromkeys(label.removeprefix(f"{key}-") for label in labels))


def _read_filters(path: Path) -> list[Filter]:
    """Read the ``bold`` entry of the file given as ``--bids-filter-file``."""
    content = files.read_json(path, BadUsage)
    query = content.get("bold", {})
    if not isinstance(query, dict) or not all(isinstance(v, dict) for v in content.values()):
        raise BadUsage(
            f"{path} is not a valid BIDS filter file. It should look like "
            '{"bold": {"run": [1, 2]}}.'
        )
    filters, short_names = [], _short_names()
    for name, wanted in query.items():
        key: str = short_names.get(name) or name
        if key == "extension":
            filters += _surface_format(wanted)
        if key in _IMPLIED:
            continue
        # Pipelines invent short entities, but a long word close to a known one is a typing error.
        near = get_close_matches(key, [*short_names, *_ENTITIES], 1, 0.8)
        if key not in _ENTITIES and (not key.isalnum() or (near and len(key) > 3)):
            advice = (
                f"Did you mean '{near[0]}'?"
                if near
                else "Write the entity as it appears in the file names."
            )
            raise BadUsage(f"{path} filters on '{name}', which is not a BIDS entity. {advice}")
        choices = wanted if isinstance(wanted, list) else [wanted]
        if _ANY_OR_NONE in choices:  # every file passes, as if there were no filter
            continue
        values = map(_filter_value, choices)
        filters.append((key, tuple(form for value in values for form in _spellings(key, value))))
    return filters


def _surface_format(extensions: object) -> list[Filter]:
    """Return a filter if only CIFTI or GIFTI files are asked for. Any NIfTI file fits otherwise."""
    asked = extensions if isinstance(extensions, list) else [extensions]
    bare = tuple(str(extension).removeprefix(".") for extension in asked)
    return [("extension", bare)] if bare and set(bare) <= set(_SURFACE_EXTENSIONS) else []


def _short_names() -> dict[str, str]:
    """Map the names in a filter file, such as ``subject``, to those in file names (``sub``).

    A filter file uses the default names of pybids. The full BIDS names of ``res`` and ``desc`` are
    accepted too.
    """
    from bids.layout import parse_file_entities  # imported late, because that is slow

    names = {name: key for key in _ENTITIES for name in parse_file_entities(f"/{key}-1")}
    return names | {"resolution": "res", "description": "desc"}


def _filter_value(value: object) -> str | None:
    if value is None or value == "<Query.NONE: 1>":
        return None
    return "*" if value in _ANY else str(value)
