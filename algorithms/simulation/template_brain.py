"""This module draws the maps of networks and artefacts in the tissues of a template brain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.smoothness import FWHM_PER_SIGMA
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.algorithms.labelling.regions import Tissues
from fmrilica.algorithms.volumes.regridding import regrid

# In a BOLD image, fluid is brighter than grey matter, and white matter is darker.
GREY_LEVEL, WHITE_LEVEL, FLUID_LEVEL = 1000.0, 880.0, 1150.0
# This ellipsoid holds the lateral and third ventricles. It is in mm of MNI space.
VENTRICLES_CENTRE, VENTRICLES_RADII = (0, -14, 14), (34, 48, 20)
VENTRICLE_DEPTH_MM = 25.0
SINUS_WIDTH_MM, SINUS_THICKNESS_MM = 6.0, 3.0
SINUS_DARKENING = 0.4  # venous blood gives less signal than the tissue around it
EDGE_BLUR_MM = 3.0


@dataclass(frozen=True)
class TemplateBrain:
    """This is a brain in MNI space. ``grey`` and ``white`` are probabilities, one per voxel."""

    domain: VolumeDomain
    grey: Array
    white: Array

    @classmethod
    def on_grid(cls, tissues: Tissues, grid: Grid) -> "TemplateBrain":
        """Resample a template's tissues to the grid of the simulated runs."""
        brain, grey, white = (
            regrid(volume, tissues.affine, grid.shape, grid.affine)
            for volume in (tissues.brain, tissues.grey, tissues.white)
        )
        mask = brain > 0.5
        return cls(VolumeDomain(grid, mask), grey[mask], white[mask])

    @cached_property
    def depth(self) -> Array:
        """Return each voxel's distance in mm from the nearest voxel outside the brain."""
        padded = ndimage.distance_transform_edt(np.pad(self.domain.mask, 1), self.domain.spacing)
        return padded[1:-1, 1:-1, 1:-1][self.domain.mask]

    @cached_property
    def fluid(self) -> Array:
        return np.clip(1 - self.grey - self.white, 0, 1)

    @cached_property
    def mean_image(self) -> Array:
        tissue = GREY_LEVEL * self.grey + WHITE_LEVEL * self.white + FLUID_LEVEL * self.fluid
        return tissue * (1 - SINUS_DARKENING * self.sinus)

    @cached_property
    def ventricles(self) -> Array:
        """Return the share of each voxel that is fluid in and around the ventricles."""
        offsets = (self.domain.coordinates - VENTRICLES_CENTRE) / VENTRICLES_RADII
        is_near = np.linalg.norm(offsets, axis=1) < 1
        return self.fluid * is_near * (self.depth > VENTRICLE_DEPTH_MM)

    @cached_property
    def sinus(self) -> Array:
        """Return a map of the superior sagittal sinus, the vein along the top of the midline."""
        x, _, z = self.domain.coordinates.T
        below_surface = self.depth - self.depth.min()
        return np.exp(-((x / SINUS_WIDTH_MM) ** 2) - (below_surface / SINUS_THICKNESS_MM) ** 2) * (
            z > 10
        )

    @cached_property
    def motion_maps(self) -> Array:
        """Return how the image changes with each of the six motion parameters, (6, voxels).

        The unit is intensity per mm or per radian. A small displacement changes a voxel by the
        image's gradient along that displacement, and the gradient is steepest on the rim.
        """
        domain = self.domain
        image = np.zeros(domain.mask.shape)
        image[domain.mask] = self.mean_image
        image = ndimage.gaussian_filter(image, EDGE_BLUR_MM / domain.spacing, mode="constant")
        per_voxel = np.stack(np.gradient(image), axis=-1)[domain.mask]
        gradient = per_voxel @ np.linalg.inv(domain.affine[:3, :3])
        lever = domain.coordinates - domain.coordinates.mean(axis=0)
        return -np.hstack([gradient, np.cross(lever, gradient)]).T

    def network(self, centres: Array, fwhm_mm: float) -> Array:
        """Return a map of the grey matter around ``centres`` (regions, 3). Its peak is near 1."""
        distances = np.linalg.norm(self.domain.coordinates - centres[:, None], axis=2).min(axis=0)
        return self.grey * np.exp(-0.5 * (distances * FWHM_PER_SIGMA / fwhm_mm) ** 2)
