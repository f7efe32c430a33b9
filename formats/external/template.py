"""This module reads the MNI template and Seitzman's coordinates, which come with nilearn.

Importing nilearn is slow, and each worker would have to do it. So the files are first looked for
where nilearn keeps them today. If they have moved, nilearn's public names are asked. Neither way
uses the network.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.labelling.regions import Tissues
from fmrilica.algorithms.volumes.regridding import coarsen
from fmrilica.formats.io.errors import MissingInput
from fmrilica.formats.io.images import Image

SPACE = "MNI152NLin2009aSym"
VOXEL_MM = 3
_MNI_CODE = 4
_BRAIN_LEVEL = 0.2  # as a share of the brightest voxel, as in nilearn's brain mask
_PUBLIC_PATHS = {"t1": "MNI152_FILE_PATH", "gm": "GM_MNI152_FILE_PATH", "wm": "WM_MNI152_FILE_PATH"}
_NILEARN_FAULTS = (ImportError, AttributeError, KeyError, OSError)


def is_mni(space: str | None) -> bool:
    """Return True if a space label names an adult template within millimetres of this one."""
    return (space or "").startswith(("MNI152", "MNI305", "MNIColin", "ICBM452", "IXI549"))


def bundled(name: str) -> Path:
    """Return the path at which nilearn is expected to keep a data file, without importing it."""
    nilearn = find_spec("nilearn")
    if not (nilearn and nilearn.origin):
        raise _not_in_nilearn(name, "nilearn is not installed")
    return Path(nilearn.origin).parent / "datasets" / "data" / name


def _not_in_nilearn(what: str, cause: object) -> MissingInput:
    return MissingInput(
        f"Cannot read {what}, which should come with nilearn ({cause}). Reinstall nilearn, in the "
        "version given in fmrilica's requirements.lock."
    )


def _template_path(contrast: str) -> Path:
    path = bundled(f"mni_icbm152_{contrast}_tal_nlin_sym_09a_converted.nii.gz")
    if path.is_file():
        return path
    try:
        from nilearn import datasets

        return Path(getattr(datasets, _PUBLIC_PATHS[contrast])).resolve(strict=True)
    except _NILEARN_FAULTS as error:
        raise _not_in_nilearn("the MNI template", error) from error


def seitzman_spheres() -> tuple[Array, Array, Array]:
    """Return the centre, network and structure of each sphere of Seitzman and others (2020)."""
    try:
        table = pd.read_table(bundled("seitzman_2018_ROIs_300inVol_MNI_allInfo.txt"), sep=" ")
        legend, *codes = bundled("seitzman_2018_ROIs_anatomicalLabels.txt").read_text().split()
        names = dict(entry.split("=") for entry in legend.split(","))
        networks, structures = table["netName"], [names[code] for code in codes]
    except (OSError, KeyError, ValueError):
        try:
            from nilearn import datasets

            found = datasets.fetch_coords_seitzman_2018(ordered_regions=False)
            table, networks, structures = pd.DataFrame(found.rois), found.networks, found.regions
        except _NILEARN_FAULTS as error:
            raise _not_in_nilearn(
                "the network coordinates of Seitzman et al. (2020)", error
            ) from error
    return table[["x", "y", "z"]].to_numpy(), np.array(networks, str), np.array(structures, str)


def _read(contrast: str, voxel_mm: int) -> tuple[Array, Array]:
    image = Image(_template_path(contrast))
    return coarsen(image.volume(), image.grid.affine, (voxel_mm,) * 3)


@cache
def load(voxel_mm: int = VOXEL_MM) -> tuple[Array, Grid]:
    """Return the T1-weighted template, which is 0 outside the brain, and its grid."""
    values, affine = _read("t1", voxel_mm)
    values[values < _BRAIN_LEVEL * values.max()] = 0
    return values, Grid(values.shape, affine, _MNI_CODE, _MNI_CODE)


@cache
def tissues() -> Tissues:
    """Return the template's probabilities of grey and white matter."""
    (grey, affine), (white, _) = _read("gm", VOXEL_MM), _read("wm", VOXEL_MM)
    return Tissues(grey / grey.max(), white / white.max(), affine)
