"""Speed on real runs, from the folder FMRILICA_TEST_DATA, each beside its peer.

FMRILICA_DATASETS names the datasets (forrest). Only the first run of each is used.
"""

import multiprocessing
import os
import sys
import warnings
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import CORES, FMRILICA, main, measured, peak_flops, scratch, table, timed
from joblib import Parallel, delayed
from scoring import bold_files, run_name
from sklearn.decomposition import FastICA

from fmrilica.algorithms.bootstrap import estimates, resampling
from fmrilica.algorithms.ica.jit import momentum_solver
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import Options
from fmrilica.interfaces.preparation.prepare import Prepared

DATA = Path(os.environ.get("FMRILICA_TEST_DATA", ""))
DATASETS = os.environ.get("FMRILICA_DATASETS", "forrest").split()
FLAGS = {"rest": ("--smoothing", 0)}
RESAMPLES = 100  # in the comparisons of the bootstrap alone
CANICA = """
import sys, time
from nilearn.decomposition import CanICA
start = time.perf_counter()
CanICA(n_components=20, n_jobs=int(sys.argv[2]), random_state=0).fit(sys.argv[1])
open(sys.argv[3], "w").write(str(time.perf_counter() - start))
"""


def _one_run(name, root, *flags):
    """The seconds and GB of the command, on a dataset of only the first run."""
    bold = bold_files(DATA / name)[0]
    for path in [
        *(DATA / name).glob("*.json"),
        *bold.parent.glob(f"{run_name(bold).split('_space')[0]}_*"),
    ]:
        (link := root / "bids" / path.relative_to(DATA / name)).parent.mkdir(
            parents=True, exist_ok=True
        )
        link.symlink_to(path.resolve())
    flags = (*FLAGS.get(name, ()), "--nprocs", CORES, *flags)
    return measured(FMRILICA, root / "bids", root / "out", "participant", *flags)


@cache
def _prepared(name):
    with scratch() as root:
        _one_run(name, root, "--methods", "pca", "--no-registration", "-w", root / "work")
        return Prepared.load(str(next(root.glob("work/*/*/prepare/prepared.pickle")))).run


def canica():
    """Ours is the whole command, with start-up, labels and report, once before the peer and once
    after it. CanICA's is its fit alone."""

    def row(name):
        with scratch() as root:
            first, peak = _one_run(name, root / "first")
            bold = bold_files(DATA / name)[0]
            _, its_peak = measured(sys.executable, "-c", CANICA, bold, CORES, root / "seconds")
            its, ours = float((root / "seconds").read_text()), (first + _one_run(name, root)[0]) / 2
        return name, ours, its, its / ours, peak, its_peak

    table(["", "seconds", "CanICA's", "speed-up", "peak GB", "CanICA's"], map(row, DATASETS))


def _bootstrap_seconds(name, n_jobs, n_resamples=RESAMPLES):
    run, options = _prepared(name), Options(bootstrap_runs=n_resamples, n_jobs=n_jobs)
    with serial_blas():
        return timed(lambda: METHODS["bootica"].decompose(run, options))[1]


def threads(repeats=3):
    """Two threads on one bootstrap, against two processes that each do a whole one at once."""

    def trial(name):
        with multiprocessing.get_context("fork").Pool(2) as pool:
            apart = pool.starmap(_bootstrap_seconds, [(name, 1)] * 2)
        by_processes, by_threads = 1 / np.sum(1 / np.array(apart)), _bootstrap_seconds(name, 2)
        return by_processes, by_threads, by_processes / by_threads

    def row(name):
        estimates.draw_estimates(_prepared(name), Options(bootstrap_runs=2))  # compiles
        return name, *np.median([trial(name) for _ in range(repeats)], axis=0)

    table(["seconds a bootstrap", "two processes", "two threads", "ratio"], map(row, DATASETS))


def _sklearn_run(voxels, drawn, n_components, seed):
    with warnings.catch_warnings(action="ignore"):
        ica = FastICA(n_components, whiten_solver="eigh", random_state=seed, tol=Options.tol)
        return ica.set_params(max_iter=Options.max_iter).fit(voxels[drawn]).n_iter_


def _sklearn_loop(run):
    """On resamples like ours. scikit-learn cannot have spare dimensions, so it gets none."""
    voxels, rng = np.ascontiguousarray(run.data.T), np.random.default_rng(0)
    size = resampling.sample_size(len(voxels), Options.bootstrap_fraction)
    draw, _ = resampling.sampler_for(run, size, Options.bootstrap_resampling)
    seeds = range(RESAMPLES)
    return Parallel(CORES)(
        delayed(_sklearn_run)(voxels, draw(rng), run.n_components, n) for n in seeds
    )


def _estimates_and_operations(run):
    """Only the kernel's two products count, and only for the rows that it computes."""
    rows, step = [], momentum_solver._State.step

    def counted(state, at_rest):
        rows.append((outcome := step(state, at_rest))[0])
        return outcome

    with serial_blas(), patch.object(momentum_solver._State, "step", counted):
        found = estimates.draw_estimates(run, Options(bootstrap_runs=RESAMPLES, n_jobs=CORES))
    return found, 4 * sum(rows) * found.n_pcs * found.sample_size


def bootstrap():
    def rows(name):
        run = _prepared(name)
        few = np.array(run.data.T[:99])  # to start the peer's processes outside its time
        Parallel(CORES)(delayed(_sklearn_run)(few, slice(None), 2, n) for n in range(CORES))
        (found, operations), before = timed(lambda: _estimates_and_operations(run))
        steps, peer = timed(lambda: _sklearn_loop(run))
        ours = (before + timed(lambda: _estimates_and_operations(run))[1]) / 2
        share, whole = operations / ours / CORES / peak_flops(), _bootstrap_seconds(name, CORES)
        our_steps = int(np.median([solution.n_iter for solution in found.solutions]))
        yield f"{name}: scikit-learn loop", peer, 1.0, int(np.median(steps)), ""
        yield "our resamples", ours, peer / ours, our_steps, f"{share:.0%}"
        yield "with grouping and the surrogate", whole, peer / whole, "", ""
        settled = _bootstrap_seconds(name, CORES, None)
        yield "the same, with `--bootstrap-runs auto`", settled, peer / settled, "", ""

    header = ["100 runs", "seconds", "speed-up", "median iterations", "of the float32 peak"]
    table(header, (row for name in DATASETS for row in rows(name)))


if __name__ == "__main__":
    main(__doc__, canica, threads, bootstrap)
