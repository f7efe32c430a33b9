"""This module provides what a page needs to show maps: pictures, and data for its viewer."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.reports.drawing import pictures
from fmrilica.reports.drawing.embedding import Z_LEVELS, Embedder, embed_bytes
from fmrilica.reports.drawing.pictures import Canvas, Overlay
from fmrilica.reports.drawing.surface_embedding import SurfaceEmbedder, surface_facts
from fmrilica.reports.drawing.surface_pictures import Focus, SurfaceCanvas

THUMBNAIL_HEIGHT = 120
HISTOGRAM_BINS = 60
STD_LEVELS = 12
# A surface's picture is also what a browser without WebGL shows, so it is as large as can be.
SURFACE_HEIGHTS = (200, 150, THUMBNAIL_HEIGHT, 80, 60)
SURFACE_PICTURE_SHARE = 0.3  # of the budget

AnyCanvas = Canvas | SurfaceCanvas


class Scene(ABC):
    """A scene draws and embeds maps that share one domain.

    A map is a whole frame. A *focus* is what ``peak`` returns, and says where slices are cut. A
    *place* is a position in the form that the viewer reads. ``meshes`` holds what the page must
    embed once for all its scenes, and ``surface`` is None for a volume.
    """

    domain: AnyDomain
    canvas: AnyCanvas
    on_mean: AnyCanvas
    is_pooled: bool
    space: dict[str, Any]
    meshes: dict[str, Any]
    surface: dict[str, Any] | None = None
    _map_height = _std_height = THUMBNAIL_HEIGHT

    @abstractmethod
    def place(self, focus: Any) -> Any:
        """Return the place of a focus."""

    @abstractmethod
    def seed(self, metrics: dict[str, Any]) -> Any:
        """Return the place at which an endmember began, or None for another kind of component."""

    @abstractmethod
    def focus_on(self, finding: dict[str, Any], frame: Array) -> Any:
        """Return the focus for a picture of ``frame`` that shows a row of the table of tests."""

    @abstractmethod
    def _packed(self, frame: Array, levels: Array) -> dict[str, Any]:
        """Return the entries of a layer that hold its values."""

    def peak(self, frame: Array) -> Any:
        """Return the focus on a map's highest point."""
        return self.canvas.peak(frame)

    def still(self, overlay: Overlay, focus: Any, height: int = THUMBNAIL_HEIGHT) -> str:
        """Return a picture of a map, as a data URI."""
        return pictures.data_uri(self.canvas.through(focus, overlay, height))

    def z_map(self, overlay: Overlay) -> dict[str, Any]:
        """Return a z map's layer for the viewer, its peak, its picture and its histogram."""
        peak = self.peak(overlay.volume)
        counts, edges = np.histogram(self.domain.values_in(overlay.volume), HISTOGRAM_BINS)
        return {
            "map": self.layer(overlay),
            "peak": self.place(peak),
            "picture": self.still(overlay, peak, self._map_height),
            "histogram": {"counts": counts.tolist(), "range": edges[[0, -1]].tolist()},
        }

    def layer(self, overlay: Overlay) -> dict[str, Any]:
        """Return a z map and its thresholds in the form that the viewer reads."""
        return self._packed(overlay.volume, Z_LEVELS) | {
            "cut": round(overlay.cut, 2),
            "top": round(overlay.top, 1),
            "twoSided": overlay.two_sided,
        }

    def std_map(self, frame: Array, focus: Any) -> dict[str, Any]:
        """Return the layer and picture of a map of standard deviations, in a few even levels."""
        top = float(f"{max(np.percentile(self.domain.values_in(frame)[::7], 99.5), 1e-3):.2g}")
        levels = np.linspace(top / STD_LEVELS, top, STD_LEVELS)
        overlay = Overlay(frame, 1e-6, top, False, "scale")
        return self._packed(frame, levels) | {
            "levels": levels.round(4).tolist(),
            "cut": 0,
            "top": top,
            "picture": pictures.data_uri(self.canvas.through(focus, overlay, self._std_height), 60),
        }


class VolumeScene(Scene):
    """This scene shows slices. Its focus is a voxel, and its place is x, y and z in mm."""

    domain: VolumeDomain

    def __init__(
        self,
        domain: VolumeDomain,
        on_mean: Canvas,
        anatomy: tuple[Array, Array] | None,
        embedder: Embedder,
    ) -> None:
        self.domain, self._embedder, self.on_mean = domain, embedder, on_mean
        self.canvas = Canvas(*anatomy, domain, on_mean.sides_known) if anatomy else on_mean
        self.is_pooled, self.meshes = embedder.is_pooled, {}
        self.space = {
            "mask": embedder.space(),
            "underlay": embed_bytes(*(anatomy or embedder.pooled(on_mean.grey))),
            "sidesKnown": on_mean.sides_known,
        }

    def place(self, focus: Any) -> list[float]:
        return apply_affine(self.domain.affine, focus).round(2).tolist()

    def seed(self, metrics: dict[str, Any]) -> list[float] | None:
        return self.place([metrics[f"seed_{a}"] for a in "ijk"]) if "seed_i" in metrics else None

    def focus_on(self, finding: dict[str, Any], frame: Array) -> Array:
        return _voxel_at(self.domain, finding)

    def _packed(self, frame: Array, levels: Array) -> dict[str, Any]:
        return {"codes": self._embedder.pack(frame, levels)}


class SurfaceScene(Scene):
    """This scene shows inflated hemispheres, and slices if the data have a subcortex."""

    domain: SurfaceDomain

    def __init__(
        self, domain: SurfaceDomain, mean: Array, budget: float, sample: Array, count: int
    ) -> None:
        self.domain = domain
        self.canvas = self.on_mean = canvas = SurfaceCanvas(domain, mean)
        for_pictures = SURFACE_PICTURE_SHARE * budget
        self._embedder = SurfaceEmbedder.within(budget - for_pictures, canvas, sample, count)
        self.is_pooled = self._embedder.is_pooled
        self.space, self.meshes = self._embedder.space()
        self.surface = (surface_facts(domain) or {}) | {"OnTemplate": canvas.is_on_template}
        overlay, focus = Overlay.from_z_map(sample, 2.0), canvas.peak(sample)
        for height in SURFACE_HEIGHTS:
            if count * len(self.still(overlay, focus, height)) <= for_pictures:
                break
        self._map_height, self._std_height = height, min(height, 80)

    def place(self, focus: Focus) -> dict[str, Any]:
        domain, subcortex = self.domain, self.domain.subcortex
        point = np.searchsorted(domain.storage_index, focus.peak)
        place = {
            "structure": domain.grid.structures[domain.structures[point]].name,
            "vertex": int(domain.vertices[point]) if domain.vertices[point] >= 0 else None,
            "mm": domain.coordinates[point].round(2).tolist(),
        }
        if subcortex and focus.voxel is not None:
            place["slices"] = apply_affine(subcortex.voxels.affine, focus.voxel).round(2).tolist()
        return place

    def seed(self, metrics: dict[str, Any]) -> dict[str, Any] | None:
        position = metrics.get("seed_grayordinate")
        return None if position is None else self.place(Focus(position, None))

    def focus_on(self, finding: dict[str, Any], frame: Array) -> Focus:
        focus, subcortex, grid = self.peak(np.abs(frame)), self.domain.subcortex, self.domain.grid
        if subcortex and finding["vertex"] is None:
            return Focus(focus.peak, _voxel_at(subcortex.voxels, finding))
        (structure,) = (s for s in grid.structures if s.name == finding["structure"])
        within = int(np.argmax(structure.indices == finding["vertex"]))
        return Focus(grid.slices[structure.name].start + within, focus.voxel, is_marked=True)

    def _packed(self, frame: Array, levels: Array) -> dict[str, Any]:
        return self._embedder.pack(frame, levels)


def scene_for(
    domain: AnyDomain,
    mean: Array,
    anatomy: tuple[Array, Array] | None,
    budget: float,
    sample: Array,
    count: int,
    sides_known: bool,
) -> Scene:
    """Return a scene in which ``count`` maps like ``sample`` take about ``budget`` characters.

    ``anatomy`` holds grey levels and their affine. Without it, a volume is drawn over ``mean``.
    """
    if isinstance(domain, SurfaceDomain):
        return SurfaceScene(domain, mean, budget, sample, count)
    on_mean = Canvas.over_mean(mean, domain, sides_known)
    return VolumeScene(domain, on_mean, anatomy, Embedder.within(budget, domain, sample, count))


def canvas_for(domain: AnyDomain, mean: Array, sides_known: bool) -> AnyCanvas:
    """Return a canvas for maps that are only drawn, and not embedded."""
    if isinstance(domain, SurfaceDomain):
        return SurfaceCanvas(domain, mean)
    return Canvas.over_mean(mean, domain, sides_known)


def _voxel_at(domain: VolumeDomain, row: dict[str, Any]) -> Array:
    return apply_affine(np.linalg.inv(domain.affine), [row[axis] for axis in "xyz"])
