"""This module prepares a hemisphere's mesh for display, and projects it onto pixels."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from fmrilica.algorithms.arrays import Array, unit_length
from fmrilica.algorithms.domains.meshes import Mesh

MAX_VERTICES = 45_000  # a finer mesh has more triangles than a picture has pixels
# These are widths of smoothing, as shares of the square root of the hemisphere's area (300 mm).
INFLATION, SULCUS_WIDTH = 0.06, 0.022
SULCUS_GREY, GYRUS_GREY = 125, 190
LIGHT = unit_length(np.array([[-0.2, 0.35, 0.9]]))[0]  # rightwards, upwards and towards the viewer
AMBIENT = 0.3


@dataclass(frozen=True)
class Projection:
    """A projection says what each covered pixel of a view shows.

    ``weights`` (pixels, vertices) interpolates between the corners of the triangle that is seen at
    ``rows`` and ``columns``. ``light`` is the brightness there, from 0 to 1.
    """

    rows: Array
    columns: Array
    weights: sparse.csr_array
    light: Array


@dataclass(frozen=True, eq=False)
class Hemisphere:
    """A hemisphere is a mesh as it is shown: inflated, centred, and with its triangles facing out.

    It may be coarser than the data's mesh. ``cells`` gives, for each vertex of the data, the
    vertex of ``mesh`` that stands for it.
    """

    mesh: Mesh
    cells: Array
    _projections: dict[tuple[int, int, int, float], Projection] = field(default_factory=dict)

    @property
    def is_pooled(self) -> bool:
        return self.mesh.n_vertices < len(self.cells)

    @cached_property
    def inflated(self) -> Array:
        """Return the coordinates that are drawn. Without an inflated mesh, one is made."""
        shape = self.mesh.inflated
        if shape is None:
            shape = _smoothed(self.mesh, self.mesh.coordinates, INFLATION)
            shape *= np.ptp(self.mesh.coordinates, axis=0).max() / np.ptp(shape, axis=0).max()
        return (shape - (shape.min(axis=0) + shape.max(axis=0)) / 2).astype(np.float32)

    @cached_property
    def faces(self) -> Array:
        """Return the triangles, with their corners anticlockwise as seen from outside."""
        a, b, c = self.inflated[self.mesh.faces.T]
        return (
            self.mesh.faces if np.vecdot(a, np.cross(b, c)).sum() > 0 else self.mesh.faces[:, ::-1]
        )

    @cached_property
    def grey(self) -> Array:
        """Return a grey level for each vertex, which is darker in the sulci.

        A sulcus is where the midthickness lies below a smoothed copy of itself.
        """
        smooth = _smoothed(self.mesh, self.mesh.coordinates, SULCUS_WIDTH)
        height = np.vecdot(self.mesh.coordinates - smooth, _normals(smooth, self.faces))
        height -= np.median(height)
        raised = (1 + np.tanh(1.6 * height / max(height.std(), 0.2))) / 2
        return (SULCUS_GREY + (GYRUS_GREY - SULCUS_GREY) * raised).astype(np.float32)

    def averaging(self, vertices: Array, places: Array, size: int) -> sparse.csr_array:
        """Return the matrix that takes a frame of length ``size`` to the vertices that are shown.

        The data's ``vertices`` lie at ``places`` in the frame. A row without any of them is 0.
        """
        cells = self.cells[vertices]
        shares = (1 / np.bincount(cells)[cells]).astype(np.float32)
        return sparse.csr_array((shares, (cells, places)), (self.mesh.n_vertices, size))

    def seen_from(self, side: int, height: int, width: int, scale: float) -> Projection:
        """Project the hemisphere from the right (1) or left (-1), at ``scale`` pixels/mm."""
        key = side, height, width, scale
        if key not in self._projections:
            turn = np.array([[0, side, 0], [0, 0, 1], [side, 0, 0]], np.float32).T
            points = self.inflated @ turn
            on_screen = points * [scale, -scale, 1] + [(width - 1) / 2, (height - 1) / 2, 0]
            rows, columns, weights = _rasterise(on_screen.astype(np.float32), self.faces)
            facing = unit_length(weights @ _normals(points, self.faces)) @ LIGHT
            light = AMBIENT + (1 - AMBIENT) * np.maximum(facing, 0)
            self._projections[key] = Projection(rows, columns, weights, light.astype(np.float32))
        return self._projections[key]


@dataclass(frozen=True)
class _ByContent:
    """Two of these are equal if their meshes have the same numbers."""

    checksums: tuple[int, ...]
    mesh: Mesh = field(compare=False)


def hemisphere(mesh: Mesh, max_vertices: int = MAX_VERTICES) -> Hemisphere:
    """Return a mesh ready for display. Runs that have the same mesh share the work."""
    arrays = (a for a in (mesh.coordinates, mesh.faces, mesh.inflated) if a is not None)
    key = _ByContent(tuple(zlib.crc32(array.tobytes()) for array in arrays), mesh)
    return _hemisphere(key, min(max_vertices, mesh.n_vertices))


@lru_cache(maxsize=6)
def _hemisphere(key: _ByContent, max_vertices: int) -> Hemisphere:
    mesh = key.mesh
    if mesh.n_vertices <= max_vertices:
        return Hemisphere(mesh, np.arange(mesh.n_vertices))
    # Each patch of the mesh becomes one vertex, and three patches that meet become a triangle.
    cells = mesh.nearest_seed(_even_seeds(mesh, max_vertices))
    faces = cells[mesh.faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    counts = np.maximum(np.bincount(cells), 1)
    means = sparse.csr_array((1 / counts[cells], (cells, np.arange(len(cells)))))
    inflated = None if mesh.inflated is None else means @ mesh.inflated
    return Hemisphere(Mesh(means @ mesh.coordinates, faces, inflated=inflated), cells)


def _even_seeds(mesh: Mesh, most: int) -> Array:
    """Return at most ``most`` vertices: the most central one in each cube of a regular grid."""
    side = np.sqrt(1.3 * mesh.areas.sum() / most)
    while True:
        cubes, within = np.divmod((mesh.coordinates - mesh.coordinates.min(axis=0)) / side, 1)
        numbers = np.ravel_multi_index(
            tuple(cubes.astype(int).T), cubes.max(axis=0).astype(int) + 1
        )
        order = np.argsort(np.square(within - 0.5).sum(axis=1), kind="stable")
        seeds = order[np.unique(numbers[order], return_index=True)[1]]
        if len(seeds) <= most:
            return seeds
        side *= 1.05


def _smoothed(mesh: Mesh, values: Array, width: float) -> Array:
    """Average each vertex with its neighbours, until that has spread by about ``width``."""
    own = np.arange(mesh.n_vertices)
    first, second = np.hstack([mesh.edges, mesh.edges[::-1], [own, own]])
    step = sparse.csr_array((1 / np.bincount(first)[first], (first, second)))
    for _ in range(max(round(2 * width**2 * mesh.n_vertices), 1)):
        values = step @ values
    return values


def _normals(points: Array, faces: Array) -> Array:
    """Return the direction in which the surface faces at each vertex."""
    a, b, c = points[faces.T]
    of_faces = np.repeat(np.cross(b - a, c - a), 3, axis=0)
    sums = [np.bincount(faces.ravel(), along, len(points)) for along in of_faces.T]
    return unit_length(np.stack(sums, axis=1)).astype(np.float32)


def _rasterise(points: Array, faces: Array) -> tuple[Array, Array, sparse.csr_array]:
    """Return the rows and columns of the covered pixels, and their weights (pixels, vertices).

    ``points`` holds each vertex's column, row and nearness to the viewer.
    """
    x, y = points[:, 0][faces.T], points[:, 1][faces.T]
    areas = (x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])
    front = areas < -1e-9  # rows count downwards, which turns the sign
    faces, x, y, areas = faces[front], x[:, front], y[:, front], areas[front]
    face, rows, columns = _pixels_in_boxes(x, y)
    dx, dy = x[:, face] - columns.astype(np.float32), y[:, face] - rows.astype(np.float32)
    shares = (dx[[1, 2, 0]] * dy[[2, 0, 1]] - dx[[2, 0, 1]] * dy[[1, 2, 0]]) / areas[face]
    hits = np.flatnonzero(shares.min(axis=0) > -1e-4)
    nearness = (shares[:, hits] * points[:, 2][faces[face[hits]].T]).sum(axis=0)
    hits = hits[np.argsort(-nearness)]
    pixels = rows[hits] * (columns.max(initial=0) + 1) + columns[hits]
    seen = hits[np.unique(pixels, return_index=True)[1]]
    entries = shares[:, seen].T.ravel(), faces[face[seen]].ravel(), 3 * np.arange(len(seen) + 1)
    return rows[seen], columns[seen], sparse.csr_array(entries, (len(seen), len(points)))


def _pixels_in_boxes(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the triangle, row and column of every pixel in each triangle's bounding box."""
    left, top = (np.ceil(along.min(axis=0)).astype(int) for along in (x, y))
    widths = np.floor(x.max(axis=0)).astype(int) - left + 1
    counts = widths * (np.floor(y.max(axis=0)).astype(int) - top + 1)
    face = np.repeat(np.arange(len(counts)), counts)
    down, across = np.divmod(np.arange(len(face)) - (counts.cumsum() - counts)[face], widths[face])
    return face, top[face] + down, left[face] + across
