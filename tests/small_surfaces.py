"""Small hemispheres with planted networks, for the tests of the public API on surfaces."""

from functools import cache

import numpy as np
from scipy.spatial import ConvexHull

from fmrilica.formats.external.meshes import standard_mesh

N_VERTICES = 642  # the first vertices of fsaverage5 are a coarser icosphere


def triangles(sphere):
    """Return the triangles between points on a sphere, all facing outwards."""
    faces = ConvexHull(sphere).simplices
    return np.where(np.linalg.det(sphere[faces])[:, None] < 0, faces[:, ::-1], faces)


@cache
def hemisphere(side):
    """Return the coordinates, the triangles and the sphere of a coarse fsaverage5."""
    mesh = standard_mesh("fsaverage5", side, 10242)
    sphere = mesh.sphere[:N_VERTICES]
    return mesh.coordinates[:N_VERTICES], triangles(sphere), sphere


@cache
def networks(side):
    """Return three maps of two blobs each, which lie elsewhere in the two hemispheres."""
    sphere = hemisphere(side)[2]
    centres = sphere[np.reshape({"L": [0, 7, 3, 5, 9, 1], "R": [2, 6, 4, 10, 8, 11]}[side], (3, 2))]
    squared = np.square(sphere - centres[:, :, None]).sum(axis=3)
    return np.exp(-squared / (2 * 18**2)).sum(axis=1)


def series(seed, sides="LR"):
    """Return a run (volumes, vertices) of each hemisphere."""
    rng = np.random.default_rng(seed)
    courses = 4 * rng.normal(size=(40, 3))
    noise = rng.normal(100, 1, (len(sides), 40, N_VERTICES))
    return {
        side: (courses @ networks(side) + own).astype(np.float32)
        for side, own in zip(sides, noise, strict=True)
    }
