"""Our maps, after a user has saved them again with nibabel or nilearn."""

import nibabel as nib
import numpy as np
import pytest
from datasets import AFFINE, MASK

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.formats.io.compact import write_compact


def saved_again(image, folder):
    image.to_filename(folder / "again.nii")
    return nib.load(folder / "again.nii").get_fdata()


def test_rounded_maps_keep_their_values_and_zeros(tmp_path):
    maps = np.random.default_rng(0).normal(size=(2, MASK.sum())).astype("f4")
    write_compact(tmp_path / "z.nii.gz", VolumeDomain.from_mask(MASK, AFFINE), maps, (), "compact")
    image = nib.load(tmp_path / "z.nii.gz")
    values = image.get_fdata()
    assert (values * 128 % 1 == 0).all()
    np.testing.assert_allclose(values[MASK].T, maps, atol=1 / 128)
    for made in (values, np.where(np.abs(values) > 2, values, 0)[..., 0]):
        assert (saved_again(nib.Nifti1Image(made, AFFINE, image.header), tmp_path) == made).all()


def test_int16_stores_the_same_values_as_integers(tmp_path):
    maps = np.random.default_rng(0).normal(size=(2, MASK.sum())).astype("f4")
    for name in ("compact", "int16"):
        write_compact(
            tmp_path / f"{name}.nii", VolumeDomain.from_mask(MASK, AFFINE), maps, (), name
        )
    floats, integers = (nib.load(tmp_path / f"{name}.nii") for name in ("compact", "int16"))
    assert integers.get_data_dtype() == np.int16
    np.testing.assert_array_equal(integers.get_fdata(), floats.get_fdata())


@pytest.mark.rig("time")
def test_every_map_of_a_run_survives_nilearn(bids, tmp_path):
    from nilearn.image import index_img

    bids.bold(), bids.events()
    bids.run("--methods", "lica", "bootica", "--bootstrap-runs", 5)
    images = [nib.load(path) for path in bids.out.rglob("*.nii.gz")]
    maps = [image for image in images if image.ndim == 4]
    assert len(maps) == 7
    for image in maps:
        assert (saved_again(index_img(image, 0), tmp_path) == image.get_fdata()[..., 0]).all()
