"""This module defines the description of an input run that the workflow's nodes receive."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids import entities
from fmrilica.formats.io import image_names
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.maps import AnyImage

MIN_VOXELS = 20
MIN_VOLUMES = 10
MAX_VOLUMES = 10_000  # beyond it, decomposing a volumes x volumes matrix takes hours


@dataclass(frozen=True)
class Run:
    """A run is one BOLD file with its metadata and associated files.

    Volume i stands for the time ``start_time + i * tr``. In a censored run, ``positions[i]`` takes
    the place of i. For a pair of GIFTI files, ``bold`` is the left one. A run on the surface has
    ``meshes``, and may have the same scan as a ``volume``.
    """

    bold: Path
    preprocessed: bool
    shape: tuple[int, ...]
    tr: float
    start_time: float
    smoothing: float
    head_scale: float = 1.0
    sides_known: bool = True
    positions: tuple[int, ...] = ()
    events: Path | None = None
    confounds: Path | None = None
    mask: Path | None = None
    anatomy: Path | None = None
    atlas: Path | None = None
    meshes: tuple[Any, ...] = ()  # the ``MeshFiles`` of each hemisphere
    volume: "Run | None" = None
    tissues: tuple[Path, ...] = ()  # the probabilities of grey and of white matter
    sources: tuple[str, ...] = ()  # as BIDS URIs
    metadata: dict[str, Any] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)  # of its files, by BIDS URI
    atlas_fingerprints: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what was inferred about its files

    @property
    def name(self) -> str:
        """Return the prefix of every output's name: the input's entities without ``desc``.

        A pair of GIFTI files is one run, so their ``hemi`` is left out too.
        """
        dropped = ("desc", "hemi") if self.is_surface else ("desc",)
        return entities.join(entities.without(entities.parse(self.bold.name), *dropped))

    @property
    def is_surface(self) -> bool:
        return image_names.is_surface(self.bold)

    @property
    def space(self) -> str | None:
        return entities.parse(self.bold.name).get("space")

    @property
    def subject(self) -> str:
        return entities.parse(self.bold.name)["sub"]


def require_series(image: AnyImage) -> None:
    """Refuse an image that has too few or too many volumes to be analysed."""
    if len(image.shape) < 4:
        raise BadData(
            f"{image.path} is a 3D image. A run must be 4D, with at least {MIN_VOLUMES} volumes."
        )
    if not MIN_VOLUMES <= image.n_volumes <= MAX_VOLUMES:
        raise BadData(
            f"{image.path} has {counted(image.n_volumes, 'volume')}. A run needs at least "
            f"{MIN_VOLUMES} and at most {MAX_VOLUMES}. Leave the run out, or split it if it is too "
            "long."
        )
