import numpy as np
import pytest
from datasets import paired, planted
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import squareform

from fmrilica import BootstrapICA
from fmrilica.algorithms.bootstrap import clustering, resampling
from fmrilica.algorithms.bootstrap.reliability import group_measures, tail_measures
from fmrilica.algorithms.simulation import Design, Study, brain_mask, smooth_noise

MASK = brain_mask()


@pytest.mark.parametrize("fwhm", [2, 4, 6])
def test_smooth_noise_is_never_reliable(fwhm):
    noise = smooth_noise(MASK, 80, fwhm, np.random.default_rng(fwhm))
    assert not BootstrapICA(10, n_runs=50, mask=MASK).fit(noise).reliable_.any()


def test_single_voxels_would_overstate_the_reliability_of_noise():
    noise = smooth_noise(MASK, 80, 6, np.random.default_rng(0))
    blocks, voxels = (BootstrapICA(10, n_runs=30, mask=m).fit(noise) for m in (MASK, None))
    assert voxels.run_fraction_.max() > 0.8 > 0.6 > blocks.run_fraction_.max()


@pytest.mark.parametrize("count", [8, 12])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_planted_networks_are_the_reliable_ones(seed, count):
    run = Study(MASK, Design(drift=0), seed=seed).run()
    ica = BootstrapICA(count, n_runs=40, mask=MASK).fit(run.data)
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
    assert asked == [(0.7, power)]


def test_group_measures_by_hand():
    distances = np.array(
        [[0, 0.1, 0.4, 1], [0.1, 0, 0.2, 1.2], [0.4, 0.2, 0, 0.9], [1, 1.2, 0.9, 0]]
    )
    found = group_measures(1 - distances**2 / 2, np.arange(3), runs=np.array([0, 1, 1, 3]))
    expected = {"n_estimates": 3, "run_fraction": 0.5, "stability": (3.25 - 0.21) / 6}
    expected |= {"within_min": 0.1, "within_mean": 0.7 / 3, "within_max": 0.4}
    expected |= {"between_min": 0.9, "between_mean": 3.1 / 3, "between_max": 1.2}
    assert found == pytest.approx(expected | {"rank": np.log(1 + 0.75 * 1.08 ** (1 / 3) / 0.2)})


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
    draw, rng = resampling.block_sampler(MASK, (4, 4, 4), 3000), np.random.default_rng(0)
    counts = np.bincount(np.concatenate([draw(rng) for _ in range(600)]), minlength=MASK.sum())
    assert counts.sum() == 600 * 3000
    assert 0.6 < counts.min() / counts.mean() < counts.max() / counts.mean() < 1.4
