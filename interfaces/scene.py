"""What a page needs to show maps on one grid: stills, and the volumes for its viewer."""

from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from fmrilica.algorithms.arrays import Array
from fmrilica.formats.images import Grid, storage_index
from fmrilica.interfaces import pictures
from fmrilica.interfaces.embedding import Z_LEVELS, Embedder, embed_bytes
from fmrilica.interfaces.pictures import Canvas, Overlay

THUMBNAIL_HEIGHT = 120
HISTOGRAM_BINS = 60
DEFAULT_CUT = 3.0
SPREAD_LEVELS = 12


class Scene:
    """``sample`` and ``count`` say what will be embedded, in about ``budget`` characters.

    ``anatomy`` is grey levels and their affine. Without it, maps lie over ``mean``.
    """

    def __init__(
        self,
        grid: Grid,
        mask: Array,
        mean: Array,
        anatomy: tuple[Array, Array] | None,
        budget: float,
        sample: Array,
        count: int,
    ) -> None:
        self.grid, self._stored = grid, storage_index(mask)
        self._embedder = Embedder.within(budget, mask, grid.affine, sample, count)
        grey = pictures.grey_levels(mean)
        self.on_mean = Canvas(grey, grid.affine, mask, grid)
        self.canvas = Canvas(*anatomy, mask, grid) if anatomy else self.on_mean
        self.is_pooled = self._embedder.is_pooled
        self._underlay = anatomy or self._embedder.pooled(grey)

    def space(self) -> dict[str, Any]:
        return {"mask": self._embedder.space(), "underlay": embed_bytes(*self._underlay)}

    def millimetres(self, voxel: Any) -> list[float]:
        return apply_affine(self.grid.affine, voxel).round(2).tolist()

    def still(self, volume: Array, voxel: Any, cut: float, height: int = THUMBNAIL_HEIGHT) -> str:
        overlay = Overlay(volume, cut, _top(volume, cut))
        return pictures.data_uri(self.canvas.through(voxel, overlay, height))

    def z_map(self, volume: Array, cut: float) -> dict[str, Any]:
        """A ``cut`` of NaN says that the map has none of its own."""
        cut = cut if np.isfinite(cut) else DEFAULT_CUT
        values, peak = volume.ravel("F")[self._stored], peak_voxel(volume)
        counts, edges = np.histogram(values, HISTOGRAM_BINS)
        return {
            "map": self.layer(volume, cut),
            "peak": self.millimetres(peak),
            "picture": self.still(volume, peak, cut),
            "histogram": {"counts": counts.tolist(), "range": edges[[0, -1]].tolist()},
        }

    def layer(self, volume: Array, cut: float) -> dict[str, Any]:
        codes = self._embedder.pack(volume, Z_LEVELS)
        return {"codes": codes, "cut": round(float(cut), 2), "top": round(_top(volume, cut), 1)}

    def spread_map(self, volume: Array, voxel: Any) -> dict[str, Any]:
        """Of standard deviations, which a few even levels show well enough."""
        top = float(f"{max(np.percentile(volume.ravel('F')[self._stored][::7], 99.5), 1e-3):.2g}")
        levels = np.linspace(top / SPREAD_LEVELS, top, SPREAD_LEVELS)
        overlay = Overlay(volume, 1e-6, top, "scale")
        return {
            "codes": self._embedder.pack(volume, levels),
            "levels": levels.round(4).tolist(),
            "cut": 0,
            "top": top,
            "picture": pictures.data_uri(self.canvas.through(voxel, overlay, THUMBNAIL_HEIGHT), 60),
        }


def peak_voxel(volume: Array) -> tuple[Any, ...]:
    return np.unravel_index(volume.ravel("F").argmax(), volume.shape, order="F")


def _top(volume: Array, cut: float) -> float:
    return max(float(volume.max()), float(cut) + 1)
