"""Small surface datasets, written with nibabel: 642 vertices per hemisphere, and two nuclei."""

import json
from functools import cache

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ScalarAxis, SeriesAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from scipy import ndimage, spatial

from fmrilica.formats.external.meshes import standard_mesh

N, TR, SPACE = 642, 2.0, "space-tiny_den-642"
SIDES = {"L": "CortexLeft", "R": "CortexRight"}
AFFINE = np.array([[-4.0, 0, 0, 24], [0, 4, 0, -30], [0, 0, 4, -8], [0, 0, 0, 1]])
CENTRES = np.array([[-10, -85, 5], [40, -22, 55], [-45, 25, 20], [55, -25, 5]])


@cache
def mesh(side):
    """The first vertices of fsaverage5 form a coarser icosphere."""
    fine = standard_mesh("fsaverage5", side, 10242)
    sphere = fine.sphere[:N]
    faces = spatial.ConvexHull(sphere).simplices
    inwards = np.linalg.det(sphere[faces]) < 0
    faces[inwards] = faces[inwards, ::-1]
    shapes = {"midthickness": fine.coordinates, "inflated": fine.inflated, "sphere": sphere}
    return {kind: xyz[:N] for kind, xyz in shapes.items()}, faces, fine.cortex[:N]


def save_gifti(path, arrays, side, **more):
    meta = GiftiMetaData(AnatomicalStructurePrimary=SIDES[side])
    path.parent.mkdir(parents=True, exist_ok=True)
    GiftiImage(meta=meta, darrays=arrays, **more).to_filename(path)
    return path


def write_meshes(folder, start="tpl-tiny_den-642"):
    for side in SIDES:
        shapes, faces, _ = mesh(side)
        for kind, xyz in shapes.items():
            meta = GiftiMetaData(AnatomicalStructurePrimary=SIDES[side])
            points = GiftiDataArray(xyz, "NIFTI_INTENT_POINTSET", meta=meta)
            triangles = GiftiDataArray(faces.astype("i4"), "NIFTI_INTENT_TRIANGLE")
            save_gifti(folder / f"{start}_hemi-{side}_{kind}.surf.gii", [points, triangles], side)
    return folder


@cache
def axis(subcortex=True):
    parts = [BrainModelAxis.from_mask(mesh(side)[2], SIDES[side]) for side in SIDES]
    for name, start in (("thalamus_right", 1), ("thalamus_left", 6)) if subcortex else ():
        box = np.zeros((12, 8, 7), bool)
        box[start : start + 5, 1:7, 1:6] = True
        parts.append(BrainModelAxis.from_mask(box, name, AFFINE))
    return sum(parts[1:], parts[0])


def positions(models):
    found = nib.affines.apply_affine(AFFINE, models.voxel)
    for side, name in (("L", "LEFT"), ("R", "RIGHT")):
        rows = models.name == f"CIFTI_STRUCTURE_CORTEX_{name}"
        found[rows] = mesh(side)[0]["midthickness"][models.vertex[rows]]
    return found


def planted(models):
    return np.exp(-spatial.distance.cdist(CENTRES, positions(models), "sqeuclidean") / 400)


def series(models, seed=0, gains=1.0, n_volumes=60):
    """Return the time courses of the planted maps, and a run that holds them."""
    rng = np.random.default_rng(seed)
    courses = ndimage.gaussian_filter1d(rng.standard_normal((n_volumes, len(CENTRES))), 1, axis=0)
    courses *= 4 * gains / courses.std(axis=0)
    noise = rng.standard_normal((n_volumes, len(models)))
    return courses, (1000 + courses @ planted(models) + noise).astype("f4")


def save_cifti(path, values, models, rows=None):
    rows = ScalarAxis(rows) if isinstance(rows, list) else rows or SeriesAxis(0, TR, len(values))
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Cifti2Image(np.asarray(values, "f4"), (rows, models)).to_filename(path)
    return path


def by_hemisphere(values, models, wall=0):
    for side, (_, place, part) in zip(SIDES, models.iter_structures(), strict=False):
        whole = np.full((len(values), N), wall, "f4")
        whole[:, part.vertex] = values[:, place]
        yield side, whole


def add_run(root, values, models, subject="01", gifti=False, wall=0):
    """Write a run and what a dataset needs. Return the path of the CIFTI file, or the left one."""
    stem = root / f"sub-{subject}" / "func" / f"sub-{subject}_task-rest"
    stem.parent.mkdir(parents=True, exist_ok=True)
    description = {"Name": "x", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    (root / "task-rest_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
    if not gifti:
        return save_cifti(stem.with_name(f"{stem.name}_{SPACE}_bold.dtseries.nii"), values, models)
    paths = []
    for side, whole in by_hemisphere(values, models, wall):
        meta = {"TimeStep": str(1000 * TR)}
        arrays = [GiftiDataArray(row, meta=GiftiMetaData(meta)) for row in whole]
        path = stem.with_name(f"{stem.name}_hemi-{side}_{SPACE}_bold.func.gii")
        paths.append(save_gifti(path, arrays, side))
    return paths[0]


def read(path):
    image = nib.load(path)
    if isinstance(image, GiftiImage):
        return np.array([array.data for array in image.darrays])
    return image.get_fdata()
