"""This module draws pictures of volumes. Left is on the left, however the voxels are stored."""

import base64
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from nibabel import orientations
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont, WebPImagePlugin  # noqa: F401 (else PIL loads all plugins)
from scipy import ndimage

from fmrilica.algorithms.arrays import Array, robust_z
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.algorithms.volumes.regridding import bounding_box

# Each scale runs from the threshold to the maximum. Orange and blue suit colour-blind readers.
COLOURS = {
    "positive": [(214, 69, 0), (255, 166, 0), (255, 255, 170)],
    "negative": [(20, 90, 220), (70, 170, 255), (205, 245, 255)],
    "scale": [(68, 1, 84), (33, 145, 140), (253, 231, 37)],
}
DEFAULT_CUT = 3.0
MARGIN_MM = 6.0
MATRIX_PIXELS, MATRIX_LEVELS = 600, 32

Panels = list[tuple[int, Array]]  # the axis and the pixels of each slice


@dataclass(frozen=True)
class Overlay:
    """An overlay is a volume, or a frame of a surface, that is drawn in colour over grey.

    Values above ``cut`` are shown, and the colour is brightest at ``top``. If ``two_sided`` is
    true, values below minus ``cut`` are shown too.
    """

    volume: Array
    cut: float
    top: float
    two_sided: bool = True
    colours: str = "positive"

    @classmethod
    def from_z_map(
        cls, volume: Array, cut: float = DEFAULT_CUT, two_sided: bool = True
    ) -> "Overlay":
        return cls(volume, float(cut), max(float(volume.max()), float(cut) + 1), two_sided)

    @classmethod
    def from_regression_map(cls, volume: Array) -> "Overlay":
        """Show a dual regression map, which is 0 outside its mask, as z against its background."""
        z, inside = np.zeros_like(volume), volume != 0
        if inside.any():
            z[inside] = robust_z(volume[inside])
        return cls.from_z_map(z)

    @classmethod
    def as_thresholded(cls, volume: Array, metrics: dict[str, Any]) -> "Overlay":
        """Show a z map with the thresholds in its row of the metrics table."""
        if metrics["threshold_positive"] is None:
            return cls.from_z_map(volume)
        two_sided = metrics["threshold_negative"] is not None
        return cls.from_z_map(volume, metrics["threshold_positive"], two_sided)

    def of(self, volume: Array) -> "Overlay":
        """Return an overlay that shows other values in the same way."""
        return replace(self, volume=volume)

    def coloured(self, values: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for each sign that is shown, which of ``values`` get a colour, and the colours."""
        for side, colours in ((1, self.colours), (-1, "negative"))[: 1 + self.two_sided]:
            shown = side * values > self.cut
            levels = (side * values[shown] - self.cut) / max(self.top - self.cut, 1e-6)
            yield shown, _ramp(levels, colours)


def grey_levels(volume: Array) -> Array:
    """Scale a volume to bytes, so that it can serve as an underlay."""
    values = volume[volume != 0]
    if not len(values):
        return np.zeros(volume.shape, np.uint8)
    high = np.percentile(values[:: len(values) // 100_000 + 1], 99.5)
    return np.clip(volume / max(high, 1e-20) * 215, 0, 255).astype(np.uint8)


def data_uri(picture: Picture.Image, quality: int = 80) -> str:
    """Encode a picture as WebP text that a page can embed."""
    buffer = io.BytesIO()
    picture.save(buffer, "WEBP", quality=quality, method=1)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def similarity_matrix(courses: Array) -> Picture.Image:
    """Draw the absolute correlations of evenly sampled time courses, which must have length 1."""
    shown = courses[:: -(-len(courses) // MATRIX_PIXELS)]
    levels = np.minimum(np.abs(shown @ shown.T) * MATRIX_LEVELS, MATRIX_LEVELS - 1)
    picture = Picture.fromarray(levels.astype(np.uint8))
    picture.putpalette(_ramp(np.linspace(0, 1, MATRIX_LEVELS), "scale").tobytes())
    return picture


def carpets(before: Array, after: Array) -> Picture.Image:
    """Draw carpet plots of two (voxels, volumes) arrays, one above the other.

    In both, a voxel's grey scale ends at 2.5 times its standard deviation in ``before``. The first
    voxel is at the bottom.
    """
    scale = 2.5 * np.maximum(before.std(axis=1, keepdims=True), 1e-20)
    both = np.vstack([before[::-1] / scale[::-1], after[::-1] / scale[::-1]])
    return Picture.fromarray(np.clip(128 + 128 * both, 0, 255).astype(np.uint8))


def _ramp(levels: Array, name: str) -> Array:
    """Return the colours of the scale ``name`` at ``levels`` between 0 and 1."""
    return _colours(name).take(np.rint(255 * np.clip(levels, 0, 1)).astype(int), axis=0)


@cache
def _colours(name: str) -> Array:
    stops = np.transpose(COLOURS[name])
    channels = [np.interp(np.linspace(0, 1, 256), (0, 0.5, 1), channel) for channel in stops]
    return np.stack(channels, axis=-1).astype(np.uint8)


class Canvas:
    """A canvas draws slices through a domain.

    It uses the axes of the domain's grid that lie nearest to right, anterior and superior.
    """

    def __init__(
        self, grey: Array, grey_affine: Array, domain: VolumeDomain, sides_known: bool = True
    ) -> None:
        grid, mask = domain.grid, domain.mask
        self.grey, self._mask, self.sides_known = grey, mask, sides_known
        self._to_grey = np.linalg.inv(grey_affine) @ grid.affine
        self._orientation = orientation = orientations.io_orientation(grid.affine)
        self._to_voxels = orientations.inv_ornt_aff(orientation, grid.shape)
        upright = orientations.apply_orientation(mask, orientation)
        self._size = np.linalg.norm((grid.affine @ self._to_voxels)[:3, :3], axis=0)
        box = np.array([(s.start, s.stop) for s in bounding_box(upright)])
        margin = MARGIN_MM * grid.head_scale / self._size
        self._low = np.maximum(box[:, 0] - margin, 0) - 0.5
        self._high = np.minimum(box[:, 1] + margin, upright.shape) - 0.5
        flat = [axis for axis in range(3) if upright.shape[axis] == 1]
        self._axes = flat[:1] or [0, 1, 2]
        self._is_on_grid = grid.matches(Grid(grey.shape, grey_affine))
        self._grey_slices: dict[tuple[int, float, int], tuple[list[Array], Array]] = {}

    @classmethod
    def over_mean(cls, mean: Array, domain: VolumeDomain, sides_known: bool) -> "Canvas":
        """Return a canvas whose underlay is a mean image on the grid of ``domain``."""
        return cls(grey_levels(mean), domain.affine, domain, sides_known)

    def peak(self, volume: Array) -> Any:
        """Return the voxel at which a volume is highest."""
        return np.unravel_index(volume.ravel("F").argmax(), volume.shape, order="F")

    def through(self, voxel: Sequence[float], overlay: Overlay, height: int) -> Picture.Image:
        """Draw sagittal, coronal and axial slices through a voxel, or the only slice there is."""
        return side_by_side(self.panels(voxel, overlay, height), height, self.sides_known)

    def outlined(self, height: int = 170) -> Picture.Image:
        """Draw the mask's outline, in the middle of each axis and in three more axial slices."""
        return side_by_side(self.outlined_panels(height), height, self.sides_known)

    def scaled(self, volume: Array, top: float, height: int = 150) -> Picture.Image:
        """Draw ``volume`` inside the mask, from 0 to ``top``, in the slices of ``outlined``."""
        return side_by_side(self.scaled_panels(volume, top, height), height, self.sides_known)

    def panels(self, voxel: Sequence[float], overlay: Overlay, height: int) -> Panels:
        """Return the slices of ``through``."""
        centre = (np.linalg.inv(self._to_voxels) @ [*voxel, 1])[:3]
        panels = []
        for axis in self._axes:
            positions, grey = self._grey_slice(axis, centre[axis], height)
            pixels, values = grey.copy(), self._slice(overlay.volume, axis, positions)
            for shown, colours in overlay.coloured(values):
                pixels[shown] = colours
            panels.append((axis, pixels))
        return panels

    def outlined_panels(self, height: int) -> Panels:
        """Return the slices of ``outlined``."""
        panels = []
        for axis, pixels, _, inside in self._overview_slices(height):
            pixels[inside & ~ndimage.binary_erosion(inside)] = COLOURS["positive"][1]
            panels.append((axis, pixels))
        return panels

    def scaled_panels(self, volume: Array, top: float, height: int) -> Panels:
        """Return the slices of ``scaled``."""
        panels = []
        for axis, pixels, positions, inside in self._overview_slices(height):
            values = self._slice(volume, axis, positions)
            pixels[inside] = _ramp(values[inside] / top, "scale")
            panels.append((axis, pixels))
        return panels

    def _overview_slices(self, height: int) -> Iterator[tuple[int, Array, list[Array], Array]]:
        """Yield each slice's axis, underlay, pixel positions, and which pixels are in the mask."""
        places = [(axis, 0.46) for axis in self._axes]
        places += [(2, share) for share in (0.25, 0.62, 0.78) if len(self._axes) == 3]
        for axis, share in sorted(places):
            at = np.rint(self._low[axis] + share * (self._high - self._low)[axis])
            positions = self._pixel_positions(axis, at, height)
            inside = self._slice(self._mask, axis, positions) > 0.5
            yield axis, self._underlay(axis, positions), positions, inside

    def _grey_slice(self, axis: int, at: float, height: int) -> tuple[list[Array], Array]:
        """Return the pixel positions and the underlay of a slice, which many maps may share."""
        if (key := (axis, at, height)) not in self._grey_slices:
            positions = self._pixel_positions(*key)
            self._grey_slices[key] = positions, self._underlay(axis, positions)
        return self._grey_slices[key]

    def _pixel_positions(self, axis: int, at: float, height: int) -> list[Array]:
        """Return where a slice's pixels lie along each upright axis, in voxels."""
        extent = (self._high - self._low) * self._size
        tallest = max(extent[1 if shown == 2 else 2] for shown in self._axes)
        counts = np.clip(np.rint(extent / tallest * height), 1, 4 * height).astype(int)
        positions = list(map(np.linspace, self._low, self._high, counts))
        positions[axis] = np.array([at])
        return positions

    def _slice(self, volume: Array, axis: int, positions: list[Array]) -> Array:
        """Return a (rows, columns) slice of a volume, interpolated along one axis at a time."""
        values = orientations.apply_orientation(volume, self._orientation)
        first, second = (dim for dim in range(3) if dim != axis)
        plane = _interpolated(values.transpose(axis, first, second), positions[axis])[0]
        return _interpolated(_interpolated(plane, positions[first]).T, positions[second])[::-1]

    def _underlay(self, axis: int, positions: list[Array]) -> Array:
        """Return the underlay's pixels, with the shape (rows, columns, 3)."""
        if self._is_on_grid:
            grey = np.rint(self._slice(self.grey, axis, positions)).astype(np.uint8)
        else:
            upright = np.squeeze(np.meshgrid(*positions, [1.0], indexing="ij"), (axis + 1, 4))
            to_grey = self._to_grey[:3] @ self._to_voxels
            points = np.tensordot(to_grey, np.rot90(upright, axes=(1, 2)), 1)
            grey = ndimage.map_coordinates(self.grey, points, order=1, mode="nearest")
        return np.repeat(grey[..., None], 3, axis=2)


def _interpolated(rows: Array, places: Array) -> Array:
    """Interpolate linearly between ``rows``, at ``places`` along the first axis."""
    places = places.clip(0, len(rows) - 1)
    low = places.astype(int)
    share = (places - low).astype(np.float32).reshape(-1, *[1] * (rows.ndim - 1))
    return rows[low] * (1 - share) + rows[np.minimum(low + 1, len(rows) - 1)] * share


font = cache(ImageFont.load_default)


def side_by_side(panels: Panels, height: int, lettered: bool) -> Picture.Image:
    """Join slices into one picture, and mark left and right if ``lettered`` is true."""
    picture = Picture.new("RGB", (sum(pixels.shape[1] for _, pixels in panels), height))
    draw, letters, left = ImageDraw.Draw(picture), font(max(9, height // 13)), 0
    for axis, pixels in panels:
        picture.paste(Picture.fromarray(pixels), (left, (height - len(pixels)) // 2))
        right = left + pixels.shape[1]
        if axis and lettered:
            draw.text((left + height // 16, 1), "L", "white", letters, anchor="la")
            draw.text((right - height // 16, 1), "R", "white", letters, anchor="ra")
        left = right
    return picture
