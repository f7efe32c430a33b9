"""This module draws pictures of surface data: inflated hemispheres, and subcortical slices."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from PIL import Image as Picture
from PIL import ImageDraw
from scipy import ndimage, sparse

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import LEFT
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.volumes.regridding import regrid
from fmrilica.formats.external import template
from fmrilica.reports.drawing import pictures
from fmrilica.reports.drawing.hemispheres import AMBIENT, LIGHT, Hemisphere, hemisphere
from fmrilica.reports.drawing.pictures import Canvas, Overlay, Panels

NO_DATA = (62, 66, 78)
LOOK = {"noData": NO_DATA, "light": LIGHT.round(3).tolist(), "ambient": AMBIENT}
SUPERSAMPLING = 2  # views are drawn this much larger and then reduced, which smooths their edges
FILLED = 0.94  # a hemisphere takes this share of its view
SLICE_BRIGHTNESS = 0.8  # this matches the slices to the cortex
RING = (115, 255, 217)
MNI_CENTRE = (0, -18, 18)  # the usual grids of MNI space are all centred here


class Focus(NamedTuple):
    """A map's ``peak`` is a position in its frame. Subcortical slices pass through ``voxel``.

    If ``is_marked``, a ring is drawn around the peak, provided that a view of the cortex shows it.
    """

    peak: int
    voxel: Array | None
    is_marked: bool = False


@dataclass(frozen=True)
class _Sheet:
    """A sheet holds all views of the cortex, and has an entry for each pixel that they cover."""

    background: Array
    pixels: Array
    weights: sparse.csr_array
    light: Array


class SurfaceCanvas:
    """A surface canvas draws each hemisphere from both sides, and slices of the subcortex.

    Lateral views are above medial ones, and left is on the left. A single hemisphere has its two
    views side by side. ``height`` is that of one view, as it is that of one slice in a ``Canvas``.
    """

    sides_known = True

    def __init__(self, domain: SurfaceDomain, mean: Array) -> None:
        self.domain = domain
        self.parts = sorted(domain.hemispheres, key=lambda part: part.name != LEFT)
        self._shown = [hemisphere(part.mesh) for part in self.parts]
        self._sheets: dict[int, _Sheet] = {}
        self.slices, self.is_on_template = None, False
        if subcortex := domain.subcortex:
            self.is_on_template = _lies_in_mni_space(subcortex.voxels)
            grey = pictures.grey_levels(self._subcortical_underlay(subcortex.voxels, mean))
            grey = (SLICE_BRIGHTNESS * grey).astype(np.uint8)
            self.slices = Canvas(grey, subcortex.voxels.affine, subcortex.voxels)

    def _subcortical_underlay(self, voxels: VolumeDomain, mean: Array) -> Array:
        if self.is_on_template:
            values, grid = template.load(2)
            return regrid(values**2, grid.affine, voxels.grid.shape, voxels.affine)  # more contrast
        grey = self.as_volume(mean)
        return grey if (grey[voxels.mask] > 0).all() else voxels.mask * 1.0  # it was demeaned

    def as_volume(self, frame: Array) -> Array:
        """Return the subcortical values of a frame as a volume."""
        subcortex = self.domain.subcortex
        assert subcortex
        volume = np.zeros(subcortex.voxels.grid.shape, np.float32)
        volume[tuple(subcortex.voxels.indices.T)] = self.domain.values_in(frame)[subcortex.points]
        return volume

    def averaging(self, shown: list[Hemisphere]) -> list[sparse.csr_array]:
        """Return the matrices that take a frame to the vertices of each hemisphere as shown."""
        places, size = self.domain.storage_index, len(self.domain.mask)
        pairs = zip(shown, self.parts, strict=True)
        return [half.averaging(part.vertices, places[part.points], size) for half, part in pairs]

    def peak(self, frame: Array) -> Any:
        """Return the ``Focus`` on where a map is highest, overall and in the subcortex."""
        values, subcortex = self.domain.values_in(frame), self.domain.subcortex
        voxel = subcortex.voxels.indices[values[subcortex.points].argmax()] if subcortex else None
        return Focus(int(self.domain.storage_index[values.argmax()]), voxel)

    def through(self, focus: Focus, overlay: Overlay, height: int) -> Picture.Image:
        """Draw a map on the cortex, and in slices through the subcortical voxel of ``focus``."""
        slices = []
        if self.slices and focus.voxel is not None:
            deep = overlay.of(self.as_volume(overlay.volume))
            slices = self.slices.panels(focus.voxel.tolist(), deep, height)
        cortex = self._cortex(overlay, height)
        if cortex and focus.is_marked:
            self._mark(cortex, focus.peak, height)
        return self._joined(cortex, slices, height)

    def _mark(self, cortex: Picture.Image, position: int, height: int) -> None:
        sheet = self._sheet(height)
        shares = sheet.weights @ (np.arange(len(self.domain.mask)) == position).astype(np.float32)
        if shares.any():
            row, column = divmod(sheet.pixels[shares.argmax()], sheet.background.shape[1])
            x, y, radius = column / SUPERSAMPLING, row / SUPERSAMPLING, height / 22
            box = (x - radius, y - radius, x + radius, y + radius)
            ImageDraw.Draw(cortex).ellipse(box, outline=RING, width=2)

    def outlined(self, height: int = 170) -> Picture.Image:
        """Draw the outline of the points that were analysed."""
        cortex, slices = None, self.slices.outlined_panels(height) if self.slices else []
        if self.parts:
            sheet = self._sheet(height)
            inside, covered = np.zeros((2, *sheet.background.shape[:2]), bool)
            covered.flat[sheet.pixels] = True
            inside.flat[sheet.pixels] = sheet.weights.sum(axis=1) > 0.5
            pixels = sheet.background.copy()
            border = inside & ndimage.binary_dilation(covered & ~inside, iterations=SUPERSAMPLING)
            pixels[border] = pictures.COLOURS["positive"][1]
            cortex = Picture.fromarray(pixels).reduce(SUPERSAMPLING)
        return self._joined(cortex, slices, height)

    def scaled(self, frame: Array, top: float, height: int = 150) -> Picture.Image:
        """Draw ``frame`` at all points, from 0 to ``top``."""
        cortex = self._cortex(Overlay(frame, 0, top, False, "scale"), height)
        slices = (
            self.slices.scaled_panels(self.as_volume(frame), top, height) if self.slices else []
        )
        return self._joined(cortex, slices, height)

    def _cortex(self, overlay: Overlay, height: int) -> Picture.Image | None:
        if not self.parts:
            return None
        sheet = self._sheet(height)
        pixels = sheet.background.copy()
        for shown, colours in overlay.coloured(sheet.weights @ overlay.volume.astype(np.float32)):
            # Colours get half of the shading, so that they stay close to those of the colour bar.
            lit = colours * (0.5 + 0.5 * sheet.light[shown, None])
            pixels.reshape(-1, 3)[sheet.pixels[shown]] = lit
        return Picture.fromarray(pixels).reduce(SUPERSAMPLING)

    def _sheet(self, height: int) -> _Sheet:
        if height not in self._sheets:
            self._sheets[height] = self._lay_out(SUPERSAMPLING * height)
        return self._sheets[height]

    def _lay_out(self, height: int) -> _Sheet:
        _, length, tallness = np.max(
            [np.ptp(half.inflated, axis=0) for half in self._shown], axis=0
        )
        scale = float(FILLED * height / max(tallness, length / 3))
        width = SUPERSAMPLING * int(np.ceil(scale * length / FILLED / SUPERSAMPLING))
        background = np.zeros((len(self.parts) * height, 2 * width, 3), np.uint8)
        pixels, weights, light = [], [], []
        for number, averaging in enumerate(self.averaging(self._shown)):
            half, outwards = self._shown[number], -1 if self.parts[number].name == LEFT else 1
            for is_medial, side in enumerate((outwards, -outwards)):
                view = half.seen_from(side, height, width, scale)
                row, column = (is_medial, number) if len(self.parts) == 2 else (0, is_medial)
                at = (row * height + view.rows) * 2 * width + column * width + view.columns
                share = view.weights @ averaging.sum(axis=1)  # how much of a pixel has data
                grey = np.where(share[:, None] > 0.5, (view.weights @ half.grey)[:, None], NO_DATA)
                background.reshape(-1, 3)[at] = grey * view.light[:, None]
                rescaled = sparse.diags_array((share > 0.5) / np.maximum(share, 0.5), dtype="f4")
                pixels.append(at)
                weights.append(rescaled @ view.weights @ averaging)
                light.append(view.light)
        joined = sparse.vstack(weights, format="csr")
        return _Sheet(background, np.concatenate(pixels), joined, np.concatenate(light))

    def _joined(self, cortex: Picture.Image | None, slices: Panels, height: int) -> Picture.Image:
        """Put the subcortical slices to the right of the cortex, and mark left and right."""
        if cortex is None:
            return pictures.side_by_side(slices, height, True)
        draw, font = ImageDraw.Draw(cortex), pictures.font(max(9, height // 9))
        for part, (x, anchor) in zip(
            self.parts, [(4, "la"), (cortex.width - 4, "ra")], strict=False
        ):
            draw.text((x, 2), "L" if part.name == LEFT else "R", "white", font, anchor=anchor)
        if not slices:
            return cortex
        by_axis = {axis: [pixels for a, pixels in slices if a == axis] for axis, _ in slices}
        middles = [(axis, found[len(found) // 2]) for axis, found in by_axis.items()]
        strips = [pictures.side_by_side([panel], len(panel[1]), True) for panel in middles[-2:]]
        width = max(strip.width for strip in strips)
        column = Picture.new("RGB", (width, sum(strip.height + 4 for strip in strips)))
        for number, strip in enumerate(strips):
            column.paste(strip, ((width - strip.width) // 2, 2 + number * (strips[0].height + 4)))
        column.thumbnail((width, cortex.height), Picture.Resampling.BICUBIC)
        picture = Picture.new("RGB", (cortex.width + 6 + column.width, cortex.height))
        picture.paste(cortex)
        picture.paste(column, (cortex.width + 6, (cortex.height - column.height) // 2))
        return picture


def _lies_in_mni_space(voxels: VolumeDomain) -> bool:
    """Say whether the voxels are on a grid of MNI space, and inside the template's brain.

    A CIFTI file does not name the space of its voxels.
    """
    centre = apply_affine(voxels.affine, (np.array(voxels.grid.shape) - 1) / 2)
    if np.abs(centre - MNI_CENTRE).max() > 3:
        return False
    values, grid = template.load(2)
    places = apply_affine(np.linalg.inv(grid.affine), voxels.coordinates)
    return bool((ndimage.map_coordinates(values, places.T, order=0) > 0).mean() > 0.9)
