"""The group level on the surface: the matching's false findings and power, and --compare's errors.

It needs ``surface_templates`` in FMRILICA_TEST_DATA. FMRILICA_STUDIES sets the number of studies.
"""

import os
from dataclasses import replace
from functools import cache

import designs
import numpy as np
from comparisons import CUBE, PERMUTATIONS
from harness import main, table
from populations import judge
from surface_populations import (
    NULLS,
    SUBCORTICAL_NULLS,
    Population,
    brain,
    draw_study,
    nuclei,
    real_networks,
)

from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.matching import match
from fmrilica.algorithms.inference.design import build_design
from fmrilica.algorithms.inference.permutation import permutation_test_maps
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import Options

STUDIES = int(os.environ.get("FMRILICA_STUDIES", "20"))
SIZES = (8, 30, 60)
PAIRS = NULLS["left-right pairs"]
# None of these was used to choose a constant.
HARDER = {
    "clean pairs of uneven size": ("fsaverage5", replace(PAIRS, noise=0.01, size_spread=0.4)),
    "5 maps, large pairs": ("fsaverage5", replace(PAIRS, n_maps=5, blob_mm=45, noise=0.02)),
    "25 maps, small pairs across sulci": (
        "fsaverage5",
        replace(PAIRS, n_maps=25, blob_mm=12, noise=0.02, straight=True),
    ),
    "one hemisphere": ("fsaverage5 left", Population(n_blobs=1)),
    "pairs in a slab of 3 cm": ("fsaverage5 slab", PAIRS),
    "pairs in the subcortex alone": ("91k subcortex", SUBCORTICAL_NULLS["subcortical pairs"]),
}


@cache
def _downsampler(layout):
    return Downsampler(brain(layout).domain)


def matched(layout, runs):
    labels = list(range(len(runs)))
    with serial_blas():
        return match(lambda run: (runs[run], None), labels, _downsampler(layout), Options())


def with_findings(layout, population, n_subjects, count=STUDIES):
    studies = (draw_study(brain(layout), population, n_subjects, 100 + n)[0] for n in range(count))
    return sum(len(matched(layout, runs).maps) > 0 for runs in studies)


def _false_findings(cases):
    rows = ((name, *(with_findings(*case, n) for n in SIZES)) for name, case in cases.items())
    table([f"of {STUDIES} studies that share only", *(f"{n} subjects" for n in SIZES)], rows)


def false_findings():
    _false_findings({name: ("fsaverage5", null) for name, null in NULLS.items()})


def false_findings_91k():
    crossing = {name: null for name, null in NULLS.items() if null.mirrored}
    _false_findings({name: ("91k", null) for name, null in (crossing | SUBCORTICAL_NULLS).items()})


def harder_nulls():
    _false_findings(HARDER)


def found(layout, networks, population, n_subjects, share, count):
    """A network's SD is twice that of the noise, about as in a private pair of blobs."""
    networks = networks / networks.std(axis=1, keepdims=True) * 2 * population.noise
    population, scores = replace(population, n_maps=len(networks) + 8), []
    for seed in range(100, 100 + count):
        runs, presence = draw_study(brain(layout), population, n_subjects, seed, networks, share)
        scores.append(judge(matched(layout, runs), networks, presence))
    return np.array(scores).T


def power():
    def cell(*study):
        hits, false, f1 = found(*study, count := max(STUDIES // 5, 1))
        return f"{hits.sum():.0f} of {len(study[1]) * count}; {false.sum():.0f}; {f1.mean():.2f}"

    anywhere = SUBCORTICAL_NULLS["pairs anywhere"]
    cases = {
        "Yeo's seven": ("fsaverage5", real_networks(brain("fsaverage5"), "yeo7"), PAIRS),
        "20 ICA maps": ("fsaverage5", real_networks(brain("fsaverage5"), "hcpica"), PAIRS),
        "Yeo's seven, 91k": ("91k", real_networks(brain("91k"), "yeo7"), anywhere),
        "the thalami, 91k": ("91k", nuclei(brain("91k")), anywhere),
    }
    sizes = {"in all of 8": (8, 1), "in 4 of 8": (8, 0.5), "in 15 of 30": (30, 0.5)}
    rows = (
        (name, *(cell(*case, *size) for size in sizes.values())) for name, case in cases.items()
    )
    table(["found; false; presence F1", *sizes], rows)


def uneven_maps(own, rng):
    """Noise that is rough at the front of the brain, and much smoother at the back."""
    back = 1 / (1 + np.exp((own.positions[:, 1] + 30) / 10))

    def draw(n_rows):
        rough, smooth = own.noise(n_rows, 1, rng), own.noise(n_rows, 10, rng)
        return rough * np.sqrt(1 - back) + smooth * np.sqrt(back)

    return draw


def comparison_errors(layout, make_study, trials):
    """The share of null studies with a finding, by cluster mass and by single points."""
    rng, p = np.random.default_rng(21), []
    domain = brain(layout).domain if layout else CUBE
    draw = uneven_maps(brain(layout), rng) if layout else designs.smooth_maps(rng)
    with serial_blas():
        for trial in range(trials):
            study = make_study(rng, draw)
            design = build_design(
                study.table, study.effect.split(":"), study.covariates, study.family
            )
            maps = [design.averaged(study.values)]
            for kind in ("cluster", "voxel"):
                options = Options(permutations=PERMUTATIONS, random_seed=trial, inference=kind)
                result = permutation_test_maps(design.model, maps, domain, options)
                p.append(result.p_corrected.min())
    return np.less_equal(p, 0.05).reshape(-1, 2).mean(axis=0)


def comparisons():
    def cell(layout, name):
        rates = comparison_errors(layout, designs.COMMON[name], trials)
        return "; ".join(f"{rate:.1%}" for rate in rates)

    trials = 20 * STUDIES
    layouts = {"volume": None, "cortex": "small cortex", "cortex and subcortex": "small"}
    names = ["12 patients and 36 controls", "6 and 6, SD × 2"]
    rows = ((name, *(cell(layout, name) for layout in layouts.values())) for name in names)
    table([f"of {trials} studies: clusters; points", *layouts], rows)


if __name__ == "__main__":
    main(__doc__, false_findings, false_findings_91k, harder_nulls, power, comparisons)
