"""What the bootstrap says of its estimates, when the estimates are planted."""

import numpy as np
import pytest
from datasets import MASK, planted

from fmrilica.algorithms.arrays import unit_length
from fmrilica.algorithms.bootstrap import bootica, variability
from fmrilica.algorithms.bootstrap.estimates import Estimates
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.solvers import Solution

N_RUNS, FOUND_IN = 200, (200, 150, 40)


@pytest.fixture
def bootstrap(monkeypatch):
    """Three sources, found with random signs and errors in all, most and few of the runs."""
    run, rng = (
        condition(planted().data.copy(), 3, None, VolumeDomain.from_mask(MASK)),
        np.random.default_rng(0),
    )
    source, runs = np.repeat(range(3), FOUND_IN), np.concatenate([range(n) for n in FOUND_IN])
    unmixing = np.eye(3, 8)[source] + rng.normal(0, 0.08, (len(source), 8))
    flipped = unmixing * rng.choice([-1, 1], (len(source), 1))
    courses, filters = flipped @ run.subspace.dewhitener(8).T, flipped @ run.subspace.whitener(8)
    solutions = [Solution(np.eye(3), n, n < 190) for n in range(N_RUNS)]
    estimates = Estimates(unit_length(courses), filters, runs, solutions, 8, 1000, None)
    monkeypatch.setattr(bootica.null, "noise_level", lambda *_: bootica.null.NoiseLevel(0.1, 10, 1))
    monkeypatch.setattr(bootica, "growing_estimates", lambda *_: iter([estimates]))
    maps = unmixing @ run.subspace.whitener(8) @ run.data
    groups = [source == index for index in range(3)]
    result = bootica.decompose(run, Options(bootstrap_runs=N_RUNS, map_scaling="whole"))
    return run, result, [(maps[own], unit_length(courses)[own]) for own in groups]


def test_maps_and_variability_are_the_mean_and_sd_of_the_estimates(bootstrap):
    run, result, groups = bootstrap
    found = variability.spatial_variability(run, result.variability)
    for (maps, _), mean, std in zip(groups, result.maps, found, strict=True):
        z = maps / maps.std(axis=1, keepdims=True)
        assert abs(np.corrcoef(z.mean(axis=0), mean)[0, 1]) > 0.99999
        np.testing.assert_allclose(std, z.std(axis=0), rtol=1e-3)


def test_bands_hold_the_stated_shares_of_the_estimates(bootstrap):
    _, result, groups = bootstrap
    for (_, courses), bands, course in zip(
        groups, result.variability.quantiles, result.mixing.T, strict=True
    ):
        aligned = courses * np.sign(courses @ course)[:, None]
        aligned *= np.linalg.norm(course) / np.linalg.norm(aligned.mean(axis=0))
        held = [((aligned > bands[i]) & (aligned < bands[-1 - i])).mean() for i in (0, 1)]
        assert held == pytest.approx([0.9, 0.5], abs=0.01)


def test_two_components_that_turn_into_each_other_are_linked():
    run, rng = (
        condition(planted().data.copy(), 3, None, VolumeDomain.from_mask(MASK)),
        np.random.default_rng(0),
    )
    unmixing = np.eye(4, 30) + rng.normal(0, 0.03, (50, 4, 30))
    angles = rng.normal(0, 0.2, 50)
    unmixing[:, 0, 2], unmixing[:, 2, 0] = angles, -angles
    unmixing[:, 1, 3] = angles  # this points one way only
    found = variability.links(run, list(unmixing.swapaxes(0, 1) @ run.subspace.whitener(30)), 30)
    assert found["linked_to"].tolist() == [2, -1, 0, -1]
    assert found["link_share"][0] == pytest.approx(
        angles.var() / (angles.var() + 28 * 0.03**2), abs=0.05
    )


def test_counts_and_verdicts(bootstrap):
    _, result, _ = bootstrap
    assert result.metrics["n_estimates"].tolist() == list(FOUND_IN)
    assert result.metrics["run_fraction"].tolist() == [1, 0.75, 0.2]
    assert result.metrics["reliable"].tolist() == [True, True, False]
    details = [result.details[name] for name in ("Converged", "UnconvergedRuns", "Iterations")]
    assert details == [False, 10, 99]
