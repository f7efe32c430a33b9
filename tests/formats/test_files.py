import nibabel as nib
import numpy as np
import pytest
from datasets import AFFINE, save

from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.formats.io import compact, files
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.maps import write_maps

DATA = np.random.default_rng(0).uniform(-50, 900, (5, 6, 7, 4))


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "u1", "<f8"])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_volumes_equal_nibabels(tmp_path, kind, dtype, name):
    header = kind.header_class(endianness=">" if ">" in dtype else "<")
    header.set_data_dtype(dtype)
    kind(DATA, AFFINE, header).to_filename(tmp_path / name)
    ours = np.stack(list(Image(tmp_path / name).volumes(1)), axis=3)
    np.testing.assert_allclose(ours, nib.load(tmp_path / name).get_fdata()[..., 1:], atol=1e-3)


def test_written_maps_open_in_nibabel(tmp_path):
    mask = DATA[..., 0] > 300
    write_maps(
        tmp_path / "a.nii.gz", VolumeDomain(Grid(mask.shape, AFFINE, 1, 4), mask), DATA[mask].T, ()
    )
    image = nib.load(tmp_path / "a.nii.gz")
    np.testing.assert_allclose(image.get_fdata(), DATA * mask[..., None], rtol=1e-6)
    assert (image.header["qform_code"], image.header["sform_code"]) == (1, 4)


def test_maps_that_16_bits_cannot_span_stay_floats(tmp_path):
    mask, maps = DATA[..., 0] > 0, DATA[DATA[..., 0] > 0].T.astype(np.float32)
    maps[0, 0] = 1e7
    compact.write_compact(
        tmp_path / "a.nii.gz", VolumeDomain.from_mask(mask, AFFINE), maps, (), "compact"
    )
    assert (maps == nib.load(tmp_path / "a.nii.gz").get_fdata()[mask].T).all()


def test_a_changed_byte_is_noticed(tmp_path):
    path = save(tmp_path / "a.nii.gz", DATA)
    content = bytearray(path.read_bytes())
    content[-200] ^= 1
    path.write_bytes(content)
    with pytest.raises(BadData, match="damaged"):
        list(Image(path).volumes())


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path):
    files.write_text(tmp_path / "a", "old")
    with pytest.raises(KeyError), files.replacing(tmp_path / "a") as partial:
        partial.write_text("half")
        raise KeyError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
