"""This module puts both hemispheres on one sphere, and draws rotations of that sphere.

A place on the sphere is a *direction*: a vector of length 1.
"""

from itertools import product

import numpy as np
from scipy import spatial
from scipy.spatial.transform import Rotation

from fmrilica.algorithms.arrays import Array, unit_length
from fmrilica.algorithms.domains.meshes import Mesh

FITTED_VERTICES = 3000
WARP_DEGREE = 5  # of the polynomial that takes one hemisphere's sphere to the other's
TILT_DEGREES = 5.0  # rotations about one axis would be too much alike without a small random tilt
NEAR_DEGREES = 35.0


def directions_of(mesh: Mesh) -> Array:
    """Return the direction of each vertex from the centre of the mesh's sphere."""
    assert mesh.sphere is not None
    sphere = mesh.sphere.astype(float)
    design = np.column_stack([2 * sphere, np.ones(len(sphere))])
    return unit_length(sphere - np.linalg.lstsq(design, np.vecdot(sphere, sphere))[0][:3])


def lateral_axis(meshes: list[Mesh]) -> Array:
    """Return the direction in space from one hemisphere to the other. For one, it is the x axis."""
    across = meshes[-1].coordinates.mean(axis=0) - meshes[0].coordinates.mean(axis=0)
    return unit_length(across.astype(float)) if np.linalg.norm(across) > 1 else np.eye(3)[0]


def on_one_sphere(meshes: list[Mesh]) -> list[Array]:
    """Return the directions of all vertices, so that mirror images have the same direction."""
    first, *others = meshes
    return [directions_of(first), *(_mirrored_directions(mesh, first) for mesh in others)]


def _mirrored_directions(mesh: Mesh, other: Mesh) -> Array:
    """Return where the mirror image of each vertex of ``mesh`` lies on the sphere of ``other``.

    The two spheres cannot tell this, because each space turns them in its own way. So the
    midthickness surface is mirrored, and its vertices are paired with the nearest ones of
    ``other``. Some pairs lie on opposite banks of a sulcus, and a smooth fit averages that out.
    """
    axis, step = lateral_axis([mesh, other]), mesh.n_vertices // FITTED_VERTICES + 1
    own, theirs = (m.coordinates - m.coordinates.mean(axis=0) for m in (mesh, other))
    mirrored = own[::step] - 2 * np.outer(own[::step] @ axis, axis)
    partners = directions_of(other)[spatial.KDTree(theirs).query(mirrored)[1]]
    terms = _polynomials(directions_of(mesh))
    return unit_length(terms @ np.linalg.lstsq(terms[::step], partners)[0])


def _polynomials(directions: Array) -> Array:
    """Return a basis (directions, terms) of the polynomials on the sphere, up to WARP_DEGREE."""
    x, y, z = (np.vander(values, WARP_DEGREE + 1, increasing=True).T for values in directions.T)
    powers = product(range(WARP_DEGREE + 1), range(WARP_DEGREE + 1), range(2))
    return np.column_stack([x[i] * y[j] * z[k] for i, j, k in powers if i + j + k <= WARP_DEGREE])


def rotations(meshes: list[Mesh], count: int, rng: np.random.Generator) -> list[Array]:
    """Draw three kinds of rotation of the first mesh's sphere, each as matrices (count, 3, 3).

    The first kind goes anywhere. The second turns about the left-right axis, so that what is medial
    stays medial. The third is small, so that a map stays in its region.
    """
    across = meshes[0].coordinates @ lateral_axis(meshes)
    pole = unit_length((across - across.mean()) @ directions_of(meshes[0]))
    anywhere = Rotation.from_quat(rng.standard_normal((count, 4)))
    around = Rotation.from_rotvec(np.outer(rng.uniform(0, 2 * np.pi, count), pole))
    tilt = Rotation.from_rotvec(rng.normal(0, TILT_DEGREES, (count, 3)), degrees=True)
    axes = unit_length(rng.standard_normal((count, 3)))
    near = Rotation.from_rotvec(axes * NEAR_DEGREES * np.cbrt(rng.random((count, 1))), degrees=True)
    return [kind.as_matrix() for kind in (anywhere, tilt * around, near)]
