"""Comparisons of groups: their cost, and with FMRILICA_TEST_DATA, their error rates at rest."""

import os
import time
import tracemalloc
from pathlib import Path

import numpy as np
import resting
from harness import CORES, FMRILICA, main, measured, scratch, table
from nilearn.mass_univariate import permuted_ols

from fmrilica.algorithms.inference import permutation
from fmrilica.algorithms.inference.model import Model
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import brain_mask, smooth_noise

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


def rest():
    maps = DATA / "networks/abide_melodic.nii.gz"
    with scratch() as out:
        measured(FMRILICA, DATA / "rest", out, "group", "--networks", maps, "--smoothing", 0)
        rates = resting.false_findings(out, "template", trials=200, permutations=199)
        row = (resting.identified(out, "template"), *rates.values())
    table(["identified", *(f"false: {name}" for name in rates)], [row])


if __name__ == "__main__":
    main(__doc__, cost, rest)
