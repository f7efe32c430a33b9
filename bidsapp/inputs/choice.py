"""This module chooses which version of a run is analysed, if there are several."""

from pathlib import Path

from fmrilica.formats.bids import entities
from fmrilica.formats.io.errors import BadUsage, InvalidBIDS
from fmrilica.formats.io.image_names import files_of, is_cifti, is_surface

DEFAULT_SPACE = "MNI152NLin2009cAsym"
_SURFACE_SPACES = ("fsLR", "fsaverage5")
_USUAL_DENSITIES = ("91k", "32k", "10k")
_DESCRIPTIONS = ("preproc", "", "denoised", "cleaned")  # the best first


def choose(versions: list[Path]) -> list[Path]:
    """Choose one version of a run. Return its separate echoes only if they were not combined."""
    versions = _with_entity(
        versions, "desc", min(_values(versions, "desc"), key=_rank_of_description)
    )
    spaces = _values(versions, "space")
    named = [space for space in spaces if space]
    default = next((space for space in (DEFAULT_SPACE, *_SURFACE_SPACES) if space in spaces), None)
    if not default and len(named) > 1:
        raise BadUsage(
            f"{versions[0].parent} has runs in several spaces: {', '.join(named)}. "
            "Choose one with --space."
        )
    versions = _one_surface_version(_with_entity(versions, "space", default or spaces[-1]))
    versions = _with_entity(versions, "res", min(_values(versions, "res"), key=_rank_of_resolution))
    versions = _with_entity(versions, "cohort", _values(versions, "cohort")[0])
    echoes = _values(versions, "echo")
    if len(versions) > len(echoes):
        duplicates = " and ".join(str(path) for path in versions)
        raise InvalidBIDS(f"{duplicates} are copies of the same run. Keep only one of them.")
    return [p for p in sorted(versions) if echoes[0] or "echo" not in entities.parse(p.name)]


def _one_surface_version(versions: list[Path]) -> list[Path]:
    """Prefer CIFTI to GIFTI, and a usual density to others. One GIFTI file stands for its pair."""
    if not is_surface(versions[0]):
        return versions
    versions = list(filter(is_cifti, versions)) or versions
    densities = _values(versions, "den")
    density = next((den for den in _USUAL_DENSITIES if den in densities), densities[0])
    return list(dict.fromkeys(files_of(path)[0] for path in _with_entity(versions, "den", density)))


def _rank_of_description(desc: str) -> tuple[int, bool]:
    """Return a sort key for ``desc``. Among unknown labels, one that says "smooth" comes last."""
    known = [*_DESCRIPTIONS, desc]
    return known.index("preproc" if desc.startswith("preproc") else desc), "smooth" in desc.lower()


def _rank_of_resolution(res: str) -> tuple[float, int]:
    """Return a sort key that prefers res-2, and next the run's native resolution.

    Other resolutions follow by their distance from 2, with the coarser one first in a tie.
    """
    return (abs(int(res) - 2), -int(res)) if res.isdecimal() else (0.5, 0)


def _with_entity(paths: list[Path], key: str, value: str) -> list[Path]:
    return [path for path in paths if entities.parse(path.name).get(key, "") == value]


def _values(paths: list[Path], key: str) -> list[str]:
    """Return the sorted values of an entity. The first is "" if some file lacks the entity."""
    return sorted({entities.parse(path.name).get(key, "") for path in paths}, key=entities.natural)
