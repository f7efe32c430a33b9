"""Comparisons of groups: their cost, and with FMRILICA_TEST_DATA, their error rates at rest."""

import os
import time
import tracemalloc
from pathlib import Path

import numpy as np
import resting
from harness import CORES, FMRILICA, centred_grid, main, measured, scratch, table
from nilearn.mass_univariate import permuted_ols

from fmrilica.algorithms.inference import permutation
from fmrilica.algorithms.inference.model import Model
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import Design, Study, brain_mask, smooth_noise
from fmrilica.demo.study import write_study
from fmrilica.formats.images import write_maps

DATA = Path(os.environ.get("FMRILICA_TEST_DATA", ""))
N_SUBJECTS, N_NETWORKS = 100, 20


def cost():
    """100 subjects, 20 networks and 60,000 voxels, with one covariate. Memory is without them."""
    mask, rng = brain_mask((53, 62, 53)), np.random.default_rng(0)
    maps = [smooth_noise(mask, N_SUBJECTS, 3, rng) for _ in range(N_NETWORKS)]
    group, age = np.arange(N_SUBJECTS)[:, None] % 2.0, rng.standard_normal((N_SUBJECTS, 1))

    def ours(inference, count):
        options = Options(permutations=count, inference=inference, n_jobs=CORES)
        with serial_blas():
            permutation.of_maps(Model(group, age, np.ones((1, 1))), maps, mask, options)

    def nilearns(inference, count):
        permuted_ols(group, np.hstack(maps), age, n_perm=count, n_jobs=CORES, verbose=0)

    def row(function, inference, count):
        tracemalloc.start()
        start = time.perf_counter()
        function(inference, count)
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return function.__name__, inference, count, seconds, peak / 2**30

    cases = [(ours, "cluster", 1000), (ours, "cluster", 3000), (ours, "voxel", 1000)]
    rows = (row(*case) for case in [*cases, (nilearns, "voxel", 100)])
    table([f"{mask.sum()} voxels", "inference", "permutations", "seconds", "peak GB"], rows)


def command_line():
    """The same through the group level, from finished regressions to the report. Ten subjects'
    results stand in for all."""
    mask = brain_mask((53, 62, 53))
    grid, study = centred_grid(mask.shape, 3), Study(mask, Design(60, n_networks=N_NETWORKS), 10)
    with scratch() as root:
        write_study(root / "in", study, grid, space="T1")
        write_maps(root / "maps.nii.gz", grid, mask, study.maps)
        given = ("--networks", root / "maps.nii.gz")
        measured(FMRILICA, root / "in", root / "out", "participant", *given)
        for index in range(10, N_SUBJECTS):
            source, target = f"sub-{index % 10 + 1:02d}", f"sub-{index + 1:02d}"
            (root / "out" / target / "func").mkdir(parents=True)
            for path in [*(root / "out" / source / "func").iterdir(), root / f"out/{source}.html"]:
                Path(str(path).replace(source, target)).symlink_to(path)
        rows = [f"sub-{index + 1:02d}\t{'ab'[index // 50]}" for index in range(N_SUBJECTS)]
        (root / "in/participants.tsv").write_text("\n".join(["participant_id\tgroup", *rows]))
        flags = (*given, "--compare", "group", "--permutations", 1000, "--nprocs", CORES)
        table(
            ["seconds", "peak GB"], [measured(FMRILICA, root / "in", root / "out", "group", *flags)]
        )


def rest():
    maps = DATA / "networks/abide_melodic.nii.gz"
    with scratch() as out:
        measured(FMRILICA, DATA / "rest", out, "group", "--networks", maps, "--smoothing", 0)
        rates = resting.false_findings(out, "template", trials=200, permutations=199)
        row = (resting.identified(out, "template"), *rates.values())
    table(["identified", *(f"false: {name}" for name in rates)], [row])


if __name__ == "__main__":
    main(__doc__, cost, command_line, rest)
