"""What the benchmarks share: their data, their clocks and their tables."""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from fmrilica.algorithms.arrays import correlate
from fmrilica.algorithms.simulation import Design, Study, brain_mask

FMRILICA = Path(sys.executable).with_name("fmrilica")
THESIS_GRID = (84, 100, 84)  # its brain mask holds 250,000 voxels


def thesis_study(n_volumes=80, grid=THESIS_GRID, amplitude=0.35, seed=0):
    """15 weak networks in smooth noise, at the size of the thesis's runs."""
    design = Design(
        n_volumes=n_volumes, n_networks=15, amplitude=amplitude, blob_fwhm=20, noise_fwhm=3
    )
    return Study(brain_mask(grid), design, seed=seed)


def paired_correlations(first, second):
    """|r| of the best one-to-one pairing of two sets of maps."""
    similarity = np.abs(correlate(first, second))
    return similarity[linear_sum_assignment(-similarity)]


def recovery(truth, maps):
    """The mean |r| of planted maps with their partners. A map without one counts as 0."""
    return paired_correlations(truth, maps).sum() / len(truth)


def timed(function, repeats=1):
    """The function's result, and its best time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def table(header, rows):
    """Print a Markdown table, a row as soon as it is measured."""
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        cells = [f"{cell:.2f}" if isinstance(cell, float | np.floating) else cell for cell in row]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
