"""When the bootstrap stops by itself, and which of its verdicts are borderline."""

import numpy as np
import pytest
from datasets import MASK, planted

from fmrilica import BootstrapICA, interfaces
from fmrilica.algorithms.bootstrap import bootica, uncertainty
from fmrilica.algorithms.bootstrap.null import NoiseLevel
from fmrilica.algorithms.bootstrap.reliability import Cutoffs, Evidence
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import brain_mask, smooth_noise

NOISE = NoiseLevel(0.3, 50, 1)  # The cutoffs are 100 for the map, and 74% of 100 resamples.
CLEAR, ABSENT, NARROW = (1.0, 500), (0.05, 20), (0.3, 500)


def evidence(*components, n_resamples=40, eligible=True):
    shares, nongaussianity = np.transpose(components)
    n_found = np.round(shares * n_resamples)
    return Evidence(n_found, nongaussianity, np.full(len(shares), eligible), n_resamples)


def decomposed(**options):
    run = condition(planted().data.copy(), 3, None, VolumeDomain.from_mask(MASK))
    return bootica.decompose(run, Options(**options))


@pytest.mark.parametrize(
    ("component", "expected"),
    [
        (CLEAR, False),
        (ABSENT, False),
        ((0.33, 500), True),
        ((0.27, 500), True),
        ((0.5, 105), True),
        ((0.5, 95), True),
        ((0.5, 130), False),
        ((0.5, 70), False),
        ((0.85, 20), True),  # Only the uncertainty of the surrogates' share makes it so.
        ((1.0, 100), False),  # Its recurrence is enough.
        ((0.1, 100), False),  # It is too rare, whatever its map is.
    ],
)
def test_only_the_cutoff_that_decides_makes_a_verdict_borderline(component, expected):
    assert uncertainty.borderline(evidence(component, n_resamples=100), NOISE) == [expected]


def test_more_resamples_resolve_a_borderline_share():
    few, many = (evidence((0.375, 500), n_resamples=count) for count in (40, 1000))
    assert uncertainty.borderline(few, NOISE).all()
    assert not uncertainty.borderline(many, NOISE).any()


def test_a_component_that_cannot_be_reliable_is_not_borderline():
    assert not uncertainty.borderline(evidence(NARROW, eligible=False), NOISE).any()


def test_a_result_settles_when_few_verdicts_can_change():
    assert uncertainty.has_settled(evidence(*[ABSENT] * 10), NOISE)
    assert uncertainty.has_settled(evidence(*[CLEAR] * 10, NARROW), NOISE)
    assert not uncertainty.has_settled(evidence(*[CLEAR] * 10, *[NARROW] * 4), NOISE)


def test_one_narrow_pass_among_noise_does_not_end_the_resampling():
    found = evidence(NARROW, *[ABSENT] * 59)
    assert Cutoffs.above(NOISE, 40).reliable(found).sum() == 1
    assert not uncertainty.has_settled(found, NOISE)


def test_resampling_goes_on_if_only_more_resamples_can_show_recurrence():
    noise, found = NoiseLevel(0.7, 50, 1), evidence(*[(0.975, 20)] * 3)
    assert not Cutoffs.above(noise, 40).reliable(found).any()
    assert not uncertainty.has_settled(found, noise)


def test_auto_stops_early_on_clear_networks_and_ends_its_progress_there():
    steps = []
    result = decomposed(progress=lambda *step: steps.append(step))
    assert result.details["Resamples"] == 40
    assert result.metrics["run_fraction"] == pytest.approx(result.metrics["n_estimates"] / 40)
    assert result.metrics["reliable"].all()
    assert not result.metrics["borderline"].any()
    assert steps == [*((done, 100) for done in range(1, 41)), (40, 40)]


@pytest.mark.parametrize(
    ("n_refusals", "expected"), [(1, 50), pytest.param(9, 100, marks=pytest.mark.rig("time"))]
)
def test_auto_equals_the_number_that_it_records_on_any_threads(monkeypatch, n_refusals, expected):
    answers = iter([False] * n_refusals + [True])
    monkeypatch.setattr(uncertainty, "has_settled", lambda *_: next(answers))
    auto, fixed = decomposed(n_jobs=3), decomposed(bootstrap_runs=expected)
    assert auto.details["Resamples"] == expected
    np.testing.assert_equal(
        (auto.maps, auto.mixing, auto.metrics, auto.details),
        (fixed.maps, fixed.mixing, fixed.metrics, fixed.details),
    )


@pytest.mark.rig("time")
def test_the_python_api_accepts_auto_and_keeps_its_default():
    ica = BootstrapICA(3, n_runs="auto", mask=MASK).fit(planted().data)
    assert (ica.n_runs_, ica.borderline_.tolist()) == (40, [False] * 3)
    assert interfaces.BootstrapICA(n_runs="auto").inputs.n_runs is None
    assert BootstrapICA().n_runs == interfaces.BootstrapICA().inputs.n_runs == 100


@pytest.mark.rig("time")
@pytest.mark.parametrize("seed", range(3))
def test_stopping_early_finds_nothing_in_long_tailed_noise(seed):
    mask, rng = brain_mask((17, 21, 17)), np.random.default_rng(seed)
    noise = sum(smooth_noise(mask, 80, fwhm, rng) for fwhm in (1, 3, 9))
    ica = BootstrapICA(10, n_runs="auto", mask=mask).fit(noise)
    assert ica.run_fraction_.max() > 0.5
    assert not ica.reliable_.any()
