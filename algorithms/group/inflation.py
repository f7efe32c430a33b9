"""This module inflates the mesh of a hemisphere to a sphere, on which maps can be rotated.

The mesh is smoothed and projected onto a sphere, again and again. Its edges act as springs, and
those of large triangles are made stiffer until the vertices are spread evenly. The result keeps the
orientation of the mesh, so two hemispheres that mirror each other get spheres that do so too.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from fmrilica.algorithms.arrays import Array, UnsuitableData, nearest_orthonormal, unit_length
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.surface import SurfaceDomain

RADIUS_MM = 100.0  # as in FreeSurfer and the Human Connectome Project
MAX_ROUNDS, STEPS_PER_ROUND = 20, 10
MAX_AREA_RATIO = 2.0  # between the 95th and the 5th percentile of the triangles' local mean area


def with_spheres(domain: SurfaceDomain) -> SurfaceDomain:
    """Return the domain with a sphere for each hemisphere. A sphere that it has is kept."""
    lacking = [part for part in domain.hemispheres if part.mesh.sphere is None]
    made = {part.name: replace(part.mesh, sphere=inflate(part.mesh)) for part in lacking}
    return replace(domain, meshes=domain.meshes | made)


def inflate(mesh: Mesh) -> Array:
    """Return a position on a sphere for each vertex, such that no triangle is folded over."""
    if not _is_closed(mesh):
        raise UnsuitableData(
            "the mesh has a border, a handle or separate pieces, as flat and cut meshes do, so the "
            "test cannot rotate maps on it. Give the whole, closed mesh of each hemisphere, and "
            "use the mask to leave vertices out"
        )
    points, stiffness = mesh.coordinates.astype(float), np.ones(mesh.edges.shape[1])
    for _ in range(MAX_ROUNDS):
        points = _relax(points, mesh.edges, stiffness)
        areas = _signed_areas(points, mesh.faces)
        local = _mean_around_edges(np.abs(areas), mesh)
        low, high = np.percentile(local, [5, 95])
        if areas.min() > 0 and high <= MAX_AREA_RATIO * low:
            return (RADIUS_MM * points).astype(np.float32)
        stiffness *= np.sqrt(local / local.mean())
    raise UnsuitableData(
        "the mesh could not be inflated evenly to a sphere, which the test needs to rotate maps. "
        "Resample the data to the mesh of a template, such as fsaverage5 or fsLR"
    )


def _is_closed(mesh: Mesh) -> bool:
    """Say whether a mesh is one piece, with as many edges and triangles as a sphere has."""
    n, n_edges, n_faces = mesh.n_vertices, mesh.edges.shape[1], len(mesh.faces)
    links = sparse.csr_array((np.ones(n_edges), tuple(mesh.edges.astype(np.int32))), (n, n))
    is_one_piece = connected_components(links, directed=False)[0] == 1
    return is_one_piece and 2 * n_edges == 3 * n_faces and n - n_edges + n_faces == 2


def _relax(points: Array, edges: Array, stiffness: Array) -> Array:
    """Smooth the points and project them onto the unit sphere, several times over.

    Before each projection they are centred and given the same spread in every direction. Otherwise
    they would all slide to one place.
    """
    n = len(points)
    springs = sparse.csr_array((stiffness / stiffness.mean(), tuple(edges)), (n, n))
    # A step of n / 10 smooths over the whole sphere, however fine the mesh is.
    system = sparse.eye_array(n) + n / 10 * laplacian(springs + springs.T)
    smooth = splu(system.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve
    for _ in range(STEPS_PER_ROUND):
        points = smooth(points)
        points = unit_length(nearest_orthonormal(points - points.mean(axis=0)))
    return points


def _signed_areas(points: Array, faces: Array) -> Array:
    """Return the areas of triangles on the unit sphere. That of a folded one is negative."""
    areas = np.linalg.det(points[faces]) / 2
    return areas * np.sign(areas.sum())


def _mean_around_edges(values: Array, mesh: Mesh) -> Array:
    """Average one value per triangle over the triangles at the two ends of each edge."""
    corners = mesh.faces.ravel()
    at_vertices = np.bincount(corners, np.repeat(values, 3)) / np.bincount(corners)
    return at_vertices[mesh.edges].mean(axis=0)
