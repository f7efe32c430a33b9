import nibabel as nib
import numpy as np
import pytest
from datasets import paired
from nilearn.decomposition import CanICA
from nilearn.masking import unmask
from scipy.signal import lfilter

from fmrilica import LatticeICA, match_components
from fmrilica.algorithms.arrays import correlate
from fmrilica.algorithms.group.typicality import atypical, typicality
from fmrilica.algorithms.simulation import Study, StudyRecipe, brain_mask, smooth_noise

MASK = brain_mask((17, 21, 17))


def noisy_maps(n_subjects, seed=0, noise=0.05, n_runs=1, **design):
    """Each run's planted maps with smooth noise, in place of a decomposition."""
    study = Study(MASK, StudyRecipe(10, blob_fwhm=3, **design), n_subjects, seed)
    rng = np.random.default_rng(seed)
    maps = [study.run(subject).maps for subject in range(n_subjects) for _ in range(n_runs)]
    return study, [own + noise * smooth_noise(MASK, len(own), 1.5, rng) for own in maps]


def in_planted_order(study, matching):
    return np.abs(correlate(study.maps, matching.maps)).argmax(axis=1)


def test_presence_is_recovered_and_no_component_is_used_twice():
    study, runs = noisy_maps(12, n_private=2, min_prevalence=0.6)
    matching = match_components(runs, mask=MASK)
    assert (matching.presence[:, in_planted_order(study, matching)] == study.presence).all()
    assert len(matching.maps) == 8
    assert (matching.p_values < 0.001).all()
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in matching.components)


@pytest.mark.rig("time")
def test_matches_as_weak_as_those_of_small_noisy_runs():
    study, runs = noisy_maps(20, noise=0.24, n_private=4, min_prevalence=0.6)
    matching = match_components(runs, mask=MASK)
    assert 0.2 < matching.similarity[matching.components >= 0].mean() < 0.4
    found = matching.presence[:, in_planted_order(study, matching)]
    assert found[study.presence].mean() > 0.9
    assert found[~study.presence].mean() < 0.1


def test_signs_and_all_orders_do_not_matter():
    _, runs = noisy_maps(6, n_private=2, min_prevalence=0.6)
    rng = np.random.default_rng(0)
    order = rng.permutation(6)
    mixed = [rng.permutation(runs[i]) * rng.choice([-1, 1], (len(runs[i]), 1)) for i in order]
    first, second = (match_components(given, mask=MASK) for given in (runs, mixed))
    assert (first.presence[order] == second.presence).all()
    np.testing.assert_allclose(first.maps, second.maps, atol=1e-4)
    np.testing.assert_allclose(np.log(first.p_values), np.log(second.p_values), rtol=1e-3)


def test_threads_do_not_matter():
    _, runs = noisy_maps(6, n_networks=3, n_private=2)
    one, two = (match_components(runs, mask=MASK, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert all(
        np.array_equal(own, vars(two)[name], name == "retest") for name, own in vars(one).items()
    )


def test_the_replication_of_two_subjects_is_the_correlation_of_their_maps():
    _, runs = noisy_maps(2, n_networks=4)
    matching = match_components(runs, mask=MASK)
    first, second = (run[own] for run, own in zip(runs, matching.components, strict=True))
    assert len(first) == 4
    np.testing.assert_allclose(matching.replication, np.diag(correlate(first, second)), atol=1e-5)


@pytest.mark.rig("time")
def test_replication_is_what_separate_matchings_of_halves_give():
    _, runs = noisy_maps(16, noise=0.12, n_networks=4, n_private=2)
    replication = match_components(runs, mask=MASK).replication
    separate = paired(*(match_components(runs[start::2], mask=MASK).maps for start in (0, 1)))
    assert list(replication) == sorted(replication, reverse=True)
    assert replication.mean() == pytest.approx(separate.mean(), abs=0.02)
    assert replication.max() < 0.9  # halves that shared subjects would agree better


def test_unreliable_components_weigh_less():
    study, runs = noisy_maps(8, n_networks=3, noise=0.02)
    blemish = smooth_noise(MASK, 1, 1.5, np.random.default_rng(9))
    for run in runs[:4]:
        run[0] += 0.04 * blemish[0]
    reliable = [np.array([index >= 4, True, True]) for index in range(8)]

    def share_of_blemish(**options):
        matching = match_components(runs, mask=MASK, **options)
        own = matching.maps[in_planted_order(study, matching)[0]]
        return np.linalg.lstsq(np.c_[blemish[0], study.maps[0]], own)[0][0] / 0.04

    assert share_of_blemish() == share_of_blemish(reliable=reliable, unreliable_weight=1)
    assert share_of_blemish() == pytest.approx(1 / 2, abs=0.06)
    assert share_of_blemish(reliable=reliable) == pytest.approx(1 / 3, abs=0.06)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"affine": np.eye(3)}, "4 x 4"),
        ({"reliable": [None]}, "1 entry for 3 runs"),
        ({"reliable": [None, [True], None]}, "that run has 8 components"),
        ({"unreliable_weight": 2}, "at most 1"),
    ],
)
def test_wrong_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        match_components(noisy_maps(3)[1], mask=MASK, **options)


def test_runs_of_one_subject_count_once():
    _, runs = noisy_maps(5, n_runs=2, n_networks=2, n_private=3)
    matching = match_components(runs, subjects=np.repeat(list("abcde"), 2), mask=MASK)
    assert matching.presence[:, :2].shape == (5, 2)
    assert (matching.retest[:, :2] > 0.6).all()
    # Each of 15 private networks recurs in two runs, which is no evidence of a group component.
    assert (matching.p_values < 0.01).sum() == 2


def test_estimators_a_mask_image_and_a_run_without_components():
    study = Study(MASK, StudyRecipe(60, n_networks=3, amplitude=3, blob_fwhm=3), 5)
    fits = [LatticeICA(4).fit(study.run(subject).data) for subject in range(5)]
    mask = nib.Nifti1Image(MASK.astype(np.uint8), np.eye(4))
    matching = match_components([*fits, fits[0].components_[:0]], mask=mask)
    assert matching.presence.sum(axis=1).tolist() == [3] * 5 + [0]


def test_different_masks():
    study, runs = noisy_maps(6)
    for index, run in enumerate(runs):
        run[:, 100 * index : 100 * index + 250] = np.nan
    assert paired(study.maps, match_components(runs, mask=MASK).maps).min() > 0.85


@pytest.mark.parametrize("shape", [(30, 30, 1), (1, 30, 30), (30, 30), (4, 4, 4), (1, 1, 36)])
@pytest.mark.parametrize("n_maps", [1, 3])
def test_flat_and_tiny_masks_and_empty_runs(shape, n_maps):
    mask, rng = np.ones(shape, bool), np.random.default_rng(0)
    shared = rng.laplace(size=(n_maps, mask.size))
    runs = [shared + 0.1 * rng.standard_normal(shared.shape) for _ in range(8)]
    matching = match_components([*runs, 0 * shared], mask=mask)
    assert matching.presence.sum(axis=1).tolist() == [n_maps] * 8 + [0]
    assert not len(match_components([0 * shared] * 3, mask=mask).maps)


def test_matching_in_time():
    rng = np.random.default_rng(0)

    def slow(count):
        return lfilter([1], [1, -0.7], rng.standard_normal((count, 120)))

    shared = slow(2)
    runs = [np.vstack([slow(5), shared + 0.5 * slow(2)]) for _ in range(6)]
    assert np.sort(match_components(runs, match_on="time").components).tolist() == [[5, 6]] * 6
    assert not len(match_components([run[:5] for run in runs], match_on="time").maps)


def test_smooth_maps_without_a_mask_are_warned_of():
    with pytest.warns(UserWarning, match="Pass a mask"):
        match_components(noisy_maps(3)[1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.rig("time")
def test_halves_of_a_noisy_group_agree_better_than_canicas():
    design = StudyRecipe(
        148, n_networks=14, n_private=5, amplitude=0.9, blob_fwhm=3, jitter=0.8, drift=0
    )
    study, mask = Study(MASK, design, 40), nib.Nifti1Image(MASK.astype(np.uint8), np.eye(4))
    ours, theirs = [], []
    for half in (range(20), range(20, 40)):
        runs = [study.run(subject).data for subject in half]
        maps = [LatticeICA(20).fit(run).components_ for run in runs]
        ours.append(match_components(maps, mask=MASK).maps)
        canica = CanICA(
            mask=mask,
            n_components=20,
            smoothing_fwhm=None,
            threshold=None,
            n_init=1,
            random_state=0,
        )
        theirs.append(canica.fit([unmask(run, mask) for run in runs]).components_)
    ours, theirs = paired(*ours), paired(*theirs)
    assert ours.mean() > max(theirs.mean(), 0.7)
    assert (ours > 0.7).sum() >= max((theirs > 0.7).sum(), 9)


def test_typicality_weighs_by_prevalence():
    similarity, presence = np.array([[0.9, 0.6], [0.6, 0.0]]), np.array([[1, 1], [1, 0]], bool)
    np.testing.assert_allclose(typicality(similarity, presence), [0.8, 0.4])


def test_only_a_subject_far_below_the_rest_is_atypical():
    assert atypical(np.array([0.7, 0.72, 0.68, 0.2, 0.71, 0.6])).nonzero()[0].tolist() == [3]
