"""Whole runs of the command: on simulated data, as runs, groups and datasets grow."""

import shutil
import time
from itertools import starmap

import numpy as np
import pandas as pd
from harness import CORES, FMRILICA, centred_grid, main, measured, scratch, table
from nibabel.affines import apply_affine
from playwright.sync_api import sync_playwright
from scipy.ndimage import map_coordinates

from fmrilica.algorithms.domains.grayordinates import CIFTI, LEFT, RIGHT, Grayordinates, Structure
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.simulation import Study, StudyRecipe, brain_mask
from fmrilica.demo.study import SPACE, TASK, write_study
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.external.meshes import standard_meshes
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.surfaces import write_frames

NUCLEI = (
    *("ACCUMBENS", "AMYGDALA", "CAUDATE", "CEREBELLUM", "DIENCEPHALON_VENTRAL", "HIPPOCAMPUS"),
    *("PALLIDUM", "PUTAMEN", "THALAMUS"),
)
SUBCORTEX = ["BRAIN_STEM", *(f"{name}_{side}" for name in NUCLEI for side in ("LEFT", "RIGHT"))]


def _fmrilica(root, level, *flags):
    return measured(FMRILICA, root / "bids", root / "out", level, "--nprocs", CORES, *flags)


def _megabytes(paths):
    return sum(path.stat().st_size for path in paths if path.is_file()) / 1e6


def _write(root, study, voxel_mm=2.0):
    write_study(root / "bids", study, centred_grid(study.mask.shape, voxel_mm))


def _print_report_cost(path):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("#viewer[data-state=ready]")
        seconds = time.perf_counter() - start
    print(f"\nThe report has {_megabytes([path]):.1f} MB. Its viewer is ready in {seconds:.1f} s.")


def _grayordinates():
    """fsLR 32k, and a ball of 31,870 voxels in 19 pieces as the subcortex: 91,282 in all."""
    meshes = standard_meshes("fsLR", Grayordinates.whole({LEFT: 32492, RIGHT: 32492}))
    cortex = [Structure(name, np.flatnonzero(m.cortex), 32492) for name, m in meshes.items()]
    grid = centred_grid((91, 109, 91), 2.0)
    voxels = np.argwhere(np.ones(grid.shape))
    ball = np.sort(np.argsort(np.square(voxels - [45, 40, 35]).sum(axis=1))[:31870])
    pieces = zip(SUBCORTEX, np.array_split(voxels[ball], 19), strict=True)
    layout = Grayordinates((*cortex, *starmap(Structure, pieces)), grid, CIFTI)
    return SurfaceDomain(layout, np.ones(layout.shape, bool), meshes)


def _write_as_cifti(root):
    """Replace the run by its values at the grayordinates, so that both hold the same sources."""
    (bold,), domain = root.glob("bids/**/*_bold.nii.gz"), _grayordinates()
    image, xyz = Image(bold), domain.coordinates
    centred = 0.9 * (xyz - (xyz.min(axis=0) + xyz.max(axis=0)) / 2)
    voxels = apply_affine(np.linalg.inv(image.grid.affine), centred).T
    frames = np.array([map_coordinates(volume, voxels, order=1) for volume in image.volumes()])
    path = bold.with_name(f"sub-01_task-{TASK}_space-fsLR_den-91k_bold.nii.gz")
    write_frames(path, domain.grid, frames, (), image.header_tr)
    bold.unlink()
    shutil.rmtree(root / "out")


def hcp():
    """91 × 109 × 91 × 1200 with the defaults and --denoise, with fewer volumes, and as CIFTI."""

    def row(root, size):
        cost = _fmrilica(root, "participant", "--denoise")
        cleaned = _megabytes(root.glob("out/**/*denoised_bold.*nii*"))
        rest = _megabytes(root.glob("out/**/*")) - cleaned
        return size, *cost, round(cleaned), round(rest)

    def rows():
        for n_volumes in (300, 1200):
            design = StudyRecipe(
                n_volumes, 0.72, 28, n_artefacts=4, amplitude=0.5, blob_fwhm=12, noise_fwhm=2
            )
            study = Study(np.pad(brain_mask((81, 99, 81)), 5), design)
            with scratch() as root:
                _write(root, study)
                yield row(root, f"{n_volumes} × {study.mask.sum():,} voxels")
                if n_volumes == 1200:
                    _write_as_cifti(root)
                    yield row(root, "1200 × 91,282 grayordinates")

    table(["size", "seconds", "peak GB", "cleaned run, MB", "other output, MB"], rows())


def _clone_subject(root, source, target):
    """Links to the same files under another label."""
    for path in (root / source).glob("*/*"):
        copy = root / str(path.relative_to(root)).replace(source, target)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.hardlink_to(path)


def group():
    """20 analysed subjects stand in for all, which changes no cost."""
    design = StudyRecipe(n_volumes=80, n_networks=20, n_private=8, min_prevalence=0.7, jitter=0.7)
    study, n_real = Study(brain_mask((52, 62, 52)), design, 20), 20

    def rows(root):
        count = n_real
        for wanted in (100, 1000):
            for index in range(count, wanted):
                _clone_subject(root / "out", f"sub-{index % n_real + 1:02d}", f"sub-x{index}")
            count = wanted
            seconds, peak = _fmrilica(root, "group", "--nprocs", 1)
            yield count, seconds, peak, _megabytes([root / "out" / "group.html"])

    with scratch() as root:
        _write(root, study, 3.0)
        _fmrilica(root, "participant", "--methods", "lica", "--n-components", 30)
        print(f"\n30 components of {study.mask.sum():,} voxels a subject; 20 networks planted.")
        table(["subjects", "seconds", "peak GB", "report MB"], rows(root))


def startup():
    """One small subject, so that finding it is much of the time."""

    def rows(root):
        count = 1
        for wanted in (10, 1000):
            for index in range(count, wanted):
                _clone_subject(root / "bids", "sub-01", f"sub-x{index}")
            count, flags = wanted, ("--participant-label", "01", "--methods", "pca")
            yield count, min(_fmrilica(root, "participant", *flags)[0] for _ in range(3))

    with scratch() as root:
        _write(root, Study(brain_mask((16, 18, 16)), StudyRecipe(n_volumes=40)))
        table(["subjects in the dataset", "seconds for one"], rows(root))


def typical():
    """The cost of one common run, for planning: 10 minutes at a TR of 2 s, 2 mm, in MNI space."""
    design = StudyRecipe(n_volumes=300, n_networks=28, amplitude=0.5, blob_fwhm=12, noise_fwhm=2)
    study = Study(np.pad(brain_mask((81, 99, 81)), 5), design)
    with scratch() as root:
        _write(root, study)
        seconds, peak = _fmrilica(root, "participant", "--nprocs", 1, "-w", root / "work")
        disk = [round(_megabytes(root.glob(f"{folder}/**/*"))) for folder in ("out", "work")]
        name = f"sub-01_task-{TASK}_space-{SPACE}"
        found = len(pd.read_csv(RunFiles(root / "out", name, "lica")["metrics"], sep="\t"))
        header = [
            "volumes × voxels",
            "components",
            "core-seconds",
            "peak GB",
            "output MB",
            "work MB",
        ]
        table(header, [(f"300 × {study.mask.sum():,}", found, seconds, peak, *disk)])
        _print_report_cost(root / "out" / "sub-01.html")


if __name__ == "__main__":
    main(__doc__, hcp, group, startup, typical)
