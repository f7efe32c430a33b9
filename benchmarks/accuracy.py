"""How well planted networks are found, trusted and matched."""

import warnings
from itertools import chain, product

import nibabel as nib
import numpy as np
from harness import CORES, main, paired_correlations, recovery, table
from nilearn.decomposition import CanICA
from nilearn.masking import unmask
from scipy.optimize import linear_sum_assignment
from surface_noise import FSAVERAGE5_NOISES, FSLR_NOISES, fsaverage5, fslr_with_subcortex

from fmrilica import BootstrapICA, LatticeICA, SpatialICA, match_components
from fmrilica.algorithms.arrays import correlate
from fmrilica.algorithms.bootstrap import bootica as bootstrap
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import Study, StudyRecipe, brain_mask, smooth_noise

MASK = brain_mask()
SMALL_MASK = brain_mask((17, 21, 17))
SEEDS = range(5)


def _uneven(mask, rng, back, front):
    share = np.argwhere(mask)[:, 1] / mask.shape[1]
    return sum(
        smooth_noise(mask, 80, fwhm, rng) * np.sqrt(variance)
        for fwhm, variance in ((back, 1 - share), (front, share))
    )


def _with_patch(mask, rng):
    in_patch = (np.argwhere(mask) / mask.shape > 0.45).all(axis=1)
    return np.where(in_patch, smooth_noise(mask, 80, 5, rng), smooth_noise(mask, 80, 2, rng))


NOISES = {
    "FWHM 2": lambda mask, rng: smooth_noise(mask, 80, 2, rng),
    "FWHM 6": lambda mask, rng: smooth_noise(mask, 80, 6, rng),
    "long-tailed": lambda mask, rng: sum(smooth_noise(mask, 80, w, rng) for w in (1, 3, 9)),
    "FWHM 2 to 3, back to front": lambda mask, rng: _uneven(mask, rng, 2, 3),
    "FWHM 1.5 to 5": lambda mask, rng: _uneven(mask, rng, 1.5, 5),
    "FWHM 1.5 to 3.5": lambda mask, rng: _uneven(mask, rng, 1.5, 3.5),
    "FWHM 2 with a patch of 5": _with_patch,
}


def maps():
    """8 networks, sought among 8 and among 16 components."""
    estimators = {
        name: SpatialICA(algorithm=name) for name in ("fastica", "infomax", "topoica", "pca")
    }
    estimators |= {
        "lica": LatticeICA(),
        "bootica": BootstrapICA(n_runs="auto", mask=MASK, n_jobs=CORES),
    }
    runs = [Study(MASK, StudyRecipe(drift=0), seed=seed).run() for seed in SEEDS]

    def score(estimator, count):
        estimator.set_params(n_components=count)
        return np.mean([recovery(run.maps, estimator.fit(run.data).components_) for run in runs])

    rows = ((f"`{name}`", score(e, 8), score(e, 16)) for name, e in estimators.items())
    table(["mean map r", "8 components", "16 components"], rows)


def reliability():
    def fitted(data, mask, count):
        return BootstrapICA(count, n_runs="auto", mask=mask, n_jobs=CORES).fit(data)

    def noise_rows():
        for mask in (SMALL_MASK, MASK):
            for kind, draw in NOISES.items():
                noises = (draw(mask, np.random.default_rng(100 + seed)) for seed in SEEDS)
                orders = ("auto", 5, 10, 15, 20)
                fits = [fitted(noise, mask, k) for noise, k in zip(noises, orders, strict=True)]
                most = max(fit.run_fraction_.max() for fit in fits)
                yield f"{mask.sum():,}", kind, most, sum(fit.reliable_.sum() for fit in fits)

    table(["voxels", "noise", "largest run fraction", "reliable, in 5 fits"], noise_rows())
    runs = [Study(MASK, StudyRecipe(drift=0), seed=seed).run().data for seed in SEEDS]
    rows = (
        (k, " ".join(str(fitted(run, MASK, k).reliable_.sum()) for run in runs))
        for k in (8, 12, "auto")
    )
    table(["components sought", "reliable, of 8 planted, in 5 runs"], rows)


def _reliable_on_surface(domain, noise, smooth, count):
    data = np.array([smooth(domain.to_frame(row)) for row in noise], np.float32)
    run = condition(data, count, domain=domain, n_jobs=CORES)
    result = bootstrap.decompose(run, Options(n_jobs=CORES))
    return result.metrics["reliable"].sum()


def surface_reliability():
    """Reliable components in pure noise, in one fit a cell."""

    def rows(domain, noises):
        smoothers = [domain.smoother(fwhm) for fwhm in (0, 6)]
        for kind, draw in noises.items():
            cells = enumerate(product(smoothers, (None, 20)))
            counts = [
                _reliable_on_surface(domain, draw(domain, np.random.default_rng(200 + seed)), *cell)
                for seed, cell in cells
            ]
            yield f"{domain.n_points:,}", kind, *counts

    table(
        ["points", "noise", "automatic order", "order 20", "6 mm, automatic", "6 mm, order 20"],
        chain(rows(fsaverage5(), FSAVERAGE5_NOISES), rows(fslr_with_subcortex(), FSLR_NOISES)),
    )


def _presence_f1(study, matching):
    planted, found = linear_sum_assignment(-np.abs(correlate(study.maps, matching.maps)))
    hits = (study.presence[:, planted] & matching.presence[:, found]).sum()
    return 2 * hits / (study.presence.sum() + matching.presence.sum())


def _matched(study, estimator):
    runs = [study.run(subject).data for subject in range(len(study.presence))]
    found = [estimator.fit(run).components_ for run in runs]
    return match_components(found, mask=study.mask, n_jobs=CORES)


def presence():
    """12 subjects, 8 networks in 60 to 100% of them, and 2 private networks each."""

    def rows():
        for amplitude in (2.0, 1.0, 0.5):
            design = StudyRecipe(n_private=2, min_prevalence=0.6, jitter=0.5, amplitude=amplitude)
            study = Study(MASK, design, 12)
            bootica = BootstrapICA(13, n_runs="auto", mask=MASK, n_jobs=CORES)
            both = [_matched(study, estimator) for estimator in (LatticeICA(13), bootica)]
            similarity = both[0].similarity[both[0].components >= 0].mean()
            yield amplitude, similarity, *(_presence_f1(study, matching) for matching in both)

    table(["amplitude", "members' mean r", "F1 of `lica`", "F1 of `bootica`"], rows())


def split_half():
    """20 subjects a half, with 148 volumes of 1,851 voxels, and 20 components."""
    design = {"n_networks": 16, "n_private": 6, "blob_fwhm": 3, "jitter": 0.8, "drift": 0}
    mask = nib.Nifti1Image(SMALL_MASK.astype(np.uint8), np.eye(4))

    def ours(estimator):
        return lambda runs: (
            match_components([estimator.fit(r).components_ for r in runs], mask=SMALL_MASK).maps
        )

    def canica(runs):
        peer = CanICA(
            mask=mask, n_components=20, smoothing_fwhm=None, threshold=None, random_state=0
        )
        return peer.fit([unmask(run, mask) for run in runs]).components_

    def rows(amplitude):
        study = Study(SMALL_MASK, StudyRecipe(148, amplitude=amplitude, **design), 40, seed=1)
        halves = [[study.run(s).data for s in range(start, start + 20)] for start in (0, 20)]
        bootica = BootstrapICA(20, mask=SMALL_MASK, n_runs=30, n_jobs=CORES)
        for name, method in {
            "`lica`": ours(LatticeICA(20)),
            "`bootica`, 30 resamples": ours(bootica),
            "CanICA": canica,
        }.items():
            r = paired_correlations(*map(method, halves))
            yield name, amplitude, len(r), r.mean(), (r > 0.7).sum()

    table(
        ["split halves", "amplitude", "pairs", "mean r", "pairs over 0.7"],
        [*rows(0.85), *rows(0.65)],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # spare components do not converge, in any solver
    main(__doc__, maps, reliability, surface_reliability, presence, split_half)
