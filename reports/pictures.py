"""Still pictures of volumes. Left is on the left, whatever order the voxels are stored in."""

import base64
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel import orientations
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont, WebPImagePlugin  # noqa: F401 (or PIL loads every plugin)
from scipy import ndimage

from fmrilica.algorithms.arrays import Array, robust_std
from fmrilica.algorithms.preparation.regridding import coarsen
from fmrilica.formats.images import Grid

# From the threshold to the top. Orange against blue is told apart with any colour vision.
COLOURS = {
    "positive": [(214, 69, 0), (255, 166, 0), (255, 255, 170)],
    "negative": [(20, 90, 220), (70, 170, 255), (205, 245, 255)],
    "scale": [(68, 1, 84), (33, 145, 140), (253, 231, 37)],
}
DEFAULT_CUT = 3.0
MARGIN_MM = 6.0
MATRIX_PIXELS = 600


@dataclass(frozen=True)
class Overlay:
    """``volume`` is shown from ``cut`` to its brightest at ``top``, and perhaps also below 0."""

    volume: Array
    cut: float
    top: float
    two_sided: bool = True
    colours: str = "positive"

    @classmethod
    def of(cls, volume: Array, cut: float = DEFAULT_CUT, two_sided: bool = True) -> "Overlay":
        return cls(volume, float(cut), max(float(volume.max()), float(cut) + 1), two_sided)

    @classmethod
    def of_own(cls, volume: Array) -> "Overlay":
        """Of a map from dual regression, as z against its background. It is 0 outside its mask."""
        values = volume[volume != 0][::3]
        if not len(values):
            return cls.of(volume)
        z = (volume - np.median(values)) / max(robust_std(values), 1e-20)
        return cls.of(np.where(volume != 0, z, 0))

    @classmethod
    def as_thresholded(cls, volume: Array, metrics: dict[str, Any]) -> "Overlay":
        if metrics["threshold_positive"] is None:
            return cls.of(volume)
        return cls.of(
            volume, metrics["threshold_positive"], metrics["threshold_negative"] is not None
        )


def grey_levels(volume: Array) -> Array:
    values = volume[volume != 0]
    if not len(values):
        return np.zeros(volume.shape, np.uint8)
    high = np.percentile(values[:: len(values) // 100_000 + 1], 99.5)
    return np.clip(volume / max(high, 1e-20) * 215, 0, 255).astype(np.uint8)


def data_uri(picture: Picture.Image, quality: int = 80) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, "WEBP", quality=quality, method=2)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def similarity_matrix(similarity: Array) -> Picture.Image:
    factor = -(-len(similarity) // MATRIX_PIXELS)
    pooled = coarsen(similarity[..., None], np.eye(4), np.array([factor, factor, 1]))[0][..., 0]
    return Picture.fromarray(_ramp(pooled, "scale"))


def carpets(before: Array, after: Array) -> Picture.Image:
    """(voxels, volumes), one above the other, both to 2.5 SD of each voxel before. The first voxel
    is at the bottom."""
    scale = 2.5 * np.maximum(before.std(axis=1, keepdims=True), 1e-20)
    both = np.vstack([before[::-1] / scale[::-1], after[::-1] / scale[::-1]])
    return Picture.fromarray(np.clip(128 + 128 * both, 0, 255).astype(np.uint8))


def _ramp(levels: Array, name: str) -> Array:
    channels = [np.interp(levels, (0, 0.5, 1), stops) for stops in np.transpose(COLOURS[name])]
    return np.stack(channels, axis=-1).astype(np.uint8)


class Canvas:
    """Slices through ``mask``, along the axes of its grid that lie nearest to R, A and S."""

    def __init__(
        self, grey: Array, grey_affine: Array, mask: Array, grid: Grid, sides_known: bool = True
    ) -> None:
        self._grey, self._mask, self._sides_known = grey, mask, sides_known
        self._to_grey = np.linalg.inv(grey_affine) @ grid.affine
        orientation = orientations.io_orientation(grid.affine)
        self._to_voxels = orientations.inv_ornt_aff(orientation, grid.shape)
        upright = orientations.apply_orientation(mask, orientation)
        self._size = np.linalg.norm((grid.affine @ self._to_voxels)[:3, :3], axis=0)
        box = np.array([(s.start, s.stop) for s in ndimage.find_objects(upright.view("u1"))[0]])
        margin = MARGIN_MM * grid.head_scale / self._size
        self._low = np.maximum(box[:, 0] - margin, 0) - 0.5
        self._high = np.minimum(box[:, 1] + margin, upright.shape) - 0.5
        flat = [axis for axis in range(3) if upright.shape[axis] == 1]
        self._axes = flat[:1] or [0, 1, 2]

    def through(self, voxel: Sequence[float], overlay: Overlay, height: int) -> Picture.Image:
        """Sagittal, coronal and axial; or the one slice that there is."""
        centre = (np.linalg.inv(self._to_voxels) @ [*voxel, 1])[:3]
        panels = []
        for axis in self._axes:
            pixels, points = self._plane(axis, centre[axis], height)
            values = ndimage.map_coordinates(overlay.volume, points, order=1, mode="nearest")
            for side, colours in ((1, overlay.colours), (-1, "negative"))[: 1 + overlay.two_sided]:
                shown = side * values > overlay.cut
                levels = (side * values[shown] - overlay.cut) / max(overlay.top - overlay.cut, 1e-6)
                pixels[shown] = _ramp(levels, colours)
            panels.append((axis, pixels))
        return _side_by_side(panels, height, self._sides_known)

    def outlined(self, height: int = 170) -> Picture.Image:
        """The mask's outline, in the middle of each axis and in three more axial slices."""
        panels = []
        for axis, pixels, _, inside in self._survey(height):
            pixels[inside & ~ndimage.binary_erosion(inside)] = COLOURS["positive"][1]
            panels.append((axis, pixels))
        return _side_by_side(panels, height, self._sides_known)

    def scaled(self, volume: Array, top: float, height: int = 150) -> Picture.Image:
        """``volume`` inside the mask, in the slices of ``outlined``."""
        panels = []
        for axis, pixels, points, inside in self._survey(height):
            values = ndimage.map_coordinates(volume, points, order=1, mode="nearest")
            pixels[inside] = _ramp(values[inside] / top, "scale")
            panels.append((axis, pixels))
        return _side_by_side(panels, height, self._sides_known)

    def _survey(self, height: int) -> Iterator[tuple[int, Array, Array, Array]]:
        """Of each slice: its axis, pixels and voxels, and which pixels are in the mask."""
        places = [(axis, 0.46) for axis in self._axes]
        places += [(2, share) for share in (0.25, 0.62, 0.78) if len(self._axes) == 3]
        mask = self._mask.astype(np.float32)
        for axis, share in sorted(places):
            at = np.rint(self._low[axis] + share * (self._high - self._low)[axis])
            pixels, points = self._plane(axis, at, height)
            inside = ndimage.map_coordinates(mask, points, order=1, mode="nearest") > 0.5
            yield axis, pixels, points, inside

    def _plane(self, axis: int, at: float, height: int) -> tuple[Array, Array]:
        """The underlay's pixels (rows, columns, 3), and their voxels (3, rows, columns)."""
        extent = (self._high - self._low) * self._size
        tallest = max(extent[1 if shown == 2 else 2] for shown in self._axes)
        counts = np.clip(np.rint(extent / tallest * height), 1, 4 * height).astype(int)
        lines = [
            np.array([at]) if index == axis else np.linspace(low, high, count)
            for index, (low, high, count) in enumerate(
                zip(self._low, self._high, counts, strict=True)
            )
        ]
        upright = np.squeeze(np.meshgrid(*lines, [1.0], indexing="ij"), (axis + 1, 4))
        points = np.tensordot(self._to_voxels, np.rot90(upright, axes=(1, 2)), 1)
        in_grey = np.tensordot(self._to_grey[:3], points, 1)
        grey = ndimage.map_coordinates(self._grey, in_grey, order=1, mode="nearest")
        return np.repeat(grey[..., None], 3, axis=2), points[:3]


def _side_by_side(panels: list[tuple[int, Array]], height: int, lettered: bool) -> Picture.Image:
    picture = Picture.new("RGB", (sum(pixels.shape[1] for _, pixels in panels), height))
    draw, font, left = ImageDraw.Draw(picture), ImageFont.load_default(max(9, height // 13)), 0
    for axis, pixels in panels:
        picture.paste(Picture.fromarray(pixels), (left, (height - len(pixels)) // 2))
        right = left + pixels.shape[1]
        if axis and lettered:
            draw.text((left + height // 16, 1), "L", "white", font, anchor="la")
            draw.text((right - height // 16, 1), "R", "white", font, anchor="ra")
        left = right
    return picture
