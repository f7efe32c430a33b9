"""This module registers a mean image to a template with an affine transform, and checks the fit."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.volumes import itk
from fmrilica.algorithms.volumes.regridding import bounding_box, crop, regrid

MIN_EXTENT_MM = 70.0
MIN_DICE = 0.8
MIN_COVERAGE = 0.7
SCALES = (0.6, 1.35)  # A head may have these sizes relative to the template, which is large.
PITCHES = (0.0, -0.35, 0.35)  # Slices are often tilted, most often by a nod. These are in radians.
RADIUS_MM = 60.0
CUT_AREA = (
    0.2  # A brain tapers off. If it ends above this fraction of its largest slice, it is cut.
)

Volume = tuple[Array, Array]  # A volume is an array of values and its affine.


@dataclass(frozen=True)
class Registration:
    """This is the result of a registration.

    ``matrix`` maps coordinates of the template to those of the run. ``fault`` gives the reason why
    the matrix must not be used, or is None if it can be trusted.
    """

    matrix: Array | None
    fault: str | None
    dice: float = 0.0
    coverage: float = 0.0


def register(mean: Array, mask: Array, affine: Array, template: Volume) -> Registration:
    """Register the brain in a mean image to ``template``, which must be 0 outside the brain."""
    box = bounding_box(mask)
    extent = min(np.linalg.norm(affine[:3, :3], axis=0) * [side.stop - side.start for side in box])
    if extent < MIN_EXTENT_MM:
        return Registration(None, f"the run covers a slab of only {extent:.0f} mm")
    brain = np.clip(mean, 0, np.percentile(mean[mask], 99)) * mask
    try:
        matrix = _search(crop(brain, affine, _imaged_box(mask)), template)
    except RuntimeError:  # SimpleITK raises this when the images have drifted apart.
        return Registration(None, "the run and the template could not be made to overlap")
    return _judge(matrix, mask, affine, template)


def _imaged_box(mask: Array) -> tuple[slice, ...]:
    """Return slices that crop the image wherever the field of view cuts through the brain.

    Blank slices beyond such a cut would suggest that the brain ends there. The template would then
    be squeezed to fit, for example with the cerebellum pushed into the occipital lobe.
    """
    box = []
    for axis in range(3):
        areas = np.moveaxis(mask, axis, 0).sum(axis=(1, 2))
        first, last = np.flatnonzero(areas)[[0, -1]]
        is_cut = areas > CUT_AREA * areas.max()
        start = first + 1 if is_cut[first] else 0
        stop = last if is_cut[last] else len(areas)
        box.append(slice(int(start), int(stop)))
    return tuple(box)


def _search(run: Volume, template: Volume) -> Array:
    """Return the affine matrix that maximises the mutual information of the run and the template.

    Position, rotation and size are fitted first, from a few starting points. All twelve parameters
    are then fitted from the best of these.
    """
    centre, target = (_centre_of_brain(*volume) for volume in (template, run))
    coarse, fine = ([_blurred(volume, mm) for volume in (template, run)] for mm in (4.0, 2.0))
    trials = []
    for pitch in PITCHES:
        pose = sitk.Similarity3DTransform(0.93, (1, 0, 0), pitch, target - centre, centre)
        scales = [4 * RADIUS_MM**2] * 3 + [1.0] * 3 + [RADIUS_MM**2]
        trials.append((_optimise(coarse, pose, scales, 4000, (3.0, 0.1)), pitch, pose))
    pose = min(trials, key=lambda trial: trial[:2])[2]
    affine = sitk.AffineTransform(pose.GetMatrix(), pose.GetTranslation(), pose.GetCenter())
    _optimise(fine, affine, [RADIUS_MM**2] * 9 + [1.0] * 3, 15000, (1.5, 0.03))
    return itk.as_matrix(affine)


def _optimise(
    images: list[sitk.Image],
    transform: sitk.Transform,
    scales: list[float],
    n_samples: int,
    steps_mm: tuple[float, float],
) -> float:
    """Improve ``transform`` in place, and return its cost."""
    fixed, moving = images
    method = itk.sampled_registration(n_samples, fixed)
    method.SetMetricAsMattesMutualInformation(24)
    method.SetOptimizerAsRegularStepGradientDescent(*steps_mm, 100, 0.6, 1e-12)
    method.SetOptimizerScales(scales)
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(fixed, moving)
    return method.GetMetricValue()


def _centre_of_brain(values: Array, affine: Array) -> Array:
    return (affine @ [*ndimage.center_of_mass(values > 0), 1])[:3]


def _blurred(volume: Volume, sigma_mm: float) -> sitk.Image:
    values, affine = volume
    sigma = sigma_mm / np.linalg.norm(affine[:3, :3], axis=0)
    return itk.as_image(ndimage.gaussian_filter(values.astype(np.float32), sigma), affine)


def _judge(matrix: Array, mask: Array, affine: Array, template: Volume) -> Registration:
    """Return the registration with its Dice overlap, its coverage and any reason to reject it."""
    expected, target_affine = template[0] > 0, matrix @ template[1]
    found = regrid(mask, affine, expected.shape, target_affine, 0) > 0
    in_view = regrid(np.ones(mask.shape), affine, expected.shape, target_affine, 0) > 0
    coverage = float(in_view[expected].mean())
    dice = float(2 * (found & expected).sum() / max(found.sum() + (expected & in_view).sum(), 1))
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    fault = None
    if coverage < MIN_COVERAGE:
        fault = f"the run covers only {coverage:.0%} of the brain"
    elif dice < MIN_DICE:
        fault = (
            "the registered brain and the template overlap with a Dice coefficient of only "
            f"{dice:.2f}"
        )
    elif scales.min() < SCALES[0] or scales.max() > SCALES[1]:
        fault = (
            f"the brain would have to be {scales.min():.2f} to {scales.max():.2f} times the size "
            "of the template"
        )
    return Registration(matrix, fault, dice, coverage)
