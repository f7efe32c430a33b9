"""The public interfaces on CIFTI and GIFTI files, which nibabel writes and reads here."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from datasets import MASK, paired, save, tsv
from nibabel.cifti2 import BrainModelAxis, SeriesAxis
from nibabel.gifti import GiftiDataArray, GiftiImage
from nipype import MapNode, Node, Workflow
from small_surfaces import N_VERTICES, hemisphere, networks, series

from fmrilica.formats.io.errors import UserError
from fmrilica.interfaces import BootstrapICA, LatticeICA, MatchComponents

KEPT = np.arange(N_VERTICES) % 20 != 19  # the vertices of the CIFTI files
TRUTH = np.hstack([networks("L"), networks("R")])


@pytest.fixture
def meshes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "meshes").mkdir()
    for side in "LR":
        points, faces, _ = hemisphere(side)
        arrays = [GiftiDataArray(points, "pointset"), GiftiDataArray(faces, "triangle", "int32")]
        name = f"tpl-fsaverage_hemi-{side}_den-642_midthickness.surf.gii"
        GiftiImage(darrays=arrays).to_filename(folder / name)
    return folder


def gifti(name, values, space="fsaverage3"):
    paths = [Path(f"{name}_hemi-{side}_space-{space}_bold.func.gii").resolve() for side in values]
    for path, rows in zip(paths, values.values(), strict=True):
        GiftiImage(darrays=[GiftiDataArray(np.float32(row)) for row in rows]).to_filename(path)
    return paths


def cifti(name, values):
    left, right = (BrainModelAxis.from_mask(KEPT, f"cortex_{side}") for side in ("left", "right"))
    data = np.hstack([values[side][:, KEPT] for side in "LR"])
    path = Path(f"{name}_space-fsaverage3_bold.dtseries.nii").resolve()
    nib.Cifti2Image(data, (SeriesAxis(0, 2, len(data)), left + right)).to_filename(path)
    return path


def maps_in(paths):
    return np.hstack([[array.data for array in nib.load(path).darrays] for path in paths])


def run_workflow(ica, paths, meshes):
    ica.inputs.trait_set(n_components=3, meshes_dir=meshes)
    decompose = MapNode(ica, ["in_file"], "ica")
    decompose.inputs.in_file = paths
    match = Node(MatchComponents(meshes_dir=meshes), "match")
    workflow = Workflow("mine", base_dir="work")
    workflow.connect(
        [(decompose, match, [("components", "in_files"), ("metrics", "metrics_files")])]
    )
    return next(node for node in workflow.run() if node.name == "match").result.outputs


@pytest.mark.rig("time")
def test_a_workflow_keeps_both_hemispheres_of_gifti_files(meshes):
    paths = [gifti(f"sub-{index}", series(index))[index % 2] for index in range(4)]
    outputs = run_workflow(LatticeICA(), paths, meshes)
    for side, path in zip("LR", outputs.components, strict=True):
        parts = {f"hemi-{side}", "space-fsaverage3", "desc-group", "components.func.gii"}
        assert set(Path(path).name.split("_")) == parts
    assert paired(TRUTH, maps_in(outputs.components)).min() > 0.9
    assert nib.load(outputs.t_maps[1]).darrays[2].meta["Name"] == "group_02"
    assert tsv(outputs.metrics)["n_subjects"].tolist() == [4, 4, 4]


@pytest.mark.rig("time")
def test_a_workflow_keeps_the_brain_models_of_cifti_files(meshes):
    paths = [cifti(f"sub-{index}", series(index)) for index in range(4)]
    outputs = run_workflow(BootstrapICA(n_runs=6, high_pass=100), paths, meshes)
    assert outputs.components.endswith(".dscalar.nii")
    image = nib.load(outputs.components)
    assert image.header.get_axis(1) == nib.load(paths[0]).header.get_axis(1)
    assert list(image.header.get_axis(0).name) == ["group_00", "group_01", "group_02"]
    assert paired(TRUTH[:, np.tile(KEPT, 2)], image.get_fdata()).min() > 0.9


def test_one_hemisphere_is_decomposed_within_its_mask(meshes):
    (run,), (mask,) = gifti("sub-1", series(0, "R")), gifti("mask", {"R": [KEPT]})
    ica = LatticeICA(in_file=run, mask_file=mask, meshes_dir=meshes, n_components=3)
    path = Path(ica.run().outputs.components)
    assert path.name == "sub-1_hemi-R_space-fsaverage3_desc-lica_components.func.gii"
    assert [a.meta["Name"] for a in nib.load(path).darrays] == ["lica_00", "lica_01", "lica_02"]
    assert np.array_equal(maps_in([path]).any(axis=0), KEPT)
    assert paired(networks("R") * KEPT, maps_in([path])).min() > 0.9


@pytest.mark.rig("time")
def test_both_files_of_a_pair_are_one_run(meshes):
    rng, paths = np.random.default_rng(0), []
    for index in range(4):
        paths += gifti(f"sub-{index}", {side: rng.normal(networks(side), 0.05) for side in "LR"})
    mask = gifti("mask", {"L": [KEPT], "R": [KEPT]})
    outputs = MatchComponents(in_files=paths, mask_file=mask, meshes_dir=meshes).run().outputs
    assert len(tsv(outputs.presence)) == 4
    assert np.array_equal(maps_in(outputs.components).any(axis=0), np.tile(KEPT, 2))


def test_a_change_in_the_other_hemisphere_or_in_a_mesh_changes_the_hash(meshes):
    left, right = gifti("sub-1", {side: networks(side) for side in "LR"})
    inputs = LatticeICA(in_file=left, meshes_dir=meshes).inputs
    hashes = [inputs.get_hashval()[1], inputs.get_hashval()[1]]
    for path in (right, next(meshes.iterdir())):
        path.write_text(path.read_text() + "\n")
        hashes.append(inputs.get_hashval()[1])
    assert hashes[0] == hashes[1]
    assert len(set(hashes)) == 3


def test_bad_surfaces_are_refused_with_their_cause(meshes, tmp_path):
    (run,), volume = gifti("sub-1", series(0, "L")), save(tmp_path / "mask.nii", MASK)
    with pytest.raises(UserError, match=r"sub-1.*642 vertices.*as meshes_dir"):
        LatticeICA(in_file=run).run()
    with pytest.raises(UserError, match=r"mask\.nii cannot be used together"):
        LatticeICA(in_file=run, mask_file=volume).run()
    with pytest.raises(UserError, match="one is a volume"):
        MatchComponents(in_files=[volume, run]).run()
    (other,) = gifti("sub-2", {"L": networks("L")}, space="fsLR")
    with pytest.raises(UserError, match="different spaces"):
        MatchComponents(in_files=[run, other], meshes_dir=meshes).run()
    with pytest.raises(UserError, match="not the two hemispheres"):
        MatchComponents(in_files=[[run, other], run]).run()
    (smaller,) = gifti("sub-3", {"L": networks("L")[:, :162]})
    with pytest.raises(UserError, match=r"sub-3.*different mesh"):
        MatchComponents(in_files=[run, smaller], meshes_dir=meshes).run()
