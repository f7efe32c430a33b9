"""Smooth noise on surfaces, made by averaging neighbours, which the surrogates do not do."""

import numpy as np
from scipy import ndimage, signal, sparse

from fmrilica.algorithms.domains.grayordinates import (
    CIFTI,
    HEMISPHERES,
    Grayordinates,
    Structure,
)
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.simulation import brain_mask
from fmrilica.formats.external.meshes import standard_mesh

N_VOLUMES = 100


def _meshes(space, n_vertices):
    return {name: standard_mesh(space, side, n_vertices) for side, name in HEMISPHERES.items()}


def fsaverage5():
    return SurfaceDomain.from_meshes(_meshes("fsaverage5", 10242))


def fslr_with_subcortex():
    """The cortex of fsLR 32k, and about 32,000 voxels in five slabs of unequal size."""
    meshes, mask = _meshes("fsLR", 32492), brain_mask((43, 51, 43))
    cortex = Grayordinates.whole(dict.fromkeys(meshes, 32492)).structures
    slabs = np.split(np.argwhere(mask), [500, 2500, 6500, 17000])
    nuclei = [Structure(f"NUCLEUS_{number}", slab) for number, slab in enumerate(slabs)]
    grid = Grayordinates((*cortex, *nuclei), Grid(mask.shape, np.diag([2.0, 2, 2, 1])), CIFTI)
    return SurfaceDomain(grid, np.ones(grid.shape, bool), meshes).without_medial_wall()


def averaged(domain, rng, left, right=None, sigmas=()):
    """Average neighbours so many times in each hemisphere. Nuclei take ``sigmas`` in turn."""
    data = np.empty((N_VOLUMES, domain.n_points), np.float32)
    for part, rounds in zip(domain.hemispheres, (left, right or left), strict=True):
        ends = part.mesh.faces.ravel(), np.roll(part.mesh.faces, 1, axis=1).ravel()
        step = sparse.csr_array((np.ones(len(ends[0]), np.float32), ends))
        step += sparse.eye_array(part.mesh.n_vertices, dtype=np.float32)
        values = rng.standard_normal((part.mesh.n_vertices, N_VOLUMES), np.float32)
        for _ in range(rounds):
            values = step @ values / step.sum(axis=1)[:, None]
        data[:, part.points] = values[part.vertices].T / values.std()
    if part := domain.subcortex:
        white = rng.standard_normal((N_VOLUMES, *part.voxels.mask.shape), np.float32)
        for turn, sigma in enumerate(sigmas):
            values = ndimage.gaussian_filter(white, sigma, mode="wrap", axes=(1, 2, 3))
            chosen = part.structures % len(sigmas) == turn
            data[:, part.points[chosen]] = values[:, part.voxels.mask][:, chosen] / values.std()
    return data


def _gradient(domain, rng):
    share = np.argsort(np.argsort(domain.coordinates[:, 1])) / domain.n_points
    back, front = averaged(domain, rng, 1), averaged(domain, rng, 10)
    return back * np.sqrt(1 - share) + front * np.sqrt(share)


def _autoregressive(domain, rng):
    return signal.lfilter([1], [1, -0.5], averaged(domain, rng, 1, 6), axis=0)


def _low_pass(domain, rng):
    data = np.vstack([averaged(domain, rng, 3) for _ in range(2)])
    return signal.sosfiltfilt(signal.butter(2, 0.3, output="sos"), data, axis=0)


# On fsaverage5, 1, 6 and 18 rounds of averaging give a FWHM of about 5, 12 and 20 mm.
FSAVERAGE5_NOISES = {
    "1 round": lambda domain, rng: averaged(domain, rng, 1),
    "6 rounds": lambda domain, rng: averaged(domain, rng, 6),
    "18 rounds": lambda domain, rng: averaged(domain, rng, 18),
    "long-tailed": lambda domain, rng: sum(averaged(domain, rng, n) for n in (0, 3, 40)),
    "1 left, 6 right": lambda domain, rng: averaged(domain, rng, 1, 6),
    "1 to 10, back to front": _gradient,
    "1 left, 6 right, AR(1)": _autoregressive,
    "3 rounds, low-pass": _low_pass,
}
FSLR_NOISES = {
    "smoother cortex": lambda domain, rng: averaged(domain, rng, 8, sigmas=[0.5]),
    "unequal nuclei": lambda domain, rng: averaged(domain, rng, 1, sigmas=[0.5, 2, 1]),
}
