"""``fmrilica-demo --surface`` finds what it planted."""

import nibabel as nib
import numpy as np
import pytest
from datasets import only, tsv
from running import without_forking

from fmrilica import cli
from fmrilica.algorithms.simulation.network_coordinates import EXTRA_REGION, NETWORKS
from fmrilica.demo import command
from fmrilica.formats.external.meshes import standard_mesh


@pytest.mark.rig("time")
def test_the_surface_demo_finds_its_networks_its_artefact_and_its_difference(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "N_SURFACE_SUBJECTS", 4)
    quick, main = ["--methods", "bootica", "--bootstrap-runs", "20", "--nprocs", "1"], cli.main
    monkeypatch.setattr(cli, "main", lambda arguments: main([*arguments, *quick]))
    with without_forking():
        assert command.main([str(tmp_path), "--surface"]) == 0
    results = tmp_path / "results"
    for subject in range(1, 5):
        metrics = tsv(only(results / f"sub-0{subject}/func", "*bootica_metrics.tsv"))
        assert metrics.loc[metrics["motion_r"].idxmax(), "label"] == "noise"
    group = tsv(only(results / "group", "*bootica_metrics.tsv")).query("label == 'signal'")
    assert sorted(group["network"]) == sorted(NETWORKS)
    assert group.loc[group["task_r"].idxmax(), "network"] == "visual"

    # Four subjects allow no small p value, so the planted effects need only be the largest.
    names = dict(zip(group["group_component"], group["network"], strict=True))
    tests = tsv(only(results / "group", "*bootica_tests.tsv"))
    link = tests.query("measure == 'connectivity'").nlargest(1, "effect").iloc[0]
    linked = {names[link["group_component"]], names[link["other_component"]]}
    assert linked == {"default mode", "frontoparietal"}
    row = next(int(key[-2:]) for key, name in names.items() if name == "default mode")
    paths = sorted(results.glob("sub-*/func/*hemi-L*booticaDual_components.func.gii"))
    own = np.array([nib.load(path).darrays[row].data for path in paths])
    peak = (own[1::2] - own[::2]).mean(axis=0).argmax()
    place = standard_mesh("fsaverage5", "L", 10242).coordinates[peak]
    assert np.linalg.norm(place - EXTRA_REGION) < 15


@pytest.mark.parametrize(("ending", "flags"), [(".nii.gz", ["--surface"]), (".func.gii", [])])
def test_one_folder_does_not_get_both_kinds_of_study(tmp_path, capsys, ending, flags):
    (func := tmp_path / "study/sub-01/func").mkdir(parents=True)
    (func / f"sub-01_task-blocks_bold{ending}").touch()
    (tmp_path / "study/dataset_description.json").write_text(
        '{"Name": "a", "BIDSVersion": "1.9.0", "GeneratedBy": [{"Name": "fmrilica simulator"}]}'
    )
    assert command.main([str(tmp_path), "--study-only", *flags]) == 2
    assert "holds the demo's study of" in capsys.readouterr().err
