"""Whole runs of the command: on simulated data, as runs, groups and datasets grow."""

import shutil
import time
from dataclasses import replace
from itertools import starmap

import numpy as np
import pandas as pd
from harness import CORES, FMRILICA, centred_grid, main, measured, scratch, table
from nibabel.affines import apply_affine
from playwright.sync_api import sync_playwright
from scipy.ndimage import map_coordinates

from fmrilica.algorithms.domains.grayordinates import CIFTI, LEFT, RIGHT, Grayordinates, Structure
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.simulation import Study, StudyRecipe, brain_mask
from fmrilica.algorithms.simulation.study import smooth_noise
from fmrilica.demo.study import SPACE, TASK, write_participants, write_study
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.external.meshes import standard_meshes
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.maps import write_maps
from fmrilica.formats.io.surfaces import write_frames

NUCLEI = (
    *("ACCUMBENS", "AMYGDALA", "CAUDATE", "CEREBELLUM", "DIENCEPHALON_VENTRAL", "HIPPOCAMPUS"),
    *("PALLIDUM", "PUTAMEN", "THALAMUS"),
)
SUBCORTEX = ["BRAIN_STEM", *(f"{name}_{side}" for name in NUCLEI for side in ("LEFT", "RIGHT"))]
# The subjects of the group benchmark are small, so that 1,000 of them take minutes.
SMALL = StudyRecipe(
    n_volumes=100, n_networks=14, n_private=6, blob_fwhm=3, jitter=0.4, extra_region=0.7
)
SMALL_MASK, SMALL_MM = brain_mask((22, 26, 22)), 7.0
N_ANALYSED, N_SMALL_MAPS = 20, SMALL.n_networks + SMALL.n_private


def _fmrilica(root, level, *flags):
    return measured(FMRILICA, root / "bids", root / "out", level, "--nprocs", CORES, *flags)


def _megabytes(paths):
    return sum(path.stat().st_size for path in paths if path.is_file()) / 1e6


def _write(root, study, voxel_mm=2.0):
    write_study(root / "bids", study, centred_grid(study.mask.shape, voxel_mm))


def _seconds_until_ready(path):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("#viewer[data-state=ready]")
        return time.perf_counter() - start


def _print_report_cost(path):
    seconds = _seconds_until_ready(path)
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
    """Links to the same files under another label. Sidecars name their subject, and are copied."""
    for path in [*(root / source).glob("*/*"), *root.glob(f"{source}.html")]:
        copy = root / str(path.relative_to(root)).replace(source, target)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".json":
            copy.write_text(path.read_text().replace(source, target))
        else:
            copy.hardlink_to(path)


def _cloned_study(root, count):
    """A new folder with `count` subjects, who have the runs of the analysed ones in turn.

    Each gets component maps of its own. Exact copies would make every private component recur, so
    that a larger study would also have more group components.
    """
    folder, study = root / str(count), Study(SMALL_MASK, replace(SMALL, n_volumes=30), count)
    names, rng = [f"sub-{index + 1:02d}" for index in range(count)], np.random.default_rng(0)
    for part in ("bids", "out"):
        shutil.copytree(root / part, folder / part)
        for index in range(N_ANALYSED, count):
            _clone_subject(folder / part, names[index % N_ANALYSED], names[index])
    domain = VolumeDomain(centred_grid(SMALL_MASK.shape, SMALL_MM), SMALL_MASK)
    for index, name in enumerate(names):
        run = RunFiles(folder / "out", f"{name}_task-{TASK}_space-{SPACE}", "lica")
        maps = 10 * study.run(index).maps + smooth_noise(SMALL_MASK, N_SMALL_MAPS, 1.5, rng)
        write_maps(run["components"], domain, maps, ())
    write_participants(folder / "bids", study)
    return folder


def _analyse_small_subjects(root):
    _write(root, Study(SMALL_MASK, SMALL, N_ANALYSED), SMALL_MM)
    flags = ("--methods", "lica", "--n-components", N_SMALL_MAPS, "--smoothing", 0)
    _fmrilica(root, "participant", *flags)
    print(
        f"\nEach subject has {SMALL.n_volumes} volumes and {N_SMALL_MAPS} components of "
        f"{SMALL_MASK.sum():,} voxels of {SMALL_MM:g} mm. {SMALL.n_networks} networks are shared."
    )


def group():
    """Matching, dual regression, --compare and the report. A few runs stand in for all."""

    def row(root, count):
        cost, page = _fmrilica(root, "group", "--compare", "group"), root / "out" / "group.html"
        (metrics,) = root.glob("out/group/*_metrics.tsv")
        found = len(pd.read_csv(metrics, sep="\t"))
        return count, found, *cost, _megabytes([page]), _seconds_until_ready(page)

    with scratch() as root:
        _analyse_small_subjects(root)
        table(
            ["subjects", "group components", "seconds", "peak GB", "page MB", "seconds to open"],
            (row(_cloned_study(root, count), count) for count in (100, 1000)),
        )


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
