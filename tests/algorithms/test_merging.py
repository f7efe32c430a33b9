"""The automatic order: fit high, and merge the pieces of a network."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from datasets import paired

from fmrilica import BootstrapICA, LatticeICA, SpatialICA
from fmrilica.algorithms.arrays import correlate
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.merging import _most_alike
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.simulation import BRAIN_LIKE, Study, StudyRecipe, brain_mask, smooth_noise
from fmrilica.formats.bids.confounds import MOTION_COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MASK = brain_mask((24, 28, 24))
DOMAIN = VolumeDomain.from_mask(MASK)
CENTRES = [(8, 8, 12), (12, 8, 12), (8, 19, 12), (12, 19, 12), (18, 13, 16)]
BLOBS = np.exp(-np.square(np.argwhere(MASK) - np.array(CENTRES)[:, None]).sum(axis=2) / 7)


def run_with(r, n_volumes=150):
    """Blobs 0 and 1 touch and share a course by ``r``. So do 2 and 3, by 0.4. Blob 4 lies apart,
    and shares as much with blob 0 as blob 1 does."""
    rng, correlations = np.random.default_rng(0), np.eye(5)
    correlations[np.ix_([0, 1, 4], [0, 1, 4])] = r
    correlations[2, 3] = correlations[3, 2] = 0.4
    np.fill_diagonal(correlations, 1)
    white = np.linalg.qr(rng.standard_normal((n_volumes, 5)))[0] * np.sqrt(n_volumes)
    return 5 * white @ np.linalg.cholesky(correlations).T @ BLOBS + smooth_noise(
        MASK, n_volumes, 1, rng
    )


@pytest.mark.parametrize(
    "estimator",
    [LatticeICA(), SpatialICA(), BootstrapICA(n_runs=12, mask=MASK, threshold=0.9)],
    ids=lambda e: type(e).__name__,
)
def test_only_pieces_that_touch_and_share_a_course_are_merged(estimator):
    ica = estimator.fit(run_with(0.78))
    networks = np.vstack([BLOBS[0] + BLOBS[1], BLOBS[2:]])
    assert paired(networks, ica.components_).min() > 0.8
    assert sorted(ica.metrics_["n_pieces"])[-2:] == [1, 2]
    assert paired(networks[:1], ica.components_[ica.metrics_["n_pieces"] == 2]) > 0.9


@pytest.mark.parametrize("method", ["lica", "bootica"])
@pytest.mark.parametrize(("artefacts", "most_pieces"), [([1], 1), ([0, 1], 2), ([4], 2)])
def test_a_network_is_never_merged_with_an_artefact(method, artefacts, most_pieces):
    def is_noise(maps, mixing):
        return np.isin(correlate(maps, BLOBS).argmax(axis=1), artefacts)

    run = condition(run_with(0.78).astype("f4"), None, domain=DOMAIN)
    options = Options(bootstrap_runs=12, bootstrap_threshold=0.9, is_noise=is_noise)
    assert METHODS[method].decompose(run, options).metrics["n_pieces"].max() == most_pieces


def test_the_command_keeps_a_network_apart_from_the_motion_next_to_it(bids):
    """Blob 1 follows the head's motion, so the rules call it noise."""
    data = run_with(0.78)
    volumes = np.zeros((*MASK.shape, len(data)), np.float32)
    volumes[MASK] = 1000 + 10 * data.T
    bids.bold(data=volumes)
    motion = pd.DataFrame(0.0, range(len(data)), MOTION_COLUMNS)
    courses = np.linalg.lstsq(BLOBS.T, data.T)[0]
    motion["trans_x"] = (courses[1] - 0.4 * courses[0]) / 20
    bids.write("sub-01_task-a_desc-confounds_timeseries.tsv", motion.to_csv(sep="\t", index=False))
    bids.run("--n-components", "auto")
    nearest = correlate(BLOBS[:2], bids.image().get_fdata()[MASK].T).argmax(axis=1)
    assert list(bids.table()["label"][nearest]) == ["signal", "noise"]


@pytest.mark.parametrize("settings", [{"n_components": 7}, {"order_rule": "eigenvalues"}], ids=str)
def test_a_given_order_and_the_first_releases_rule_merge_nothing(settings):
    assert LatticeICA(**settings).fit(run_with(0.78)).metrics_["n_pieces"].max() == 1


@pytest.mark.parametrize(("n_volumes", "pair"), [(14, None), (60, (0, 1))])
def test_a_short_runs_courses_must_agree_beyond_chance(n_volumes, pair):
    white = np.random.default_rng(0).standard_normal((n_volumes, 2))
    first, other = np.linalg.qr(white - white.mean(axis=0))[0].T
    courses = np.array([first, 0.7 * first + np.sqrt(1 - 0.7**2) * other])
    assert _most_alike(courses, np.ones((2, 2), bool), np.zeros(2, bool)) == pair


def test_a_brain_like_run_gives_its_networks_and_artefacts():
    run = Study(brain_mask((34, 40, 34)), replace(BRAIN_LIKE, n_networks=16, drift=0)).run()
    found = paired(run.courses, LatticeICA().fit(run.data).mixing_.T)
    assert (found > 0.7).sum() >= 22


@pytest.mark.rig("time")
def test_seventy_networks_in_a_long_run_are_all_found():
    mask = brain_mask((36, 42, 36))
    run = Study(mask, StudyRecipe(1200, n_networks=70, blob_fwhm=3.5, amplitude=1.5, drift=0)).run()
    for estimator in (LatticeICA(), BootstrapICA(n_runs=12, mask=mask)):
        found = paired(run.maps, estimator.fit(run.data).components_)
        assert (len(found), found.min() > 0.6) == (70, True), np.sort(found)
