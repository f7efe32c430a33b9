"""Planted maps and time courses of each kind, on the template's anatomy."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn import datasets
from scipy import ndimage

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.labelling import features, regions, rules
from fmrilica.formats.external import template

T1W, GRID = template.load(4)
MASK = ndimage.binary_fill_holes(T1W > 0)
X, Y, Z = (np.argwhere(MASK) @ GRID.affine[:3, :3].T + GRID.affine[:3, 3]).T
LEVEL = np.argwhere(MASK)[:, 2]
DEPTH = ndimage.distance_transform_edt(MASK, 4)[MASK]
WHITE = np.random.default_rng(0).standard_normal(200)
SLOW = ndimage.gaussian_filter1d(WHITE, 1.5)
PULSE = np.sin(2 * np.pi * 1.19 * 2 * np.arange(200))


def blob(x, y, z, sigma=8):
    """And its mirror image."""
    return np.exp(-((np.abs(X) - x) ** 2 + (Y - y) ** 2 + (Z - z) ** 2) / (2 * sigma**2))


@cache
def spatial_features(with_template=True, scale=1):
    domain = VolumeDomain.from_mask(MASK, np.diag([scale] * 3 + [1]) @ GRID.affine)
    found = regions.regions_from_run(domain, None)
    if with_template:
        found |= regions.regions_from_template(template.tissues(), domain)
    return features.SpatialFeatures(domain, np.full(3, 1.6), found)


def verdict(pattern, course, tr=2.0, **anatomy):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal(MASK.shape), 0.7)[MASK]
    found = spatial_features(**anatomy)(12 * pattern + noise / noise.std())
    return rules.judge(found | features.temporal_features(course, tr))


ARTEFACTS = {
    "motion": ((DEPTH <= 4) * np.clip(Y / 60, -1, 1), SLOW, "rim"),
    "csf": (blob(10, -5, 20, 5) + blob(20, -32, 20, 5), SLOW, "ventricles"),
    "arteries": (blob(0, -15, -25), SLOW, "brainstem"),
    "veins": ((DEPTH <= 4) * (np.abs(X) < 6) * (Z > 30), WHITE, "rim"),
    "white matter": (blob(27, -15, 32, 7), SLOW, "white matter"),
    "slice": (LEVEL == 28, SLOW, "slice to slice"),
    "stripes": (LEVEL % 8 == 3, SLOW, "slice to slice"),
    "spike": (blob(45, -25, 10), np.arange(200) == 70, "spikes"),
    "ghost": (np.sin(Y / 3) * blob(40, -60, 10, 20), PULSE, "both positive and negative"),
    "unstructured": (0 * X, WHITE, "fluctuates rapidly"),
}


@pytest.mark.parametrize("kind", ARTEFACTS)
def test_each_kind_of_artefact(kind):
    pattern, course, words = ARTEFACTS[kind]
    found = verdict(1.0 * pattern, 1.0 * course)
    assert (found.kind, words in found.reason) == (kind, True), found


NETWORKS = {
    "auditory": (blob(55, -20, 8), SLOW),
    "at the occipital pole": (blob(18, -98, 0), SLOW),
    "amygdala": (blob(24, -4, -18, 6), SLOW),
    "thalamus": (blob(11, -18, 6, 6), SLOW),
    "striatum": (blob(22, 8, 0, 7), SLOW),
    "cerebellum": (blob(28, -62, -32), SLOW),
    "posterior cingulate": (blob(0, -52, 26), SLOW),
    "a task that deactivates": (blob(42, -48, 46) - blob(0, 52, 6, 10), SLOW),
    "a task every 6 s": (blob(40, -22, 56), np.sin(2 * np.pi * np.arange(200) / 3)),
}


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("with_template", [True, False])
def test_networks_in_awkward_places_are_kept(name, with_template):
    found = verdict(*NETWORKS[name], with_template=with_template)
    assert found.kind is None, found


def test_a_small_head_is_judged_as_a_large_one():
    for pattern, course, _ in ARTEFACTS.values():
        scores = [
            verdict(1.0 * pattern, 1.0 * course, with_template=False, scale=s) for s in (1, 0.1)
        ]
        assert scores[0].score == pytest.approx(scores[1].score, abs=1e-3)


def test_a_slow_scan_has_no_fast_band():
    assert ["fast" in features.temporal_features(WHITE, tr) for tr in (0.7, 3, 7, None)] == [
        1,
        1,
        0,
        0,
    ]


def test_motion_counts_only_if_the_head_moved():
    drift, course = np.full((200, 1), 200**-0.5), SLOW[:, None] / SLOW.std()
    moved, still = (np.pad(mm * course, ((0, 0), (0, 5))) for mm in (0.1, 0.01))
    assert features.confound_features(course, drift, moved, {})[0]["motion"] == pytest.approx(1)
    assert features.confound_features(course, drift, still, {}) == [{}]


def test_what_a_tissue_shares_with_the_whole_brain_is_no_sign():
    means = {"global_signal": SLOW, "csf": SLOW + 0.1 * PULSE}
    mixing = np.column_stack([SLOW + 0.1 * WHITE[::-1], PULSE])
    network, pulse = features.confound_features(mixing, np.full((200, 1), 200**-0.5), None, means)
    assert (network, pulse["csf"] > 0.95) == ({}, True)


@given(st.dictionaries(st.sampled_from([*rules.RULES]), st.floats(0, 2)))
def test_noise_always_has_a_reason_that_states_a_number(found):
    shape = {"on_rim": 0.5, "sinuses": 0.0, "planes": 1, "peak": 9.0}
    judged = rules.judge(found | shape)
    assert (judged.kind is not None) == (judged.score >= 1)
    assert judged.kind is None or any(letter.isdigit() for letter in judged.reason)


def test_the_template_is_nilearns_and_fits_only_a_brain_in_its_place():
    assert template.bundled(datasets.GM_MNI152_FILE_PATH.name) == datasets.GM_MNI152_FILE_PATH
    moved = GRID.affine.copy()
    moved[1, 3] += 50
    assert template.tissues().fits(VolumeDomain(GRID, MASK))
    assert not template.tissues().fits(VolumeDomain.from_mask(MASK, moved))
