from types import SimpleNamespace

import numpy as np
import pytest
from datasets import paired, planted
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.signal import lfilter
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import pdist, squareform

from fmrilica import BootstrapICA, SpatialICA
from fmrilica.algorithms.arrays import unit_length
from fmrilica.algorithms.bootstrap import clustering, groups, null, resampling
from fmrilica.algorithms.bootstrap.reliability import Cutoffs, group_measures, tail_measures
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import Study, StudyRecipe, brain_mask, smooth_noise

MASK = brain_mask()
DOMAIN = VolumeDomain.from_mask(MASK)


@pytest.mark.parametrize("fwhm", [2, 4, 6])
@pytest.mark.rig("time")
def test_smooth_noise_is_never_reliable(fwhm):
    noise = smooth_noise(MASK, 80, fwhm, np.random.default_rng(fwhm))
    assert not BootstrapICA(10, n_runs=50, mask=MASK).fit(noise).reliable_.any()


@pytest.mark.parametrize("fwhm", [3, 5])
def test_smooth_noise_in_a_small_mask_is_not_reliable(fwhm):
    small = brain_mask((17, 21, 17))
    noise = smooth_noise(small, 60, fwhm, np.random.default_rng(fwhm))
    assert BootstrapICA(6, n_runs=20, mask=small).fit(noise).reliable_.sum() == 0


def harder_noise(kind, mask, seed):
    """None is what the surrogates are: a stationary sum of Gaussian fields, AR(1) in time."""
    rng = np.random.default_rng(seed)
    if kind == "power law":
        squared = sum(k**2 for k in np.meshgrid(*map(np.fft.fftfreq, mask.shape), indexing="ij"))
        white = np.fft.fftn(rng.standard_normal((80, *mask.shape)), axes=(1, 2, 3))
        return np.fft.ifftn(white / (squared + 0.004) ** 0.9, axes=(1, 2, 3)).real[:, mask]
    front = np.argwhere(mask)[:, 1] / mask.shape[1]
    noise = smooth_noise(mask, 80, 2, rng) * front + smooth_noise(mask, 80, 3, rng) * (1 - front)
    return lfilter([1, 0.8, 0.4], 1, noise, axis=0) * rng.lognormal(0, 0.5, mask.sum())


@pytest.mark.parametrize("kind", ["power law", "uneven"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"resampling": "voxels", "fraction": 1.0},
        {"resampling": "blocks", "n_runs": 2},
        {"threshold": 0.4, "n_components": 3, "n_pcs": 3},
        {"clustering": "published", "algorithm": "lica"},
    ],
    ids=str,
)
def test_harder_noise_is_not_reliable_under_any_settings(kind, settings):
    small = brain_mask((20, 24, 20))
    ica = BootstrapICA(8, n_runs=16, mask=small).set_params(**settings)
    assert not ica.fit(harder_noise(kind, small, len(str(settings)))).reliable_.any()


def test_surrogates_have_the_runs_autocorrelation():
    def at(lag, data):
        volumes = np.full((len(data), *MASK.shape), np.nan)
        volumes[:, MASK] = (data - data.mean(axis=0)) / data.std(axis=0)
        return np.nanmean(volumes[:, lag:] * volumes[:, :-lag])

    noise = lfilter([1], [1, -0.5], harder_noise("power law", MASK, 0), axis=0)
    run = condition(noise.astype(np.float32), 5, None, DOMAIN)
    (surrogate,) = null._surrogates(run, null.spatial_noise(run), 1, Options())
    for lag in (1, 2, 5):
        assert at(lag, surrogate.data) == pytest.approx(at(lag, run.data), abs=0.05)
    assert np.vdot(surrogate.data[1:], surrogate.data[:-1]) / np.vdot(
        *[surrogate.data] * 2
    ) == pytest.approx(0.5, abs=0.1)


def test_nongaussianity_is_a_chi_square_of_two_degrees_on_white_noise():
    maps = np.random.default_rng(0).standard_normal((400, 3000))
    assert 2 * null.nongaussianity(maps, None).mean() == pytest.approx(2, rel=0.15)
    smooth = smooth_noise(MASK, 200, 3, np.random.default_rng(0))
    effective = np.mean([DOMAIN.effective_size_of(row) for row in smooth])
    assert effective == pytest.approx(6 / stats.skew(smooth, axis=1).var(), rel=0.25)


def test_the_recurrence_cutoff_is_a_binomial_quantile():
    cutoffs = Cutoffs.above(null.NoiseLevel(0.25, 50, 1), 100)
    assert cutoffs == Cutoffs((stats.binom.isf(1e-3, 100, 0.55) + 1) / 100, 100)
    assert Cutoffs.above(null.NoiseLevel(0.25, 50, 1), 10).run_fraction > 1


def test_a_sample_is_the_fraction_but_at_least_5000():
    assert [resampling.sample_size(n, 0.2) for n in (900, 9000, 90000)] == [900, 5000, 18000]


def test_thinning_sees_far_more_of_the_mask_than_whole_blocks():
    block = np.ravel_multi_index((np.argwhere(MASK) // 4).T, MASK.shape)
    rng, samplers = np.random.default_rng(0), (resampling.thinned_sampler, resampling.block_sampler)
    thinned, whole = (sampler(DOMAIN, (4, 4, 4), 600)(rng) for sampler in samplers)
    assert len(thinned) == len(whole) == 600
    assert len(set(block[thinned])) > 2 * len(set(block[whole]))


def test_without_a_mask_smooth_data_is_warned_of():
    with pytest.warns(UserWarning, match="Pass a mask"):
        BootstrapICA(2, n_runs=2).fit(planted().data)


@pytest.mark.rig("time")
def test_single_voxels_would_overstate_the_reliability_of_noise():
    noise = smooth_noise(MASK, 80, 6, np.random.default_rng(0))
    blocks, voxels = (
        BootstrapICA(10, n_runs=30, resampling="blocks", mask=m).fit(noise) for m in (MASK, None)
    )
    assert voxels.run_fraction_.max() > 0.8 > 0.6 > blocks.run_fraction_.max()


@pytest.mark.parametrize("count", [8, 12])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.rig("time")
def test_the_planted_networks_are_the_reliable_ones(seed, count):
    run = Study(MASK, StudyRecipe(drift=0), seed=seed).run()
    ica = BootstrapICA(count, n_runs=40, mask=MASK, time_courses="focal").fit(run.data)
    assert abs(ica.reliable_.sum() - 8) <= 1
    assert paired(run.courses, ica.mixing_.T[ica.reliable_]).min() > 0.9


def test_the_published_rule_shatters_what_average_linkage_keeps_whole():
    rng = np.random.default_rng(0)
    estimates = np.repeat(rng.standard_normal((3, 80)), 40, 0) + 0.2 * rng.standard_normal(
        (120, 80)
    )
    similarity = np.abs(np.corrcoef(estimates))
    whole = clustering.largest_first(clustering.average_linkage(similarity, 0.8))
    pieces = clustering.largest_first(clustering.greedy_links(similarity, 0.8, 8))
    assert [group.tolist() for group in whole] == np.arange(120).reshape(3, 40).tolist()
    assert len(pieces) > 6
    assert all(len(set(piece // 40)) == 1 for piece in pieces)


@given(st.sampled_from([1, 7, 600]), st.floats(0.5, 0.99), st.integers(0, 99))
def test_clustering_island_by_island_equals_scipys_of_all(count, threshold, seed):
    rng = np.random.default_rng(seed)
    courses = unit_length(rng.standard_normal((count + 1, 6)))
    labels = fcluster(
        linkage(1 - np.abs(1 - pdist(courses, "cosine")), "average"), 1 - threshold, "distance"
    )
    found = groups._clusters(
        SimpleNamespace(courses=courses), Options(bootstrap_threshold=threshold, n_jobs=2)
    )
    assert {tuple(own) for own in found} == {
        tuple(np.flatnonzero(labels == n)) for n in set(labels)
    }


@given(st.integers(2, 12), st.integers(1, 4), st.integers(0, 99))
def test_paths_of_links_agree_with_scipy(count, power, seed):
    similarity = squareform(np.random.default_rng(seed).random(count * (count - 1) // 2))
    steps = shortest_path(similarity > 0.7, unweighted=True)
    assert (clustering.within_links(similarity, 0.7, power) == (steps <= power)).all()


@pytest.mark.parametrize("power", [1, 3])
def test_the_power_reaches_the_published_rule(monkeypatch, power):
    asked, real = [], clustering.within_links
    monkeypatch.setattr(
        clustering, "within_links", lambda *given: asked.append(given[1:]) or real(*given)
    )
    BootstrapICA(2, n_runs=2, clustering="published", power=power, threshold=0.7).fit(
        planted().data
    )
    assert set(asked) == {(0.7, power)}


def test_group_measures_by_hand():
    distances = np.array(
        [[0, 0.1, 0.4, 1], [0.1, 0, 0.2, 1.2], [0.4, 0.2, 0, 0.9], [1, 1.2, 0.9, 0]]
    )
    found = group_measures(1 - distances[:3] ** 2 / 2, np.arange(3), np.array([0, 1, 1]), 4)
    expected = {"n_estimates": 3, "run_fraction": 0.5, "stability": (3.25 - 0.21) / 6}
    expected |= {"within_min": 0.1, "within_mean": 0.7 / 3, "within_max": 0.4}
    expected |= {"between_min": 0.9, "between_mean": 3.1 / 3, "between_max": 1.2}
    assert found == pytest.approx(expected | {"rank": np.log(1 + 0.75 * 1.08 ** (1 / 3) / 0.2)})


@pytest.mark.rig("time")
def test_noise_that_recurs_in_a_small_mask_is_still_not_reliable():
    small = brain_mask((17, 21, 17))
    noises = (smooth_noise(small, 80, 5, np.random.default_rng(seed)) for seed in range(3))
    fits = [BootstrapICA(5, n_runs=40, mask=small).fit(noise) for noise in noises]
    assert max(fit.run_fraction_.max() for fit in fits) > 0.5
    assert not any(fit.reliable_.any() for fit in fits)


def test_gaussian_maps_have_even_tails():
    found = tail_measures(np.random.default_rng(0).standard_normal((1, 200_000)))
    assert (found["tail_ratio"][0], found["main_lobe"][0]) == pytest.approx((1, 0.74), abs=0.04)


def test_blocks_draw_every_voxel_equally_often():
    draw, rng = resampling.block_sampler(DOMAIN, (4, 4, 4), 3000), np.random.default_rng(0)
    counts = np.bincount(np.concatenate([draw(rng) for _ in range(600)]), minlength=MASK.sum())
    assert counts.sum() == 600 * 3000
    assert 0.6 < counts.min() / counts.mean() < counts.max() / counts.mean() < 1.4


def test_least_squares_courses_are_as_good_as_fasticas():
    run = Study(MASK, StudyRecipe(drift=0)).run()
    fits = (BootstrapICA(8, n_runs=20, mask=MASK), SpatialICA(8))
    ours, theirs = (paired(run.courses, ica.fit(run.data).mixing_.T) for ica in fits)
    assert (ours > theirs - 0.02).all()
