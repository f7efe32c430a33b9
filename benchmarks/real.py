"""Real runs, from the folder FMRILICA_TEST_DATA: tasks found, EIHA's part, and reliability.

FMRILICA_DATASETS may name some of the datasets, and FMRILICA_RESULTS a folder to keep results in.
"""

import os
import tempfile
import warnings
from dataclasses import replace
from functools import cache
from itertools import permutations
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import CORES, FMRILICA, main, measured, recovery, table
from scoring import TASKS, bold_files, comes_back, scores, written

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.lattice import lica
from fmrilica.algorithms.lattice.search import Endmembers
from fmrilica.algorithms.measures.agreement import pair_maps
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.preparation.conditioning import condition, nuisance_basis
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import BRAIN_LIKE, Study, StudyRecipe, brain_mask
from fmrilica.interfaces.preparation.prepare import Prepared

DATA = Path(os.environ.get("FMRILICA_TEST_DATA", ""))
DATASETS = os.environ.get("FMRILICA_DATASETS", " ".join(TASKS)).split()
_SCRATCH = tempfile.TemporaryDirectory()
RESULTS = Path(os.environ.get("FMRILICA_RESULTS", _SCRATCH.name))
MODES = ("endmembers", "robust")


@cache
def _analysed(name):
    """With the default settings. The work folder keeps the prepared runs."""
    flags = (*TASKS[name].flags, "--nprocs", CORES, "-w", RESULTS / f"{name}-work")
    measured(FMRILICA, DATA / name, RESULTS / name, "participant", *flags)
    return RESULTS / name


def _prepared(name):
    _analysed(name)
    paths = sorted(RESULTS.glob(f"{name}-work/*/*/prepare/prepared.pickle"))
    return zip(bold_files(DATA / name), (Prepared.load(str(path)) for path in paths), strict=True)


def tasks():
    def rows():
        for name in DATASETS:
            found = scores(DATA / name, _analysed(name), ("lica", "bootica"))
            yield from ((name, *row) for row in np.hstack(list(found.values())))

    table(["task", "`lica` r", "Dice", "`bootica` r", "Dice"], rows())


def _variants(run):
    """Each mode from EIHA, then from three draws of random voxels."""
    for mode in MODES:
        yield [lica.decompose(run, Options(lica_mode=mode))]
        draws = []
        for seed in range(3):
            voxels = np.random.default_rng(seed).choice(run.data.shape[1], run.n_components, False)
            with patch.object(lica, "denoised_endmembers", return_value=Endmembers([*voxels], 0)):
                draws.append(lica.decompose(run, Options(lica_mode=mode)))
        yield draws


_VARIANTS = [f"`{mode}`, {start}" for mode in MODES for start in ("EIHA", "random")]


def ablation():
    def rows():
        for name in DATASETS:
            for bold, prepared in _prepared(name):
                score, padding = (
                    TASKS[name].scorer(bold, prepared.domain.mask),
                    ((prepared.n_dummy, 0), (0, 0)),
                )
                means = [
                    np.mean(
                        [
                            [*score(result.maps, np.pad(result.mixing, padding)).values()]
                            for result in draws
                        ],
                        axis=0,
                    )
                    for draws in _variants(prepared.run)
                ]
                for task in np.swapaxes(means, 0, 1):
                    yield name, *(f"{r:.2f} / {dice:.2f}" for r, dice in task)

    table(["r / Dice", *_VARIANTS], rows())


def planted_ablation():
    cases = {
        "8 networks, 8 sought": (brain_mask(), StudyRecipe(drift=0), 8),
        "8 networks, 12 sought": (brain_mask(), StudyRecipe(drift=0), 12),
        "brain-like: 30 networks, 8 artefacts": (
            brain_mask((40, 48, 40)),
            replace(BRAIN_LIKE, drift=0),
            None,
        ),
    }

    def row(mask, design, count, seed):
        run = Study(mask, design, seed=seed).run()
        variants = _variants(condition(run.data, count, None, VolumeDomain.from_mask(mask)))
        truth = run.maps[: design.n_networks]
        return [np.mean([recovery(truth, result.maps) for result in draws]) for draws in variants]

    rows = (
        (name, *np.mean([row(*case, seed) for seed in range(3)], axis=0))
        for name, case in cases.items()
    )
    table(["planted map r", *_VARIANTS], rows)


def _halves(name, options):
    """Bootstrap ICA of each half of the first run."""
    _, prepared = next(_prepared(name))
    series = (prepared.run.data + prepared.run.mean_course[:, None]) * prepared.run.noise
    for half in np.array_split(series, 2):
        nuisance = nuisance_basis(len(half), TASKS[name].tr, 128)
        with serial_blas():
            run = condition(half, None, nuisance, prepared.domain)
            result = METHODS["bootica"].decompose(run, options)
        yield result.maps, result.metrics["reliable"]


def _runs(name):
    for bold in bold_files(DATA / name):
        _, maps, _, metrics = written(_analysed(name), bold, "bootica")
        yield maps, metrics["reliable"].to_numpy()


def _recurrence(fits):
    """Count the components, the reliable ones, those that recur in another fit, and both."""
    others = (np.vstack([other[0] for other in fits if other is not fit]) for fit in fits)
    back = np.concatenate(list(map(comes_back, (fit[0] for fit in fits), others)))
    reliable = np.concatenate([fit[1] for fit in fits])
    return len(back), reliable.sum(), back.sum(), (back & reliable).sum()


def reliability():
    """Between the runs of a dataset, or where it has one, between its halves, with three seeds."""

    def rows(name):
        if len(bold_files(DATA / name)) > 1:
            yield name, *_recurrence(list(_runs(name)))
            return
        for count in (None, 100):
            seeds = (Options(n_jobs=CORES, bootstrap_runs=count, random_seed=s) for s in range(3))
            counts = [_recurrence(list(_halves(name, options))) for options in seeds]
            yield f"{name}, {count or 'auto'} resamples", *np.sum(counts, axis=0)

    header = ["", "components", "reliable", "recur", "recur and reliable"]
    table(header, (row for name in DATASETS for row in rows(name)))


def _changes(reference, other):
    """For each component of ``reference``, its partner's map r and whether the verdict differs.
    A component without a partner at r > 0.5 counts as not reliable in ``other``."""
    here, there, r = pair_maps(reference.maps, other.maps)
    map_r, reliable = np.zeros(len(reference.maps)), np.zeros(len(reference.maps), bool)
    map_r[here], reliable[here] = np.abs(r), other.metrics["reliable"][there] & (np.abs(r) > 0.5)
    return map_r, reliable != reference.metrics["reliable"]


def _agreement(pairs):
    """Means over the pairs of a reference and another result."""

    def row(reference, other):
        map_r, changed = _changes(reference, other)
        return (
            other.details["Resamples"],
            other.metrics["reliable"].sum(),
            map_r[reference.metrics["reliable"]].mean(),
            1 - changed.mean(),
        )

    return np.mean([row(*pair) for pair in pairs], axis=0)


@cache
def _by_seed(name, n_resamples):
    run = next(_prepared(name))[1].run
    options = Options(bootstrap_runs=n_resamples, n_jobs=CORES)
    with serial_blas():
        return [
            METHODS["bootica"].decompose(run, replace(options, random_seed=seed))
            for seed in range(3)
        ]


def resamples():
    """Agreement with 100 resamples, on the first run, over three seeds."""

    def rows(name):
        full, auto = _by_seed(name, 100), _by_seed(name, None)
        crossed = [(full[one], auto[other]) for one, other in permutations(range(len(full)), 2)]
        yield f"{name}: 100, another seed", *_agreement(permutations(full, 2))
        yield "auto, the same seed", *_agreement(zip(full, auto, strict=True))
        yield "auto, another seed", *_agreement(crossed)

    header = ["", "resamples", "reliable", "their map r", "same verdict"]
    table(header, (row for name in DATASETS for row in rows(name)))


def borderline():
    """The verdicts that another seed changes, on the first run, over three seeds."""

    def row(name):
        pairs = list(permutations(_by_seed(name, None), 2))
        changed = np.concatenate([_changes(*pair)[1] for pair in pairs])
        marked = np.concatenate([first.metrics["borderline"] for first, _ in pairs])
        return name, changed.mean(), marked.mean(), marked[changed].mean(), changed[~marked].mean()

    header = ["", "changed", "borderline", "of the changed", "changed, of the others"]
    table(header, map(row, DATASETS))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, tasks, ablation, planted_ablation, reliability, resamples, borderline)
