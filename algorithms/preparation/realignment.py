"""Rigid motion correction, with SimpleITK."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.preparation import itk
from fmrilica.algorithms.preparation.displacement import HEAD_RADIUS_MM
from fmrilica.algorithms.preparation.head_size import head_scale
from fmrilica.algorithms.preparation.masking import bright_voxels
from fmrilica.algorithms.preparation.regridding import coarsen, crop

MIN_SLICES = 8
N_SAMPLES = 6000
ESTIMATION_MM = 3.5  # finer voxels are pooled: they cost time and add no accuracy
BLUR_VOXELS = 0.8
BORDER_VOXELS = 3
RELAXATION = 0.7  # of the step at each turn; halving it stops short in narrow valleys
NEGLIGIBLE_MM = 0.06  # the error of the estimate itself: undoing less would add motion


class Realigner:
    """Moves volumes back onto ``reference``.

    Motion is (x, y, z) in mm and (x, y, z) in radians about the centre of the image, in the axes of
    ``affine``. It is how the head moved away from the reference, rotations first.
    """

    def __init__(self, reference: Array, affine: Array) -> None:
        # A small head is enlarged to an adult's, which the lengths in here are meant for.
        scale = head_scale(reference.shape, np.linalg.norm(affine[:3, :3], axis=0))
        self._units = np.repeat([scale, 1], 3)
        self._affine = affine = affine / np.array([scale, scale, scale, 1])[:, None]
        voxel_size = np.linalg.norm(affine[:3, :3], axis=0)
        self._centre = (affine @ [*(np.array(reference.shape) - 1) / 2, 1])[:3].tolist()
        self._pooling = np.where(
            np.array(reference.shape) >= 4 * MIN_SLICES,
            np.rint(ESTIMATION_MM / voxel_size),
            1,
        )
        self._reference = _inner_head(*self._blurred(reference))

    def estimate(self, volume: Array) -> Array:
        fixed, moving = itk.as_image(*self._reference), itk.as_image(*self._blurred(volume))
        transform = self._transform(np.zeros(6))
        method = itk.sampled_registration(N_SAMPLES, fixed)
        method.SetMetricAsCorrelation()
        method.SetOptimizerAsRegularStepGradientDescent(1.0, 0.01, 200, RELAXATION, 1e-12)
        method.SetOptimizerScales([HEAD_RADIUS_MM**2] * 3 + [1.0] * 3)
        method.SetInitialTransform(transform, inPlace=True)
        method.Execute(fixed, moving)
        return np.roll(transform.GetParameters(), 3) * self._units

    def undo(self, volume: Array, motion: Array) -> Array:
        """Voxels that hold no number stay where they are, and do not spread."""
        motion = motion / self._units
        reach = np.linalg.norm(motion[:3]) + HEAD_RADIUS_MM * np.linalg.norm(motion[3:])
        if reach < NEGLIGIBLE_MM:
            return volume
        finite = np.isfinite(volume)
        moved = sitk.Resample(
            itk.as_image(_filled(volume), self._affine),
            self._transform(motion),
            sitk.sitkBSpline3,
            useNearestNeighborExtrapolator=True,
        )
        return np.where(finite, sitk.GetArrayViewFromImage(moved).T, volume)

    def _transform(self, motion: Array) -> sitk.Euler3DTransform:
        transform = sitk.Euler3DTransform(self._centre, *motion[3:].tolist(), motion[:3].tolist())
        transform.SetComputeZYX(True)
        return transform

    def _blurred(self, volume: Array) -> tuple[Array, Array]:
        pooled, affine = coarsen(_filled(volume), self._affine, self._pooling)
        return ndimage.gaussian_filter(pooled, BLUR_VOXELS), affine


def _inner_head(volume: Array, affine: Array) -> tuple[Array, Array]:
    """The box around the head, less the image's border, across which anatomy comes and goes."""
    head = np.argwhere(bright_voxels(volume))
    border = np.minimum(BORDER_VOXELS, np.array(volume.shape) // 4)
    low = np.maximum(head.min(axis=0) - 2, border)
    high = np.minimum(head.max(axis=0) + 3, volume.shape - border)
    if (high - low).min() < 4:
        return volume, affine
    return crop(volume, affine, tuple(map(slice, low, high)))


def _filled(volume: Array) -> Array:
    """With the mean of its neighbours in place of each voxel that holds no number."""
    finite = np.isfinite(volume)
    if finite.all():
        return volume
    known = np.where(finite, volume, 0)
    share = ndimage.uniform_filter(finite.astype(np.float32))
    return np.where(finite, volume, ndimage.uniform_filter(known) / np.maximum(share, 0.5))
