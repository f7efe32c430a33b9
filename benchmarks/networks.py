"""Comparisons of groups: their cost, and with FMRILICA_TEST_DATA, their error rates at rest."""

import os
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import resting
import resting_variants as variants
from harness import CORES, FMRILICA, centred_grid, main, measured, scratch, table
from nilearn.mass_univariate import permuted_ols

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.inference import permutation
from fmrilica.algorithms.inference.design import build_design
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import Study, StudyRecipe, brain_mask, smooth_noise
from fmrilica.demo.study import write_study
from fmrilica.formats.io.maps import write_maps

DATA = Path(os.environ.get("FMRILICA_TEST_DATA", ""))
N_SUBJECTS, N_NETWORKS = 100, 20


def cost():
    """100 subjects, 20 networks and 60,000 voxels, with one covariate. Memory is without them."""
    mask, rng = brain_mask((53, 62, 53)), np.random.default_rng(0)
    maps = [smooth_noise(mask, N_SUBJECTS, 3, rng) for _ in range(N_NETWORKS)]
    group, age = np.arange(N_SUBJECTS)[:, None] % 2.0, rng.standard_normal((N_SUBJECTS, 1))

    subjects = pd.DataFrame(
        {"participant_id": range(N_SUBJECTS), "group": group[:, 0], "age": age[:, 0]}
    )

    def robust(inference, count, variance="robust"):
        options = Options(permutations=count, inference=inference, n_jobs=CORES)
        model = build_design(subjects, ["group"], ["age"], variance=variance).model
        with serial_blas():
            permutation.permutation_test_maps(model, maps, VolumeDomain.from_mask(mask), options)

    def pooled(inference, count):
        robust(inference, count, "pooled")

    def nilearns(inference, count):
        permuted_ols(group, np.hstack(maps), age, n_perm=count, n_jobs=CORES, verbose=0)

    def row(function, inference, count):
        tracemalloc.start()
        start = time.perf_counter()
        function(inference, count)
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return function.__name__, inference, count, seconds, peak / 2**30

    cases = [(robust, "cluster", 1000), (robust, "cluster", 3000), (robust, "voxel", 1000)]
    rows = (row(*case) for case in [*cases, (pooled, "cluster", 1000), (nilearns, "voxel", 100)])
    table([f"{mask.sum()} voxels", "inference", "permutations", "seconds", "peak GB"], rows)


def command_line():
    """The same through the group level, from finished regressions to the report. Ten subjects'
    results stand in for all."""
    mask = brain_mask((53, 62, 53))
    grid, study = (
        centred_grid(mask.shape, 3),
        Study(mask, StudyRecipe(60, n_networks=N_NETWORKS), 10),
    )
    with scratch() as root:
        write_study(root / "in", study, grid, space="T1")
        write_maps(root / "maps.nii.gz", VolumeDomain(grid, mask), study.maps, ())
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


def _command(*arguments):
    measured(FMRILICA, *arguments)


def worse_scans():
    """Patients and controls are the same people, but the patients' scans are worse."""
    maps = DATA / "networks/abide_melodic.nii.gz"

    def regressed(change, scrub=False):
        with scratch() as folder:
            return resting.regressed_variant(
                _command, DATA / "rest", folder, maps, change, scrub=scrub
            )

    whole = regressed(variants.unchanged)
    first, second = regressed(variants.volumes(0, 74)), regressed(variants.volumes(74, 148))
    cases = {
        "the same scans": (whole, whole, 10),
        "25% more residual noise": (whole, regressed(variants.noisier), 10),
        "100 of 148 volumes": (whole, regressed(variants.volumes(0, 100)), 10),
        "15% of the volumes scrubbed": (whole, regressed(variants.unchanged, scrub=True), 10),
        "one run, not two (5 patients)": (first.averaged_with(second), first, 5),
    }

    def row(name, controls, patients, count):
        with serial_blas():
            rates = resting.false_findings(controls, patients, count, trials=400, permutations=99)
        shares = [resting.amplitude_bias(controls, patients), *rates.values()]
        return name, *(f"{share:.1%}" for share in shares)

    measures = ["amplitude", "connectivity", "map", "map or amplitude", "all, corrected"]
    table(["patients have", "amplitude bias", *measures], (row(n, *c) for n, c in cases.items()))


def touching():
    """Two networks that correlate at 0.3 in controls and at 0.8 in patients."""
    cases = [
        ([(30, 20, 20), (30, -10, 25)], 11, 1.0),
        ([(25, -65, 35), (45, -50, 20)], 12, 1.5),
        ([(50, -25, 20), (45, 5, 25)], 10, 0.8),
        ([(15, 45, 10), (20, 25, 35)], 12, 1.2),
    ]

    def row(case):
        with scratch() as folder:
            flags = ("--methods", "bootica")
            return str(case), *resting.touching_networks(
                _command, DATA / "rest", folder, *case, *flags
            )

    table(
        ["centres, width, percent", "r in controls", "r in patients", "amplitude p"],
        map(row, cases),
    )


if __name__ == "__main__":
    main(__doc__, cost, command_line, worse_scans, touching)
