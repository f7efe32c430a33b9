"""Sample a run in MNI space at the 91,282 standard grayordinates, with nibabel alone."""

import json
import shutil

import nibabel as nib
import numpy as np
from scipy import ndimage

from fmrilica.formats.external.meshes import standard_mesh


def grayordinates(data):
    path = data / "surface_templates" / "91282_Greyordinates.dscalar.nii"
    return nib.load(path).header.get_axis(1)


def positions(axis):
    found = nib.affines.apply_affine(axis.affine, axis.voxel)
    for side, name in (("L", "LEFT"), ("R", "RIGHT")):
        rows = axis.name == f"CIFTI_STRUCTURE_CORTEX_{name}"
        found[rows] = standard_mesh("fsLR", side, 32492).coordinates[axis.vertex[rows]]
    return found


def with_surface_version(source, target, axis, run="run-1"):
    """Copy one run of a dataset, and add its CIFTI version. Return the path of that."""
    (target / "sub-01" / "func").mkdir(parents=True, exist_ok=True)
    for path in [source / "dataset_description.json", *source.rglob(f"*_{run}_*")]:
        shutil.copyfile(path, target / path.relative_to(source))
    (bold,) = target.rglob(f"*_{run}_*_bold.nii.gz")
    image, facts = nib.load(bold), bold.with_suffix("").with_suffix(".json").read_text()
    voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), positions(axis)).T
    volumes = np.moveaxis(image.get_fdata(dtype="f4"), 3, 0)
    series = np.array([ndimage.map_coordinates(volume, voxels, order=1) for volume in volumes])
    time = nib.cifti2.SeriesAxis(0, json.loads(facts)["RepetitionTime"], len(series))
    stem = bold.with_name(bold.name.partition("_space-")[0] + "_space-fsLR_den-91k_bold")
    nib.Cifti2Image(series, (time, axis)).to_filename(path := stem.with_suffix(".dtseries.nii"))
    stem.with_suffix(".json").write_text(facts)
    return path
