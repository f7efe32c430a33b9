"""This module turns the ``mask`` argument of the Python API into a domain.

The images of nibabel and nilearn are recognised by their attributes, so neither is imported.
"""

from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import LEFT, RIGHT, Grayordinates
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.domains.volume import VolumeDomain

KINDS_OF_MASK = (
    "The mask must be a volume or a SurfaceImage, because a vector does not say which voxels are "
    "neighbours."
)
_STRUCTURES = {"left": LEFT, "right": RIGHT}  # by nilearn's names, in the order of its columns


def domain_of(mask: Any, affine: Array | None = None) -> AnyDomain:
    """Return the domain of a boolean array, a nibabel image or a ``SurfaceImage`` of nilearn.

    Only ``affine`` places a volume: that of the image is not used.
    """
    if hasattr(getattr(mask, "mesh", None), "parts"):
        if affine is not None:
            raise ValueError("mask is a surface, which has no affine. Do not pass affine")
        return _surface_domain(mask)
    values = np.asarray(getattr(mask, "dataobj", mask))
    if not values.ndim:
        raise ValueError(f"mask must be a boolean array or a loaded image, not {mask!r}")
    return VolumeDomain.from_mask(values.astype(bool), affine)


def knows_space(domain: AnyDomain | None) -> bool:
    """Say whether a domain knows which points are neighbours. A mask with one axis does not."""
    return isinstance(domain, SurfaceDomain) or (domain is not None and domain.mask.ndim > 1)


def _surface_domain(image: Any) -> SurfaceDomain:
    """Return the true vertices of a ``SurfaceImage``. A hemisphere that has none is left out."""
    meshes, masks = {}, []
    for side, name in _STRUCTURES.items():
        if side in image.data.parts and (mask := _true_vertices(image.data.parts[side])).any():
            meshes[name] = _checked_mesh(image.mesh.parts[side], side, len(mask))
            masks.append(mask)
    if not masks:
        raise ValueError("mask is empty: it has no vertex that is true")
    grid = Grayordinates.whole({name: mesh.n_vertices for name, mesh in meshes.items()})
    return SurfaceDomain(grid, np.concatenate(masks), _side_by_side(meshes))


def _side_by_side(meshes: dict[str, Mesh]) -> dict[str, Mesh]:
    """Move the right hemisphere beside the left one, if they lie on top of each other.

    Inflated meshes and spheres often do, but the direction between them must be left to right.
    """
    if len(meshes) < 2:
        return meshes
    left, right = meshes[LEFT].coordinates, meshes[RIGHT].coordinates
    offset, width = right.mean(axis=0) - left.mean(axis=0), np.ptp(left, axis=0).min()
    if np.linalg.norm(offset) > width / 2:
        return meshes
    beside = right - offset + np.array([np.ptp(left[:, 0]), 0, 0], np.float32)
    return meshes | {RIGHT: Mesh(beside, meshes[RIGHT].faces)}


def _true_vertices(values: Array) -> Array:
    """Return where all maps are finite and not 0, which is how nilearn's masker reads a mask."""
    columns = np.reshape(values, (len(values), -1))
    return (np.isfinite(columns) & (columns != 0)).all(axis=1)


def _checked_mesh(given: Any, side: str, n_vertices: int) -> Mesh:
    coordinates, faces = np.array(given.coordinates, np.float32), np.array(given.faces, np.int32)
    has_points = coordinates.shape == (n_vertices, 3) and np.isfinite(coordinates).all()
    has_triangles = faces.size and faces.shape[1:] == (3,)
    if not (has_points and has_triangles and 0 <= faces.min() <= faces.max() < n_vertices):
        raise ValueError(
            f"the {side} mesh of mask must have finite coordinates for its {n_vertices} vertices, "
            "and triangles that join them"
        )
    return Mesh(coordinates, faces)
