"""This module sets up the demo's simulated studies, in the brains that come with nilearn."""

from dataclasses import replace

from fmrilica.algorithms.domains.grayordinates import HEMISPHERES, Grayordinates
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.simulation import StudyRecipe
from fmrilica.algorithms.simulation.surface_study import SurfaceStudy
from fmrilica.algorithms.simulation.template_brain import TemplateBrain
from fmrilica.algorithms.simulation.volume_study import VolumeStudy
from fmrilica.algorithms.volumes.regridding import bounding_box, crop
from fmrilica.formats.external import template
from fmrilica.formats.external.meshes import FSAVERAGE5, standard_meshes

VOXEL_MM = 5  # real voxels are smaller, but the demo has to be quick
SURFACE_SPACE = "fsaverage5"
VOLUME_RECIPE = StudyRecipe(
    n_volumes=120,
    extra_region=0.45,
    coupling=0.45,  # after denoising, a stronger coupling also shows in the artefacts' time courses
    amplitude=2.0,
    blob_fwhm=21,
    jitter=1.5,
    noise_fwhm=5,
)
SURFACE_RECIPE = StudyRecipe(
    n_volumes=96,
    extra_region=0.7,
    coupling=0.6,
    amplitude=1.3,
    blob_fwhm=25,
    jitter=1.5,
    noise_fwhm=4,
)


def volume_study(n_subjects: int) -> VolumeStudy:
    """Return the study in the MNI template, on a grid that is cropped to the brain."""
    t1w, grid = template.load(VOXEL_MM)
    t1w, affine = crop(t1w, grid.affine, bounding_box(t1w > 0, margin=1))
    brain = TemplateBrain.on_grid(template.tissues(), replace(grid, shape=t1w.shape, affine=affine))
    return VolumeStudy(brain, VOLUME_RECIPE, n_subjects)


def surface_study(n_subjects: int) -> SurfaceStudy:
    """Return the study on the cortex of fsaverage5."""
    grid = Grayordinates.whole(dict.fromkeys(HEMISPHERES.values(), FSAVERAGE5[1]))
    domain = SurfaceDomain.from_meshes(standard_meshes(SURFACE_SPACE, grid))
    return SurfaceStudy(domain, SURFACE_RECIPE, n_subjects)
