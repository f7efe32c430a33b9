"""CIFTI and GIFTI files, their names, their meshes, and the maps and labels that they hold."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import surface_data as data
from nibabel.cifti2 import LabelAxis, SeriesAxis
from nibabel.gifti import GiftiDataArray, GiftiLabel, GiftiLabelTable

from fmrilica.algorithms.domains.grayordinates import LEFT, RIGHT, Grayordinates
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.formats.bids import entities
from fmrilica.formats.external.meshes import find_meshes, read_meshes
from fmrilica.formats.external.placement import placement
from fmrilica.formats.external.surface_map_files import open_map_file
from fmrilica.formats.io import image_names
from fmrilica.formats.io.errors import BadData, MissingInput
from fmrilica.formats.io.maps import open_image, write_maps

MODELS = data.axis()
VALUES = np.random.default_rng(0).standard_normal((5, len(MODELS))).astype("f4")
PAIR = Grayordinates.whole({LEFT: data.N, RIGHT: data.N})


@pytest.fixture(autouse=True)
def no_templateflow(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    entities.listing.cache_clear()


def everywhere(grid):
    return SurfaceDomain(grid, np.ones(grid.shape, bool), {})


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_cifti_is_read_and_written_as_nibabel_does(tmp_path, dtype):
    path = tmp_path / "a.dtseries.nii"
    nib.Cifti2Image(VALUES, (SeriesAxis(0, 0.72, 5), MODELS), dtype=dtype).to_filename(path)
    image = open_image(path)
    assert image.header_tr == pytest.approx(0.72)
    np.testing.assert_allclose(list(image.volumes(2)), data.read(path)[2:], atol=1e-6)
    names = ["<a> & b", "é"]
    written = nib.load(write_maps(tmp_path / "b.nii.gz", everywhere(image.grid), VALUES[:2], names))
    assert written.header.get_axis(1) == MODELS
    assert list(written.header.get_axis(0).name) == names
    np.testing.assert_array_equal(written.get_fdata(), VALUES[:2])


@pytest.mark.parametrize("kept", [100, 700, -40])
def test_a_truncated_cifti_file_is_refused(tmp_path, kept):
    path = data.save_cifti(tmp_path / "a.dtseries.nii", VALUES, MODELS)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(BadData, match=r"a\.dtseries\.nii is truncated or damaged"):
        list(open_image(path).volumes())


def test_a_gifti_pair_must_be_one_run(tmp_path):
    left = data.add_run(tmp_path, VALUES, MODELS, gifti=True)
    _, right = image_names.files_of(left)
    assert open_image(right).grid.matches(PAIR)
    data.save_gifti(right, [GiftiDataArray(VALUES[0, : data.N])] * 4, "R")
    with pytest.raises(BadData, match="5 volumes, but the other hemisphere has 4"):
        open_image(left)
    right.write_bytes(left.read_bytes())
    with pytest.raises(BadData, match="named as the R hemisphere, but its metadata say CortexLeft"):
        _ = open_image(left).grid


def test_every_form_of_a_name_leads_back_to_it():
    path = Path("sub-01_task-a_space-fsLR_den-32k_desc-lica_components.nii.gz")
    assert [form.name.partition("task-a_")[2] for form in image_names.forms(path)[1:3]] == [
        "space-fsLR_den-32k_desc-lica_components.dscalar.nii",
        "hemi-L_space-fsLR_den-32k_desc-lica_components.func.gii",
    ]
    assert {image_names.plain(form) for form in image_names.forms(path)} == {path}


def test_meshes_come_from_the_flag_then_the_dataset_then_templateflow(tmp_path):
    bold = tmp_path / "sub-01" / "func" / f"sub-01_task-a_hemi-L_{data.SPACE}_bold.func.gii"

    def origin(given=None):
        entities.listing.cache_clear()
        return {found.origin for found in find_meshes(bold, PAIR, given, tmp_path)}

    with pytest.raises(MissingInput, match=r"tpl-tiny_hemi-L_den-642_midthickness.* as --meshes"):
        origin()
    data.write_meshes(tmp_path / "templateflow" / "tpl-tiny")
    assert origin() == {"TemplateFlow"}
    data.write_meshes(tmp_path / "sub-01" / "anat", f"sub-01_{data.SPACE}")
    assert origin() == {"the dataset"}
    assert origin(data.write_meshes(tmp_path / "mine")) == {"--meshes"}
    with pytest.raises(MissingInput, match="other has no such mesh"):
        origin(data.write_meshes(tmp_path / "other", "tpl-fsLR_den-642"))


@pytest.mark.parametrize(
    ("space", "n_vertices", "n_cortex"),
    [
        ("fsLR_den-91k", 32492, 29696),
        ("fsaverage5", 10242, 9710),
        ("fsaverage_den-10k", 10242, 9710),
    ],
)
def test_two_spaces_need_no_set_up(tmp_path, space, n_vertices, n_cortex):
    """Neither the subject's native mesh nor TemplateFlow's unfetched, empty files are taken."""
    data.write_meshes(tmp_path / "sub-01" / "anat", "sub-01")
    (folder := tmp_path / "templateflow" / "tpl-fsLR").mkdir(parents=True)
    (folder / "tpl-fsLR_den-32k_hemi-L_midthickness.surf.gii").touch()
    bold = Path(f"sub-01_task-a_hemi-L_space-{space}_bold.func.gii")
    found = find_meshes(bold, Grayordinates.whole({LEFT: n_vertices}), None, tmp_path)
    assert SurfaceDomain.from_meshes(read_meshes(found)).n_points == n_cortex


def test_a_mesh_of_another_size_is_refused(tmp_path):
    data.write_meshes(tmp_path, "tpl-fsaverage_den-10k")
    bold = Path("sub-01_task-a_hemi-L_space-fsaverage5_bold.func.gii")
    with pytest.raises(BadData, match="has 642 vertices, but the run's L hemisphere has 10242"):
        read_meshes(find_meshes(bold, Grayordinates.whole({LEFT: 10242}), tmp_path))


def test_a_dlabel_file_names_its_own_parcels(tmp_path):
    labels = np.digitize(data.positions(MODELS)[:, 1], [-60, -20, 20])
    names = ["???", "back", "Medial_Wall", "front"]
    table = {key: (name, (1, 1, 1, 1)) for key, name in enumerate(names)}
    path = data.save_cifti(tmp_path / "a.dlabel.nii", [labels], MODELS, LabelAxis(["x"], [table]))
    file = open_map_file(path)
    assert file.names() == ["back", "front"]
    expected = np.hstack([half for _, half in data.by_hemisphere(labels[None], MODELS)])
    np.testing.assert_array_equal(file.on(everywhere(PAIR)), expected == [[1], [3]])


@pytest.mark.parametrize(("right", "expected"), [("a", ["a"]), ("b", ["a", "b"])])
def test_one_number_in_two_hemispheres_is_one_label_only_under_one_name(tmp_path, right, expected):
    for side, name in (("L", "a"), ("R", right)):
        table, label = GiftiLabelTable(), GiftiLabel(1)
        label.label = name
        table.labels.append(label)
        values = GiftiDataArray((np.arange(data.N) < 50).astype("i4"), "NIFTI_INTENT_LABEL")
        path = tmp_path / f"{side.lower()}h.atlas.label.gii"
        data.save_gifti(path, [values], side, labeltable=table)
    file = open_map_file(path)
    assert file.names() == expected
    assert file.on(everywhere(PAIR)).sum(axis=1).tolist() == [100 / len(expected)] * len(expected)


def test_maps_on_another_mesh_or_in_a_volume_are_refused(tmp_path):
    place = placement(everywhere(Grayordinates.whole({LEFT: 10242})), "fsaverage5")
    coarse = data.save_cifti(tmp_path / "a.dscalar.nii", VALUES[:2], MODELS, ["a", "b"])
    with pytest.raises(BadData, match=r"10242 vertices per hemisphere, and another has 642"):
        place.in_space_of(open_map_file(coarse))
    nib.Nifti1Image(np.ones((4, 4, 4, 2)), np.eye(4)).to_filename(tmp_path / "a.nii")
    with pytest.raises(BadData, match="it is a volume, but the run is on the surface"):
        place.in_space_of(open_map_file(tmp_path / "a.nii"))


def test_swapped_meshes_are_refused(tmp_path):
    for side, other in ("LR", "RL"):
        shapes, faces, _ = data.mesh(other)
        points = GiftiDataArray(shapes["midthickness"], "NIFTI_INTENT_POINTSET")
        arrays = [points, GiftiDataArray(faces.astype("i4"), "NIFTI_INTENT_TRIANGLE")]
        data.save_gifti(
            tmp_path / f"tpl-tiny_den-642_hemi-{side}_midthickness.surf.gii", arrays, side
        )
    with pytest.raises(BadData, match="names are swapped"):
        read_meshes(find_meshes(Path(f"{data.SPACE}_bold.dtseries.nii"), PAIR, tmp_path))
