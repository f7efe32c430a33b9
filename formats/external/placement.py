"""This module finds where a run, or a group, lies in the space of a file of maps."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from fmrilica.algorithms.arrays import UnsuitableData
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.formats.bids import entities
from fmrilica.formats.external import template
from fmrilica.formats.external.map_files import MapFile, VolumeMapFile
from fmrilica.formats.external.meshes import standard_meshes, template_of
from fmrilica.formats.io.errors import BadData

MIN_OVERLAP = 0.5
MIN_VERTICES_IN_BRAIN = 0.95


@dataclass(frozen=True)
class VolumePlacement:
    """This is a domain of voxels, with what is known about the space that it lies in.

    ``space`` is the label in its file names. A raw run also has its ``registration`` to the
    template.
    """

    domain: VolumeDomain
    space: str | None
    registration: dict[str, Any] | None = None

    @property
    def registered(self) -> VolumeDomain | None:
        """Return the domain in the template's space, if the run has a usable registration."""
        if not (self.registration and self.registration["Usable"]):
            return None
        to_template = np.linalg.inv(self.registration["TemplateToRun"])
        return self.domain.placed_by(to_template @ self.domain.affine)

    @cached_property
    def in_mni(self) -> VolumeDomain | None:
        """Return the domain in MNI space, if its mask really lies where that brain is."""
        placed = self.domain if template.is_mni(self.space) else self.registered
        return placed if placed and template.tissues().fits(placed) else None

    def in_space_of(self, file: MapFile) -> VolumeDomain:
        """Return the domain in the space of ``file``, or refuse a file that lies elsewhere."""
        if not isinstance(file, VolumeMapFile):
            raise _refusal(file, "it is on the surface, but the run is a volume")
        placed = self._placed_by_name(file)
        brain_is_known = self.in_mni and np.array_equal(placed.affine, self.in_mni.affine)
        if not (file.lies_in_mni if brain_is_known else self._overlaps(file, placed)):
            raise _refusal(file, "its maps do not overlap the brain in the run")
        return placed

    def _placed_by_name(self, file: VolumeMapFile) -> VolumeDomain:
        """Return the domain in the space of ``file``, judging by their space labels and grids."""
        named_alike = file.space == self.space and self.space is not None
        if named_alike or (file.space is None and file.grid.matches(self.domain.grid)):
            return self.domain
        if (self.space or "native") not in entities.NATIVE_SPACES:
            if file.space is None or (template.is_mni(file.space) and template.is_mni(self.space)):
                return self.domain
        elif file.space is None or template.is_mni(file.space):
            if (placed := self.registered) is None:
                raise _refusal(file, "the run is in native space, with no usable registration")
            return placed
        run_space = self.space or "native space"
        raise _refusal(file, f"it is in {file.space}, but the run is in {run_space}")

    def _overlaps(self, file: VolumeMapFile, placed: VolumeDomain) -> bool:
        """Return True if the maps and the mask overlap well, within both fields of view."""
        inside = file.share_within(ndimage.binary_dilation(placed.mask), placed.affine)
        in_view = file.share_within(np.ones(placed.grid.shape), placed.affine)
        covered = placed.resample(np.ones(file.grid.shape), file.grid.affine).mean()
        return bool(min(inside / max(in_view, 1e-6), covered) >= MIN_OVERLAP)


@dataclass(frozen=True)
class SurfacePlacement:
    """This is a domain of grayordinates, with the label of its ``space``."""

    domain: SurfaceDomain
    space: str | None

    @cached_property
    def registered(self) -> SurfaceDomain | None:
        """Return the domain on the template's mesh, if its own is another, like the subject's."""
        own, standard = self.domain.meshes, standard_meshes(self.space, self.domain.grid)
        if not standard or all(
            np.allclose(own[name].coordinates, standard[name].coordinates, atol=0.01)
            for name in own
        ):
            return None
        return replace(self.domain, meshes=standard)

    @cached_property
    def in_mni(self) -> SurfaceDomain | None:
        """Return the domain in MNI space, if it has a mesh that lies where that brain is."""
        if standard_meshes(self.space, self.domain.grid):
            return self.registered or self.domain
        if (self.space or "native") in entities.NATIVE_SPACES:
            return None
        tissues = template.tissues()
        voxels = apply_affine(np.linalg.inv(tissues.affine), self.domain.coordinates).T
        inside = ndimage.map_coordinates(tissues.brain, voxels, order=0)
        return self.domain if inside.mean() >= MIN_VERTICES_IN_BRAIN else None

    def in_space_of(self, file: MapFile) -> SurfaceDomain:
        """Return the domain, or refuse a ``file`` that is not on the same mesh."""
        if not isinstance(file.grid, Grayordinates):
            raise _refusal(file, "it is a volume, but the run is on the surface")
        if file.space and self.space and template_of(file.space) != template_of(self.space):
            raise _refusal(file, f"it is in {file.space}, but the run is in {self.space}")
        try:
            shared = self.domain.grid.positions_in(file.grid)[self.domain.mask] >= 0
        except UnsuitableData as error:
            raise BadData(f"{file.path} is on a different mesh from the run: {error}.") from None
        if not shared.any():
            raise _refusal(file, "they have no hemisphere in common")
        return self.domain


Placement = VolumePlacement | SurfacePlacement


def placement(
    domain: AnyDomain, space: str | None, registration: dict[str, Any] | None = None
) -> Placement:
    """Return the placement of a domain in the ``space`` that its file names give."""
    if isinstance(domain, SurfaceDomain):
        return SurfacePlacement(domain, space)
    return VolumePlacement(domain, space, registration)


def _refusal(file: MapFile, cause: str) -> BadData:
    return BadData(
        f"{file.path} is in a different space from the run: {cause}. Give maps in the space of the "
        "run, or analyse data in the space of the maps."
    )
