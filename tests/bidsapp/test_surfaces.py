"""Both levels on CIFTI and GIFTI data, through the command line."""

import json
import os
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import surface_data as data
from datasets import COMMAND
from nibabel.cifti2 import LabelAxis
from running import found_runs, run_command

from fmrilica.algorithms.arrays import correlate
from fmrilica.algorithms.methods import METHODS

MODELS, CORTEX = data.axis(), data.axis(subcortex=False)
QUICK = ("--nprocs", 1, "--n-components", 4, "--bootstrap-runs", 12)


def one(root, ending):
    (path,) = root.rglob(f"[!.]*{ending}")
    return path


def analyse(root, level, *flags, out="out", **options):
    meshes = data.write_meshes(root / "meshes")
    arguments = (root / "bids", root / out, level, "--meshes", meshes, *QUICK, *flags)
    return run_command(*arguments, **options)


def cifti_subject(root):
    """The first two volumes are dummy scans, and one later volume is blank."""
    _, values = data.series(MODELS)
    values[:2] *= 1.3
    values[30], values[:, 5], values[7, 9] = 0, 0, np.nan
    data.add_run(root / "bids", values, MODELS)
    flags = ("--dummy-scans", 2, "--methods", *METHODS, "--denoise")
    return root, analyse(root, "participant", *flags).out


@pytest.mark.parametrize("method", METHODS)
def test_every_method_writes_the_planted_maps_in_the_layout_of_its_input(build_once, method):
    root, _ = build_once(cifti_subject)
    image = nib.load(one(root / "out", f"_{data.SPACE}_desc-{method}_components.dscalar.nii"))
    assert image.header.get_axis(1) == MODELS
    assert list(image.header.get_axis(0).name) == [f"{method}_0{n}" for n in range(4)]
    maps, truth = image.get_fdata(), data.planted(MODELS)
    assert np.flatnonzero(~maps.any(axis=0)).tolist() == [5, 9]
    if method == "pca":  # it finds the right space, and does not unmix it
        maps = np.linalg.lstsq(maps.T, truth.T)[0].T @ maps
    assert correlate(truth, maps).max(axis=1).min() > 0.85


def test_the_sidecar_and_tables_describe_the_surface(build_once):
    root, screen = build_once(cifti_subject)
    facts = json.loads(one(root / "out", "lica_decomposition.json").read_text())
    assert facts["LeftOutVolumes"] == {"blank": [30]}
    assert list(facts["Surface"]["Parts"]) == ["CORTEX_LEFT", "CORTEX_RIGHT", "SUBCORTEX"]
    assert len(facts["RulesNotApplied"]) == 8
    assert "could not be applied: rim, dark tissue" in screen
    assert "1 grayordinate was left out because of NaN or infinite values" in screen
    peaks = pd.read_table(one(root / "out", "lica_clusters.tsv")).groupby("component").head(1)
    for peak in peaks.itertuples():
        vertex = data.mesh(peak.structure[7])[0]["midthickness"][int(peak.vertex)]
        np.testing.assert_allclose([peak.x, peak.y, peak.z], vertex, atol=0.01)
        assert np.linalg.norm(data.CENTRES - vertex, axis=1).min() < 15
    assert peaks["area_mm2"].between(1000, 12000).all()


@pytest.mark.rig("time")
def test_gifti_gives_the_result_of_cifti_and_a_review_cleans_it(tmp_path):
    _, values = data.series(CORTEX)
    data.add_run(tmp_path / "bids", values, CORTEX)
    left = data.add_run(tmp_path / "bids", values, CORTEX, gifti=True, wall=np.nan)
    (only_gifti := tmp_path / "filter.json").write_text('{"bold": {"extension": ".func.gii"}}')
    analyse(tmp_path, "participant", "--methods", "bootica")
    as_cifti = data.read(one(tmp_path / "out", "bootica_components.dscalar.nii"))
    flags = ("--methods", "bootica", "--bids-filter-file", only_gifti)
    analyse(tmp_path, "participant", *flags)
    assert not list((tmp_path / "out").rglob("*.dscalar.nii"))
    for side, expected in data.by_hemisphere(as_cifti, CORTEX):
        path = one(tmp_path / "out", f"_hemi-{side}_{data.SPACE}_desc-bootica_components.func.gii")
        np.testing.assert_array_equal(data.read(path), expected)

    metrics = pd.read_table(one(tmp_path / "out", f"rest_{data.SPACE}_desc-bootica_metrics.tsv"))
    visual = correlate(data.planted(CORTEX)[:1], as_cifti)[0].argmax()
    labels = metrics[["component"]].assign(
        label=np.where(metrics.index == visual, "noise", "signal")
    )
    labels.to_csv(tmp_path / "labels.tsv", sep="\t", index=False)
    analyse(tmp_path, "participant", *flags, "--labels", tmp_path / "labels.tsv", "--denoise")
    cleaned = data.read(one(tmp_path / "out", f"_hemi-L_{data.SPACE}_desc-denoised_bold.func.gii"))
    peaks = CORTEX.vertex[data.planted(CORTEX)[[0, 2]].argmax(axis=1)]
    kept = cleaned[:, peaks].std(axis=0) / data.read(left)[:, peaks].std(axis=0)
    assert kept == pytest.approx([0.3, 1], abs=0.15)
    assert np.isnan(cleaned[:, ~data.mesh("L")[2]]).all()


def test_volumes_are_the_default_and_a_pair_is_one_run(tmp_path):
    bold = data.add_run(tmp_path, data.series(CORTEX)[1], CORTEX, gifti=True)
    data.write_meshes(tmp_path / "sub-01" / "anat", f"sub-01_{data.SPACE}")
    assert [run.name for run in found_runs(tmp_path)] == [f"sub-01_task-rest_{data.SPACE}"]
    volume = bold.with_name("sub-01_task-rest_space-T1w_desc-preproc_bold.nii")
    nib.Nifti1Image(np.ones((6, 6, 6, 60), "f4"), np.eye(4) * [3, 3, 3, 1]).to_filename(volume)
    assert [run.bold for run in found_runs(tmp_path)] == [volume]
    assert [run.bold for run in found_runs(tmp_path, "--space", "tiny")] == [bold]


def test_a_run_without_a_mesh_is_refused(tmp_path):
    bold = data.add_run(tmp_path / "bids", data.series(CORTEX)[1], CORTEX)
    outcome = run_command(tmp_path / "bids", tmp_path / "out", "participant", may_fail=True)
    outcome.refused(66, bold, "642 vertices", "--meshes")


def mixed_study(root):
    """Twelve subjects, some as GIFTI pairs. Patients have the first network twice as strong."""
    for number in range(12):
        _, values = data.series(MODELS, number, np.array([1 + number % 2, 1, 1, 1]))
        data.add_run(root / "bids", values, MODELS, f"{number:02d}", gifti=number < 3)
    rows = {"participant_id": [f"sub-{n:02d}" for n in range(12)], "group": ["a", "b"] * 6}
    pd.DataFrame(rows).to_csv(root / "bids" / "participants.tsv", sep="\t", index=False)
    names = {n: (name, (1, 1, 1, 1)) for n, name in enumerate(["???", "V", "M", "F", "A"])}
    truth = data.planted(MODELS)
    parcels = (truth.argmax(axis=0) + 1) * (truth.max(axis=0) > 0.2)
    atlas = data.save_cifti(root / "a.dlabel.nii", [parcels], MODELS, LabelAxis(["x"], [names]))
    maps = data.save_cifti(root / "maps.dscalar.nii", truth, MODELS, ["v1", "m1", "pfc", "a1"])
    analyse(root, "participant", "--methods", "lica")
    flags = ("--compare", "group", "--permutations", 500)
    analyse(root, "group", *flags, "--atlas", atlas)
    analyse(root, "group", *flags, "--networks", maps)
    return root / "out"


@pytest.mark.rig("time")
@pytest.mark.parametrize(
    ("method", "names"), [("lica", ["V", "M", "F", "A"]), ("template", ["v1", "m1", "pfc", "a1"])]
)
def test_the_group_level_finds_the_networks_and_their_difference(build_once, method, names):
    group = build_once(mixed_study) / "group"
    maps = data.read(one(group, f"rest_{data.SPACE}_desc-{method}_components.dscalar.nii"))
    r = correlate(data.planted(MODELS), maps)
    assert r.max(axis=1).min() > 0.9
    metrics = pd.read_table(one(group, f"{method}_metrics.tsv")).iloc[r.argmax(axis=1)]
    assert list(metrics["network"]) == names
    tests = pd.read_table(one(group, f"{method}_tests.tsv"))
    found = tests.query("measure == 'amplitude' and p_all_measures <= 0.05")
    assert list(found["group_component"]) == [metrics["group_component"].iloc[0]]
    assert tests.query("measure == 'map'")["structure"].str.startswith("CORTEX").all()


@pytest.mark.rig("time")
@pytest.mark.rig("workbench")
def test_workbench_opens_every_kind_of_file(build_once):
    roots = build_once(cifti_subject)[0] / "out", build_once(mixed_study)
    folders = [roots[0], *(roots[1] / name for name in ("group", "sub-00"))]
    paths = [path for folder in folders for path in folder.rglob("*.[gn]ii")]
    assert len(paths) > 50
    for path in paths:
        text = subprocess.check_output(["wb_command", "-file-information", path], text=True)
        sides = [side for side in data.SIDES if f"hemi-{side}" in path.name] or data.SIDES
        assert all(data.SIDES[side] in text for side in sides), text
        if "_components." in path.name:
            assert any(f"{start}_03" in text for start in (*METHODS, "group", "template")), text


def test_the_validator_accepts_the_output(build_once):
    validator = [COMMAND.with_name("bids-validator-deno"), build_once(cifti_subject)[0] / "out"]
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run(validator, env=offline, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_an_empty_hemisphere_is_named_and_stale_cleaned_files_go(tmp_path):
    _, values = data.series(CORTEX)
    values[:, CORTEX.name == "CIFTI_STRUCTURE_CORTEX_RIGHT"] = 0
    data.add_run(tmp_path / "bids", values, CORTEX, gifti=True)
    flags = ("participant", "--methods", "pca", "--denoise")
    assert "The right hemisphere is left out" in analyse(tmp_path, *flags).out
    assert len(list((tmp_path / "out").rglob("*denoised_bold.func.gii"))) == 2
    data.add_run(tmp_path / "bids", values, CORTEX)
    (only_gifti := tmp_path / "filter.json").write_text('{"bold": {"extension": ".func.gii"}}')
    both = ("--bids-filter-file", only_gifti, "--denoise-spaces", "tiny")
    analyse(tmp_path, *flags, *both, may_fail=True).refused(2, "would have the same names")
    assert "Out of date" not in analyse(tmp_path, *flags, "--smoothing", 9).err
    assert not list((tmp_path / "out").rglob("*denoised_bold.func.gii"))
