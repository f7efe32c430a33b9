"""The contract that every method keeps."""

import subprocess
import sys

import numpy as np
import pytest
from datasets import MASK, paired, planted
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.estimator_checks import check_estimator

from fmrilica import BootstrapICA, LatticeICA, SpatialICA
from fmrilica.algorithms.simulation import Study, StudyRecipe, brain_mask

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

ICA = [
    LatticeICA(),
    *(SpatialICA(algorithm=name) for name in ("fastica", "infomax", "topoica")),
    SpatialICA(mode="deflation"),
    BootstrapICA(n_runs=12),
]
BOOTSTRAPPED = [BootstrapICA(n_runs=6, algorithm=name) for name in ("lica", "infomax", "topoica")]
ALL = [*ICA, *BOOTSTRAPPED, SpatialICA(algorithm="pca"), BootstrapICA(n_runs=6, mask=MASK)]


def fitted(estimator, data, count):
    return clone(estimator).set_params(n_components=count).fit(data)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("estimator", ALL, ids=lambda e: repr(e)[:50])
def test_contract(estimator, count):
    data = planted().data + 100
    before = data.copy()
    ica = fitted(estimator, data, count)
    assert (data == before).all()
    assert ica.components_.shape == (count, data.shape[1])
    assert ica.mixing_.shape == (len(data), count)
    np.testing.assert_allclose(ica.components_.mean(axis=1), 0, atol=1e-3)
    np.testing.assert_allclose(ica.components_.std(axis=1), 1, atol=1e-3)
    assert ((ica.components_**3).sum(axis=1) > 0).all()
    np.testing.assert_allclose(ica.transform(data), ica.mixing_, atol=2e-3)
    assert (fitted(estimator, data, count).mixing_ == ica.mixing_).all()
    with pytest.raises(NotFittedError):
        clone(estimator).transform(data)


@pytest.mark.parametrize("estimator", [*ICA, *BOOTSTRAPPED], ids=repr)
def test_planted_maps_and_courses_are_recovered(estimator):
    run = planted()
    ica = fitted(estimator, run.data, 4)
    assert paired(run.maps, ica.components_).min() > 0.85
    assert paired(run.courses, ica.mixing_.T).min() > 0.9


@pytest.mark.parametrize("count", [8, 16])
@pytest.mark.parametrize("amplitude", [1.5, 2.5])
@pytest.mark.rig("time")
def test_every_ica_comes_within_a_twentieth_of_fastica(amplitude, count):
    run = Study(brain_mask(), StudyRecipe(amplitude=amplitude), seed=5).run()
    scores = [paired(run.maps, fitted(e, run.data, count).components_).mean() for e in ICA]
    assert scores[1] > 0.6
    assert min(scores) > scores[1] - 0.05, scores


@pytest.mark.parametrize(
    "estimator", [LatticeICA(), SpatialICA(), BootstrapICA(n_runs=4)], ids=repr
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.rig("time")
def test_scikit_learns_own_checks(estimator):
    """That of the array API is skipped: we take numpy arrays only."""
    rounding = "it allows 1e-7, and float32 products round by that much with a volume's place"
    expected = {f"check_methods_{kind}_invariance": rounding for kind in ("sample_order", "subset")}
    results = check_estimator(estimator, expected_failed_checks=expected, on_fail=None)
    others = {
        own["check_name"]: own["status"]
        for own in results
        if own["status"] not in ("passed", "xfail")
    }
    assert others == {"check_array_api_input": "skipped"}
    assert len(results) > 40

    data, some = planted().data, np.random.default_rng(0).permutation(60)[:41]
    ica = fitted(estimator, data, 3)
    np.testing.assert_allclose(ica.transform(data[some]), ica.transform(data)[some], atol=1e-5)


def test_the_output_can_be_a_table_with_names():
    table = SpatialICA(2).set_output(transform="pandas").fit_transform(planted().data)
    assert list(table) == ["spatialica0", "spatialica1"]


def test_threads_change_no_bit():
    data = Study(brain_mask(), StudyRecipe(40)).run().data
    one, two = (BootstrapICA(4, n_runs=8, n_jobs=n).fit(data) for n in (1, 2))
    assert (one.mixing_ == two.mixing_).all()


def test_no_convergence_is_bounded_and_told():
    with pytest.warns(ConvergenceWarning):
        assert SpatialICA(10, max_iter=2).fit(planted().data).n_iter_ == 2


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (SpatialICA(500), "at most 59"),
        (SpatialICA(algorithm="magic"), "algorithm must be one of"),
        (BootstrapICA(fraction=2), "fraction must be"),
        (BootstrapICA(10, n_runs=5000), "at most 3000 resamples"),
        (
            BootstrapICA(10, n_runs=10**6),
            "n_runs must be 'auto' or a whole number from 2 to 10,000",
        ),
        (BootstrapICA(5, n_pcs=3), "between 5 and"),
        (BootstrapICA(mask=np.ones((2, 2, 2), bool)), "mask has 8 voxels"),
    ],
)
def test_bad_parameters_are_named(estimator, words):
    with pytest.raises(ValueError, match=words):
        estimator.fit(planted().data)


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, fmrilica.cli; print({'numpy', 'nipype'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
