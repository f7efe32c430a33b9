import numpy as np
import pytest
from populations import anatomy, draw_study, nulls

from fmrilica.algorithms.arrays import correlate
from fmrilica.algorithms.domains.nulls.surrogates import tissue_profile, tissue_shifts
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.group.downsampling import Downsampler

MASK, AFFINE, POSITIONS, GREY = anatomy(8)


@pytest.fixture(scope="module")
def runs():
    return draw_study(nulls(n_blobs=4, noise=0.02)["grey matter"], 40, 0)[0]


def blobs(*centres):
    return sum(np.exp(-np.square(POSITIONS - own).sum(axis=1) / 130) for own in centres) * GREY


def draw_surrogates(template, runs, axes=(0, 1, 2)):
    """Of each kind, for data that is stored with its axes in this order."""
    index = np.zeros(MASK.shape, int)
    index[MASK] = np.arange(MASK.sum())
    stored = index.transpose(axes)[MASK.transpose(axes)]
    downsampler = Downsampler(VolumeDomain.from_mask(MASK.transpose(axes), AFFINE[:, [*axes, 3]]))
    kinds = downsampler.surrogates([downsampler(run[:, stored]) for run in runs], 0)
    own, rng = downsampler(template[None, stored])[0], np.random.default_rng(0)
    return [draw(own, 60, rng)[:, np.argsort(stored)] for draw in kinds]


def test_the_tissue_profile_is_the_grey_matter(runs):
    assert np.corrcoef(tissue_profile(runs), GREY)[0, 1] > 0.6


def test_copies_leave_the_place_and_keep_to_the_tissue(runs):
    template = blobs((44, -20, 40))
    for copies in draw_surrogates(template, runs):
        assert len(copies) > 20
        assert np.abs(correlate(copies, template[None])).max() < 0.3
        assert np.mean(copies**2 @ GREY) > GREY.mean() + 0.1


def test_only_shifts_that_keep_the_energy_are_used():
    """The profile leaves one slab of tissue in each hemisphere, at different heights."""
    x, _, z = np.indices((20, 30, 12))
    slabs = np.where(x < 10, (z < 4) & (x < 6), (z > 7) & (x < 15)).ravel()
    template = np.zeros(x.shape, np.float32)
    template[3:5, 10:12, 1:3] = 1
    kinds = tissue_shifts(np.ones(x.shape, bool), 0, np.where(slabs, 1, 0.3).astype(np.float32), 0)
    for draw in kinds:
        copies = draw(template.ravel(), 100, np.random.default_rng(0))
        assert (copies**2 @ slabs).min() > 0.85


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)])
def test_one_kind_keeps_pairs_paired_and_one_keeps_the_midline(runs, axes):
    def mean_x(copies, function):
        active = np.maximum(copies - 0.03, 0)
        return active @ function(POSITIONS[:, 0]) / active.sum(axis=1)

    together, mirrored, _ = draw_surrogates(blobs((40, 10, 30), (-40, 10, 30)), runs, axes)
    centres = [np.abs(mean_x(copies, np.positive)).mean() for copies in (mirrored, together)]
    assert centres[0] < 5 < centres[1]  # mm from the midline
    together, _, in_plane = draw_surrogates(blobs((0, 30, 30)), runs, axes)
    assert mean_x(in_plane, np.abs).max() < 10 < np.median(mean_x(together, np.abs))
