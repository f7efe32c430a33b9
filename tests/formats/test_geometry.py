"""Headers that give two voxel sizes."""

import nibabel as nib
import numpy as np
import pytest
from datasets import AFFINE, MASK, only, volumes
from nibabel.affines import from_matvec
from running import found_runs

from fmrilica.formats.io.images import Image, write_like
from fmrilica.interfaces.preparation.mask import FindBrain

BLANK = np.eye(4)


def shifted(size):
    return from_matvec(size * np.eye(3), [-90, -100, -70])


def saved(path, data, sform, pixdim, qform=None, code=1, unit="mm"):
    image = nib.Nifti1Image(data.astype("u1") if data.dtype == bool else data, None)
    image.header.set_qform(qform, int(qform is not None))
    image.header.set_sform(sform, code)
    image.header["pixdim"][1:5] = [*np.broadcast_to(pixdim, 3), 2]
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(path)
    return Image(path)


@pytest.mark.parametrize(
    ("side", "sform", "pixdim", "code", "size", "warned"),
    [
        (64, BLANK, (3, 3, 4), 1, (3, 3, 4), True),
        (64, np.diag([-1, -1, 1, 1]), 3, 2, 3, True),
        (64, shifted(1), 3, 2, 3, True),
        (160, BLANK, 1.2, 2, 1.2, True),
        (160, BLANK, 0.2, 1, 0.2, True),  # a mouse
        (64, shifted(3), 1, 2, 3, True),  # the pixdim was never set
        (160, shifted(0.2), 1, 2, 0.2, True),
        (218, shifted(1), 1.5, 4, 1, True),  # resampled, with the old pixdim
        (218, BLANK, 3, 2, 1, True),
        (64, shifted(30), 3, 1, 3, True),
        (64, shifted(0.003), 3, 1, 3, True),
        (64, shifted(3.3), 3, 1, 3.3, True),
        (64, shifted(3.3), 3, 4, 3.3, False),  # stretched by a registration
        (64, shifted(3), 3.001, 1, 3, False),
        (64, BLANK, 1, 2, 1, False),
    ],
)
def test_the_plausible_voxel_size_is_used(tmp_path, side, sform, pixdim, code, size, warned):
    image = saved(tmp_path / "a.nii", np.ones((side, 4, 4), bool), sform, pixdim, code=code)
    np.testing.assert_allclose(image.grid.voxel_size, size, rtol=1e-6)
    assert bool(image.size_warnings) == warned
    if not warned:
        assert (image.grid.affine == nib.load(image.path).affine).all()


def test_the_thickness_of_a_single_slice_is_no_contradiction(tmp_path):
    assert not saved(tmp_path / "a.nii", MASK[..., 8:9], AFFINE, (4, 4, 1)).size_warnings


@pytest.mark.parametrize(("unit", "mm"), [("mm", 1), ("micron", 0.001)])
def test_the_qform_replaces_a_blank_sform_also_in_a_copy(tmp_path, unit, mm):
    mirrored = AFFINE @ np.diag([-1, 1, 1, 1])
    qform = mirrored / [[mm], [mm], [mm], [1]]
    image = saved(tmp_path / "a.nii", MASK, BLANK, 4 / mm, qform, unit=unit)
    write_like(tmp_path / "b.nii", image, image.volumes(), None)
    copy = Image(tmp_path / "b.nii")
    np.testing.assert_allclose([image.grid.affine, copy.grid.affine], [mirrored] * 2)
    assert (image.orientation_fault, copy.size_warnings) == (None, [])


def test_the_run_is_smoothed_as_an_adult_and_the_user_is_told(bids):
    saved(bids.bold(), volumes(), BLANK, 4)
    (run,) = found_runs(bids.root)
    assert (run.smoothing, run.head_scale, run.sides_known) == (6, 1, False)
    assert (
        "gives 1 x 1 x 1 mm, but its pixdim gives 4 x 4 x 4 mm. The pixdim is used"
        in run.warnings[0]
    )


@pytest.mark.parametrize(
    ("of_run", "of_mask"),
    [
        ((BLANK, 4, AFFINE), (BLANK, 4, AFFINE)),
        ((BLANK, 4, AFFINE), (BLANK, 1)),
        ((BLANK, 4, AFFINE), (AFFINE, 4)),
        ((BLANK, 4), (BLANK, 1)),
        ((BLANK, 4), (AFFINE, 4)),
        ((AFFINE, 4), (BLANK, 4)),
    ],
)
def test_the_mask_of_the_run_is_accepted(tmp_path, of_run, of_mask):
    half = MASK & (np.arange(16) < 9)
    bold = saved(tmp_path / "bold.nii", volumes()[..., :10], *of_run).path
    given = saved(tmp_path / "given.nii", half, *of_mask).path
    found = FindBrain(bold=bold, original=bold, given=given, n_dummy=0).run_in(tmp_path)
    mask = Image(found["mask"])
    assert (mask.volume() == half).all()
    assert mask.grid.matches(Image(bold).grid)


@pytest.mark.rig("time")
def test_a_blank_sform_gives_the_results_of_the_right_header(bids):
    bids.describe(raw=True)
    path, written = bids.bold(space=None), []
    mask = saved(bids.root.parent / "mask.nii", MASK, BLANK, 1).path
    for sform in (BLANK, AFFINE):
        saved(path, volumes(), sform, 4, AFFINE)
        out = bids.run("--smoothing", 6, "--no-registration", "--denoise", "--mask", mask).out
        assert ("gives two voxel sizes" in out) == (sform is BLANK)
        endings = ("lica_components", "denoised_bold")
        written.append([only(bids.out, f"*{end}.nii.gz").read_bytes() for end in endings])
        saved(mask, MASK, AFFINE, 4)
    assert written[0] == written[1]
