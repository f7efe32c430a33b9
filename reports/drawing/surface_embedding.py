"""This module embeds meshes and surface maps in a page, and says whose meshes they are."""

import base64
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import LEFT
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.formats.external.meshes import FSAVERAGE5, FSLR_32K, standard_mesh
from fmrilica.formats.io.errors import MissingInput
from fmrilica.reports.drawing.embedding import (
    Z_LEVELS,
    Embedder,
    embed_bytes,
    packed,
    packed_levels,
)
from fmrilica.reports.drawing.hemispheres import MAX_VERTICES, Hemisphere, hemisphere
from fmrilica.reports.drawing.surface_pictures import LOOK, SurfaceCanvas

# Each step has the most vertices of a hemisphere, and the side of a cube of subcortical voxels.
COARSENING = ((MAX_VERTICES, 1), (20_000, 1), (20_000, 2), (10_000, 2), (5_000, 2), (2_500, 3))
STEPS_PER_MM = 100


class SurfaceEmbedder:
    """This packs the maps of a canvas, on at most ``max_vertices`` per hemisphere.

    Subcortical voxels are downsampled to cubes with sides of ``stride`` voxels.
    """

    def __init__(self, canvas: SurfaceCanvas, max_vertices: int, stride: int) -> None:
        self._canvas, subcortex = canvas, canvas.domain.subcortex
        self._shown = [hemisphere(part.mesh, max_vertices) for part in canvas.parts]
        self._averaging = canvas.averaging(self._shown)
        self._has_data = [matrix.sum(axis=1) > 0 for matrix in self._averaging]
        self._voxels = Embedder(subcortex.voxels, stride) if subcortex else None
        self.is_pooled = any(part.is_pooled for part in [*self._shown, self._voxels] if part)

    @classmethod
    def within(
        cls, budget: float, canvas: SurfaceCanvas, sample: Array, count: int
    ) -> "SurfaceEmbedder":
        """Return the finest embedder that fits ``count`` maps like ``sample`` in the ``budget``."""
        for max_vertices, stride in COARSENING:
            embedder = cls(canvas, max_vertices, stride)
            if count * len(str(embedder.pack(sample, Z_LEVELS))) <= budget:
                break
        return embedder

    def space(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return where the packed values belong, and the meshes that this refers to by name."""
        space: dict[str, Any] = {"hemispheres": [], "look": LOOK, "sidesKnown": True}
        meshes = {}
        for part, shown, inside in zip(
            self._canvas.parts, self._shown, self._has_data, strict=True
        ):
            mesh = _embed_mesh(shown)
            meshes[name := f"mesh-{zlib.crc32(str(mesh).encode()):08x}"] = mesh
            space["hemispheres"].append({"name": part.name, "mesh": name, "mask": packed(inside)})
        if self._voxels and self._canvas.slices:
            underlay = embed_bytes(*self._voxels.pooled(self._canvas.slices.grey))
            space |= {"mask": self._voxels.space(), "underlay": underlay}
        return space, meshes

    def pack(self, frame: Array, levels: Array) -> dict[str, Any]:
        """Encode each hemisphere and the subcortex, as the nearest of ``levels`` at each point."""
        pairs = zip(self._averaging, self._has_data, strict=True)
        cortex = [packed_levels((matrix @ frame)[inside], levels) for matrix, inside in pairs]
        codes = self._voxels and self._voxels.pack(self._canvas.as_volume(frame), levels)
        return {"cortex": cortex, "codes": codes}


def _embed_mesh(shown: Hemisphere) -> dict[str, Any]:
    return {
        "inflated": _packed_rows(shown.inflated * STEPS_PER_MM),
        "midthickness": _packed_rows(shown.mesh.coordinates * STEPS_PER_MM),
        "stepsPerMm": STEPS_PER_MM,
        "faces": _packed_rows(shown.faces),
        "grey": packed(shown.grey),
        "isPooled": shown.is_pooled,
    }


def _packed_rows(rows: Array) -> str:
    """Return rows of three whole numbers as text that compresses well.

    Each row is stored as its difference from the one before, in 32 bits. The lowest bytes of all
    numbers come first, then the second bytes, and so on.
    """
    steps = np.diff(np.rint(rows).astype(int), axis=0, prepend=0).astype("<i4", order="C")
    planes = steps.view(np.uint8).reshape(-1, 4).T
    return base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode()


def surface_facts(domain: AnyDomain) -> dict[str, Any] | None:
    """Return the parts of a surface and the templates that its meshes are from, or else None."""
    if not isinstance(domain, SurfaceDomain):
        return None
    templates = {
        name
        for part in domain.hemispheres
        for name, _ in (FSLR_32K, FSAVERAGE5)
        if _is_from(name, "L" if part.name == LEFT else "R", part.mesh)
    }
    return {"Parts": [part.name for part in domain.parts], "Templates": sorted(templates)}


def _is_from(space: str, side: str, mesh: Mesh) -> bool:
    """Say whether any shape of a mesh is that of a dependency's template.

    A subject's own midthickness may be used together with the template's sphere or inflated shape.
    """
    with suppress(MissingInput):
        if standard := standard_mesh(space, side, mesh.n_vertices):
            kinds = ("coordinates", "inflated", "sphere")
            pairs = ((getattr(mesh, kind), getattr(standard, kind)) for kind in kinds)
            return any(own is not None and np.allclose(own, its, atol=1e-3) for own, its in pairs)
    return False
