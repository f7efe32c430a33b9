"""The public interfaces, as a user's own workflow would use them."""

import nibabel as nib
import numpy as np
import pytest
from datasets import AFFINE, MASK, paired, planted, save, tsv, volumes
from nipype import MapNode, Node, Workflow
from traits.api import TraitError

import fmrilica
from fmrilica.formats.io.errors import UserError
from fmrilica.interfaces import BootstrapICA, LatticeICA, MatchComponents


@pytest.fixture
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "mask.nii.gz", MASK)
    return [save(tmp_path / f"run {index}.nii.gz", volumes(index)) for index in range(4)]


def maps_in(path):
    return nib.load(path).get_fdata()[MASK].T


@pytest.mark.rig("time")
def test_a_users_workflow_runs_with_multiproc(runs, tmp_path):
    workflow = Workflow("mine", base_dir=tmp_path / "work")
    for name, ica in (("lattice", LatticeICA()), ("bootstrap", BootstrapICA(n_runs=10))):
        ica.inputs.trait_set(mask_file=tmp_path / "mask.nii.gz", n_components=3)
        decompose = MapNode(ica, ["in_file"], name)
        decompose.inputs.in_file = runs
        match = Node(MatchComponents(subjects=list("abcd")), f"match_{name}")
        links = [("components", "in_files"), ("metrics", "metrics_files")]
        workflow.connect([(decompose, match, links)])
    workflow.config["execution"] = {"poll_sleep_duration": 0.05}
    done = {node.name: node for node in workflow.run("MultiProc", {"n_procs": 2})}
    for name, prefix in (("lattice", "lica"), ("bootstrap", "bootica")):
        outputs = done[f"match_{name}"].result.outputs
        assert paired(planted().maps, maps_in(outputs.components)).min() > 0.9
        presence = tsv(outputs.presence).set_index("participant_id")
        assert presence.loc[list("abcd")].to_numpy().tolist() == [[1, 1, 1]] * 4
        assert tsv(outputs.matches)["component"].str.startswith(prefix).all()
    assert not [*tmp_path.rglob("*.pickle"), *tmp_path.rglob("*.npy")]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LatticeICA", {"alpha": 4.0, "mode": "robust"}),
        ("BootstrapICA", {"n_runs": 7, "n_pcs": 5, "random_state": 3, "algorithm": "lica"}),
    ],
)
def test_an_interface_agrees_with_the_estimator_of_its_name(runs, name, settings):
    interface = getattr(fmrilica.interfaces, name)(
        in_file=runs[0], n_components=3, map_scaling="whole", **settings
    )
    outputs = interface.run().outputs
    mask = {"mask": MASK} if name == "BootstrapICA" else {}
    fit = getattr(fmrilica, name)(3, **settings, **mask).fit(volumes()[MASK].T)
    np.testing.assert_allclose(maps_in(outputs.components), fit.components_, atol=0.02)
    np.testing.assert_allclose(tsv(outputs.mixing), fit.mixing_, atol=0.02)


def test_an_interface_writes_the_apps_bytes(runs, bids):
    bids.bold()
    bids.run("--smoothing", 5)
    ica = LatticeICA(in_file=runs[0], n_components=3, smoothing=5, high_pass=128)
    assert tsv(ica.run().outputs.mixing).equals(bids.table("mixing"))


def test_maps_on_other_grids_and_with_nan_are_matched(runs, tmp_path):
    paths = []
    for index in range(4):
        volume = np.full((*MASK.shape, 3), np.nan)
        volume[MASK] = planted().maps.T + np.random.default_rng(index).normal(
            0, 0.03, (MASK.sum(), 3)
        )
        paths.append(tmp_path / f"maps{index}.nii")
        nib.Nifti1Image(volume, AFFINE).slicer[:: -1 if index else 1].to_filename(paths[-1])
    outputs = MatchComponents(in_files=paths).run().outputs
    assert paired(planted().maps, maps_in(outputs.components)).min() > 0.95


@pytest.mark.parametrize("interface", [LatticeICA, BootstrapICA, MatchComponents])
def test_every_input_and_output_is_described(interface):
    for spec in (interface.input_spec(), interface.output_spec()):
        assert [name for name, trait in spec.items() if not trait.desc] == []


def test_bad_input_is_refused_with_its_cause(runs, tmp_path):
    with pytest.raises(TraitError, match="above 0 and at most 1"):
        BootstrapICA(fraction=2)
    with pytest.raises(UserError, match=r"run 0\.nii\.gz.*at most 59"):
        LatticeICA(in_file=runs[0], n_components=80).run()
    with pytest.raises(UserError, match=r"ms\.nii.*Set repetition_time"):
        LatticeICA(in_file=save(tmp_path / "ms.nii", volumes(), tr=2000), high_pass=100).run()
    with pytest.raises(UserError, match="one entry per run"):
        MatchComponents(in_files=runs, subjects=["a"]).run()
    table = tmp_path / "metrics.tsv"
    table.write_text("component\treliable\n" + "a\tmaybe\n" * 60)
    with pytest.raises(UserError, match=r"metrics\.tsv.*true or false"):
        MatchComponents(in_files=runs[:2], metrics_files=[table] * 2).run()
    far = save(tmp_path / "far.nii", volumes(), AFFINE + np.pad([[500]], ((0, 3), (3, 0))))
    with pytest.raises(UserError, match=r"far\.nii has no values in the mask"):
        MatchComponents(in_files=[runs[0], far]).run()
