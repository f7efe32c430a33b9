from itertools import combinations
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from sklearn.decomposition import FastICA

from fmrilica.algorithms.arrays import correlate, nearest_orthonormal, random_orthonormal
from fmrilica.algorithms.ica import fastica, momentum, topoica
from fmrilica.algorithms.ica.infomax import infomax
from fmrilica.algorithms.ica.jit import compiler, newton_schulz
from fmrilica.algorithms.ica.jit.fused_moments import FusedMoments
from fmrilica.algorithms.ica.jit.momentum_solver import accelerated
from fmrilica.algorithms.ica.moments import moments_for
from fmrilica.algorithms.preparation.subspace import Subspace
from fmrilica.algorithms.settings import Options


def whitened_mixture(sources):
    mixed = np.random.default_rng(1).standard_normal((len(sources),) * 2) @ sources
    mixed = mixed.astype(np.float32)
    return Subspace.from_data(mixed).whiten(mixed, len(sources))


RNG = np.random.default_rng(0)
SOURCES = RNG.laplace(size=(5, 8000))
SAMPLES = whitened_mixture(SOURCES)
START = random_orthonormal(5, 5, RNG)


def worst_match(first, second):
    return np.abs(correlate(first, second)).max(axis=1).min()


@pytest.fixture(scope="module", params=[4, 8, 16])
def any_vector_width(request):
    """LLVM splits vectors that are wider than this processor's."""
    compiler._compile.cache_clear()
    with patch.object(compiler, "lanes", lambda: request.param):
        yield
    compiler._compile.cache_clear()


@given(st.sampled_from([1, 4, 7, 9]), st.integers(1, 8), st.integers(1, 700))
def test_the_kernel_equals_numpy_at_any_shape(any_vector_width, n_dims, n_rows, n_samples):
    rng = np.random.default_rng(n_samples)
    samples = rng.standard_normal((n_dims, n_samples), np.float32)
    unmixing = rng.standard_normal((n_rows, n_dims))
    products, slopes = FusedMoments(samples, 8)(unmixing)
    g = np.tanh(unmixing @ samples)
    np.testing.assert_allclose(products, g @ samples.T / n_samples, atol=1e-3)
    np.testing.assert_allclose(slopes, 1 - (g * g).mean(axis=1), atol=1e-3)
    products, slopes = FusedMoments(samples, 8, "excess")(unmixing)
    g = np.maximum(unmixing @ samples - 2, 0)
    np.testing.assert_allclose(products, g @ samples.T / n_samples, atol=1e-4)
    np.testing.assert_allclose(slopes, (g > 0).mean(axis=1), atol=1e-4)


@pytest.mark.parametrize(("ours", "fun"), [("tanh", "logcosh"), ("cube", "cube"), ("gauss", "exp")])
@pytest.mark.parametrize(
    ("solve", "algorithm"), [(fastica.symmetric, "parallel"), (fastica.deflation, "deflation")]
)
def test_fastica_agrees_with_scikit_learn_from_the_same_start(solve, algorithm, ours, fun):
    peer = FastICA(algorithm=algorithm, fun=fun, whiten=False, w_init=START, tol=1e-6)
    peer.fit(SAMPLES.T.astype(float))
    solution = solve(SAMPLES, START, 1e-6, 200, ours)
    assert solution.converged
    assert np.abs(np.vecdot(solution.unmixing, peer.components_)).min() > 0.9999


def test_the_accelerated_solver_stops_at_a_fixed_point_of_the_plain_one(any_vector_width):
    solution = accelerated(SAMPLES, START, 1e-5, 200)
    assert fastica.symmetric(SAMPLES, solution.unmixing, 1e-5, 200).n_iter == 1
    assert worst_match(SOURCES, solution.unmixing @ SAMPLES) > 0.99


@pytest.mark.parametrize("n_rows", [17, 20])
@pytest.mark.parametrize("max_iter", [10, 200])
def test_the_machine_code_takes_the_same_steps_as_numpy(any_vector_width, n_rows, max_iter):
    """These sources need momentum, braking and resting rows, but do not magnify rounding errors."""
    rng = np.random.default_rng(2)
    samples = whitened_mixture(rng.laplace(size=(20, 1000)))
    start = random_orthonormal(n_rows, 20, rng)
    compiled = accelerated(samples, start, 1e-4, max_iter)
    reference = momentum.accelerated(samples, start, 1e-4, max_iter)
    assert (compiled.n_iter, compiled.converged) == (reference.n_iter, reference.converged)
    np.testing.assert_allclose(compiled.unmixing, reference.unmixing, atol=2e-4)


@pytest.mark.rig("time")
def test_on_weak_sources_it_gets_there_in_fewer_steps():
    rng, steps = np.random.default_rng(4), []
    energy = np.exp(0.15 * rng.standard_normal((4, 4000))).repeat(5, axis=0)
    samples = whitened_mixture(energy * rng.standard_t(40, (20, 4000)))
    for start in (random_orthonormal(17, 20, rng) for _ in range(6)):
        ours = accelerated(samples, start, 1e-4, 900)
        plain = fastica.symmetric(samples, start, 1e-4, 900)
        assert fastica.symmetric(samples, ours.unmixing, 2e-4, 900).n_iter == 1
        steps.append((ours.n_iter, plain.n_iter))
    assert np.divide(*np.sum(steps, axis=0)) < 0.8, steps


@pytest.mark.parametrize(
    "solve", [fastica.symmetric, accelerated, momentum.accelerated, fastica.deflation]
)
def test_fewer_components_than_dimensions(solve):
    rng = np.random.default_rng(2)
    samples = whitened_mixture(np.vstack([SOURCES[:3], rng.standard_normal((3, 8000))]))
    solution = solve(samples, random_orthonormal(3, 6, rng), 1e-6, 400)
    assert worst_match(SOURCES[:3], solution.unmixing @ samples) > 0.98


@given(st.sampled_from([1, 7, 44]), st.sampled_from([0, 5]), st.floats(0, 3), st.integers(0, 99))
def test_newtons_orthonormalisation_equals_the_svds(
    any_vector_width, n_rows, n_spare, decades, seed
):
    rng, shape = np.random.default_rng(seed), (n_rows, n_rows + n_spare)
    rows = random_orthonormal(*shape, rng) + 0.1 * rng.random((n_rows, 1))
    rows = (rows * 10 ** rng.uniform(-decades, 0, (n_rows, 1))).astype(np.float32)

    def orthonormal():
        source, target = (compiler.padded(shape[1]) for _ in "st")
        source[:n_rows, : shape[1]] = rows
        newton_schulz.Orthonormaliser(shape)(source, target)
        return target[:n_rows, : shape[1]]

    with patch.object(newton_schulz, "nearest_orthonormal", None):  # it must manage alone
        np.testing.assert_allclose(
            orthonormal(), nearest_orthonormal(rows.astype(float)), atol=1e-3
        )
    rows[-1] = 0
    np.testing.assert_allclose(orthonormal() @ orthonormal().T, np.eye(n_rows), atol=1e-5)


def test_infomax_meets_its_own_condition_and_is_not_orthogonal():
    unmixing = infomax(SAMPLES, START, 1e-7, 500).unmixing
    found = unmixing @ SAMPLES
    np.testing.assert_allclose(np.tanh(found) @ found.T / found.shape[1], np.eye(5), atol=1e-4)
    assert worst_match(SOURCES, found) > 0.99


def test_topographic_neighbours_have_correlated_energies():
    rng = np.random.default_rng(3)
    activity = rng.exponential(size=(8, 20000)) ** 2
    samples = whitened_mixture(
        rng.standard_normal(activity.shape) * np.sqrt(activity + np.roll(activity, 1, 0))
    )
    h = topoica.neighbourhood(8, "ring")
    found = topoica.topographic(samples, random_orthonormal(8, 8, rng), 1e-5, 200, h)
    energies = correlate(*[(found.unmixing @ samples) ** 2] * 2)
    assert energies[(h > 0) & (h < 1)].min() > energies[h == 0].max() + 0.05


def test_topographic_ica_climbs_to_a_maximum_of_its_likelihood():
    h = topoica.neighbourhood(5, "ring")
    samples = whitened_mixture(SOURCES * np.sqrt(np.abs(np.roll(SOURCES, 1, 0)) + np.abs(SOURCES)))

    def likelihood(unmixing):
        return -np.sqrt(0.5 + h @ (unmixing @ samples) ** 2).sum(axis=0).mean()

    found = topoica.topographic(samples, START, 1e-9, 500, h).unmixing
    for i, j in combinations(range(5), 2):
        plane = np.outer(np.eye(5)[i], np.eye(5)[j]) - np.outer(np.eye(5)[j], np.eye(5)[i])
        assert all(likelihood(expm(a * plane) @ found) < likelihood(found) for a in (-2e-3, 2e-3))


def test_without_neighbours_topographic_ica_is_ordinary_ica():
    found = topoica.topographic(SAMPLES, START, 1e-6, 200, np.eye(5)).unmixing
    plain = fastica.symmetric(SAMPLES, START, 1e-6, 200).unmixing
    assert np.abs(found @ plain.T).max(axis=1).min() > 0.999


def test_an_svd_that_gives_up_is_tried_again(monkeypatch):
    def give_up(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", give_up)
    np.testing.assert_allclose(nearest_orthonormal(3 * START), START, atol=1e-12)


def test_a_grid_has_four_neighbours_in_the_middle_and_two_in_a_corner():
    counts = (topoica.neighbourhood(9, "grid") > 0).sum(axis=1) - 1
    assert counts.tolist() == [2, 3, 2, 3, 4, 3, 2, 3, 2]


def test_the_kernel_checks_shapes_before_it_writes():
    moments = FusedMoments(np.ones((3, 50), np.float32), 2)
    assert [part.shape for part in moments(np.empty((0, 3)))] == [(0, 3), (0,)]
    for shape in ((99, 3), (2, 4), (2, 1)):
        with pytest.raises(ValueError, match="does not fit"):
            moments(np.ones(shape))
    for shape in ((0, 50), (3, 0)):
        with pytest.raises(ValueError, match="no moments"):
            FusedMoments(np.ones(shape, np.float32), 2)


@pytest.mark.parametrize("contrast", ["tanh", "excess"])
def test_numpy_takes_over_where_memory_may_not_be_executed(monkeypatch, contrast):
    def forbid():
        raise PermissionError

    rng = np.random.default_rng(0)
    samples, unmixing = rng.laplace(size=(4, 900)).astype("f4"), random_orthonormal(4, 4, rng)
    expected = FusedMoments(samples, 4, contrast)(unmixing)
    compiler._compile.cache_clear()
    monkeypatch.setattr(compiler.llvm, "check_jit_execution", forbid)
    moments = moments_for(samples, 4, contrast)
    assert not isinstance(moments, FusedMoments)
    for ours, theirs in zip(moments(unmixing), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)
    solution = fastica.solve_quickly(SAMPLES, None, START, Options())
    reference = momentum.accelerated(SAMPLES, START, Options.tol, Options.max_iter)
    np.testing.assert_array_equal(solution.unmixing, reference.unmixing)
    assert worst_match(SOURCES, solution.unmixing @ SAMPLES) > 0.99
