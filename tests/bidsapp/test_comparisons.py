"""--compare on sessions, tasks and unlike scans, from the command line."""

import json
import re
import shutil
from unittest.mock import patch

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import studies
from datasets import MASK, Bids, only, tsv
from running import run_command
from scipy import stats

FLAGS = ("--smoothing", 0, "--permutations", 999, "--nprocs", 1)


def on_given_maps(bids, app, *flags, may_fail=False):
    maps = bids.root.parent / "maps.nii"
    if not maps.exists():
        studies.write_maps(maps)
    with patch("fmrilica.interfaces.participant.report.write_report"):  # none is read here
        return app(
            bids.root, bids.out, "group", "--networks", maps, *FLAGS, *flags, may_fail=may_fail
        )


def output(bids, contrast, ending="tests.tsv", method="template"):
    return only(bids.out / "group", f"*_contrast-{contrast}_desc-{method}_{ending}")


def findings(bids, contrast, method="template"):
    found = tsv(output(bids, contrast, method=method)).query("p_all_measures <= 0.05")
    return set(zip(found["measure"], found["group_component"], strict=True))


def write_groups(bids, n_subjects):
    rows = [f"sub-{n:02d}\t{['control', 'patient'][n % 2]}" for n in range(n_subjects)]
    bids.write("participants.tsv", "\n".join(["participant_id\tgroup", *rows]))


def build_longitudinal(folder):
    bids = Bids(folder / "bids", run_command)
    studies.write_longitudinal(bids)
    bids.said = on_given_maps(bids, run_command, "--compare", "session").out
    on_given_maps(bids, run_command, "--compare", "group:session", "--covariates", "age")
    return bids


@pytest.fixture(scope="module")
def longitudinal(build_once):
    return build_once(build_longitudinal)


def by_session(bids, ending, read):
    """(sessions, subjects, ...) of the subjects who have both."""
    return np.array(
        [
            [read(path) for path in sorted(bids.out.glob(f"sub-*/{name}/func/*Dual_{ending}"))[:14]]
            for name in ("ses-pre", "ses-post")
        ]
    )


def test_each_comparison_finds_its_own_effect_with_scipys_t(longitudinal):
    assert findings(longitudinal, "session") == {(m, "template_00") for m in ("map", "amplitude")}
    assert findings(longitudinal, "groupsession") == {("connectivity", "template_02")}

    pre, post = by_session(longitudinal, "metrics.tsv", lambda path: tsv(path)["amplitude"])
    tests = tsv(output(longitudinal, "session")).query("measure == 'amplitude'")
    tests, expected = tests.sort_values("group_component"), stats.ttest_rel(post, pre)
    np.testing.assert_allclose(tests["t"], expected.statistic, rtol=1e-5)
    np.testing.assert_allclose(tests["ci_low"], expected.confidence_interval().low, rtol=1e-4)
    np.testing.assert_allclose(
        tests["p_fdr"], stats.false_discovery_control(tests["p_uncorrected"]), 1e-5
    )
    pre, post = by_session(
        longitudinal, "components.nii.gz", lambda p: nib.load(p).get_fdata()[MASK]
    )
    t = nib.load(output(longitudinal, "session", "tmap.nii.gz")).get_fdata()[MASK]
    np.testing.assert_allclose(t, stats.ttest_rel(post, pre).statistic, atol=2e-3)

    pre, post = by_session(
        longitudinal, "relmat.tsv", lambda path: np.arctanh(tsv(path).iloc[2, 4])
    )
    ages = tsv(longitudinal.root / "participants.tsv")["age"][:14]
    expected = np.linalg.lstsq(np.c_[np.arange(14) % 2, ages, np.ones(14)], post - pre)[0][0]
    assert tsv(output(longitudinal, "groupsession"))["effect"][0] == pytest.approx(expected, 1e-5)

    best = tsv(output(longitudinal, "session")).iloc[0]
    assert f"p = {best['p_all_measures']:.2g}" in longitudinal.said
    assert "post minus pre, within 14 subjects" in longitudinal.said
    assert "does not change in these subjects: sub-15" in longitudinal.said
    observations = tsv(output(longitudinal, "groupsession", "observations.tsv"))
    assert list(observations.iloc[3][["participant_id", "session", "group", "n_volumes"]]) == [
        *("sub-02", "post", "patient", 60)
    ]
    page = " ".join((longitudinal.out / "group.html").read_text().split())
    assert "an intercept for each subject" in page
    assert "through its interaction with session" in page


@pytest.mark.rig("time")
def test_tasks_get_the_same_networks_and_only_the_measures_asked_for(bids, app):
    rng = np.random.default_rng(0)
    for number in range(8):
        for task, coupling in {"rest": 0, "nback": 0.6}.items():
            bids.bold(f"sub-{number}_task-{task}", studies.run_volumes(rng, coupling=coupling))
    said = on_given_maps(bids, app, "--compare", "task", "--measures", "partial").out
    assert re.search(r"partial of template_02 .*with template_03.*: nback minus rest = \+", said)
    assert output(bids, "task").name.startswith("task-nback+rest_space-")
    assert set(tsv(output(bids, "task"))["measure"]) == {"partial"}
    assert not list(bids.out.glob("group/*contrast*.nii.gz"))


@pytest.mark.rig("time")
def test_worse_scans_bias_nothing_and_are_pointed_out(bids, app):
    """Patients have the same signals, in shorter and noisier scans."""
    rng = np.random.default_rng(0)
    for number in range(10):
        scan = {"n_volumes": 60, "noise": 1.4} if number % 2 else {"n_volumes": 120}
        bids.bold(f"sub-{number:02d}_task-rest", studies.run_volumes(rng, **scan))
    write_groups(bids, 10)

    def bias():
        means = tsv(only(bids.out, "*amplitudes.tsv")).groupby("participant_id")["amplitude"].mean()
        return means[1::2].mean() / means[::2].mean() - 1

    said = on_given_maps(bids, app, "--compare", "group").out
    assert abs(bias()) < 0.04
    assert not findings(bids, "group")
    checks = json.loads(output(bids, "group", "tests.json").read_text())["ScanChecks"]
    assert checks["noise_level"]["Effect"] == pytest.approx(0.4, abs=0.02)
    assert (
        "The noise level is also associated with the tested effect (patient minus control: +0."
        in said
    )
    assert "Add noise_level to --covariates" in said
    assert (
        "The run length is also associated with the tested effect "
        "(patient minus control: -60 volumes" in said
    )
    assert said.count("is also associated with the tested effect") == 2

    assert (
        "comparison of 'group' was removed" in on_given_maps(bids, app, "--dual-units", "noise").out
    )
    assert bias() < -0.15
    assert not list(bids.out.glob("group/*contrast*")), "it was made in other units"


def test_runs_with_and_without_a_baseline_are_not_mixed(bids, app):
    runs = [studies.run_volumes(np.random.default_rng(number)) for number in range(3)]
    for number, volumes in enumerate(runs):
        bids.bold(
            f"sub-{number}_task-rest", volumes - (number > 0) * volumes.mean(3, keepdims=True)
        )
    on_given_maps(bids, app, may_fail=True).refused(
        65, "no baseline", "sub-1", "--dual-units noise"
    )
    assert "units of the input" in on_given_maps(bids, app, "--participant-label", 1, 2).out


@pytest.mark.rig("time")
def test_one_method_gives_the_findings_and_a_network_cleaned_away_is_pointed_out(bids, app):
    rng = np.random.default_rng(0)
    for number in range(12):
        bids.bold(f"sub-{number:02d}_task-rest", studies.run_volumes(rng, n_volumes=100))
    write_groups(bids, 12)
    flags = (*FLAGS, "--n-components", 4, "--bootstrap-runs", 8)
    app(bids.root, bids.out, "participant", *flags)
    rows = []
    for number, path in enumerate(sorted(bids.out.glob("sub-*/func/*bootica_components.nii.gz"))):
        first = np.corrcoef(studies.MAPS[0], nib.load(path).get_fdata()[MASK].T)[0, 1:].argmax()
        label = "noise" if number % 2 else "signal"
        rows.append((path.name.partition("_desc-")[0], f"bootica_{first:02d}", label))
    review = pd.DataFrame(rows, columns=["run", "component", "label"]).to_csv(sep="\t", index=False)
    (labels := bids.root.parent / "labels.tsv").write_text(review)
    app(bids.root, bids.out, "participant", *flags, "--labels", labels, "--denoise")

    said = app(bids.root, bids.out, "group", *flags, "--compare", "group").out
    assert (
        said.count("at p <= 0.05, corrected")
        == said.count("only a check of the results of bootica")
        == 1
    )
    assert "labelled noise in 0 of 6 control, 6 of 6 patient runs" in said
    assert "The number of components removed is also associated with the tested effect" in said
    assert findings(bids, "group", "lica")
    facts = json.loads(output(bids, "group", "tests.json", "lica").read_text())
    assert facts["PrimaryMethod"] == "bootica"
    page = (bids.out / "group.html").read_text()
    assert page.index("findings for “group”") < page.index("A check of “group” with Lattice ICA")

    shutil.rmtree(bids.out / "group")
    only_presence = ("--compare", "group", "--measures", "presence", "--methods", "lica")
    assert (
        "may reflect a difference in connectivity"
        in app(bids.root, bids.out, "group", *flags, *only_presence).out
    )
    present = tsv(only(bids.out, "*presence.tsv")).set_index("participant_id")
    effects = tsv(output(bids, "group", method="lica")).set_index("group_component")["effect"]
    np.testing.assert_allclose(
        effects[present.columns], present[1::2].mean() - present[::2].mean(), atol=1e-6
    )
