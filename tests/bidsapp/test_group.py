"""The group level, from the command line."""

import json
import shutil
import tarfile

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from datasets import MASK, MNI, REPOSITORY, Bids, only, paired, simulate, tsv
from running import run_command
from scipy.optimize import linear_sum_assignment
from scipy.stats import beta

from fmrilica.algorithms.arrays import correlate
from fmrilica.formats.io.maps import write_maps

NAME = f"task-blocks_space-{MNI}"
SERIAL = ("--nprocs", 1)


def group_table(bids, kind, method="lica"):
    return tsv(only(bids.out / "group", f"*_desc-{method}_{kind}.tsv"))


@pytest.mark.rig("time")
def test_presence_in_twelve_subjects(bids):
    design = {"n_networks": 8, "n_private": 2, "min_prevalence": 0.6, "jitter": 0.4, "blob_fwhm": 4}
    study = simulate(bids.root, 12, (24, 28, 24), n_volumes=100, amplitude=2, **design)
    flags = ("--methods", "lica", "bootica", "--n-components", "auto", "--smoothing", 6)
    for level in ("participant", "group"):
        bids.run(*flags, "--bootstrap-runs", 20, level=level)
    for method in ("lica", "bootica"):
        maps = nib.load(bids.out / f"group/{NAME}_desc-{method}_components.nii.gz").get_fdata()
        similarity = correlate(study.maps, maps[study.mask].T)
        planted, found = linear_sum_assignment(-similarity)
        presence = group_table(bids, "presence", method).set_index("participant_id").to_numpy()
        hits = (study.presence[:, planted] & presence[:, found]).sum()
        assert 2 * hits / (study.presence.sum() + presence.sum()) >= 0.93
        assert similarity[planted, found].min() > 0.8
        metrics = group_table(bids, "metrics", method)
        assert metrics["task_r"].idxmax() == found[0]
        np.testing.assert_allclose(metrics["prevalence"], presence.mean(axis=0), atol=1e-6)
    assert metrics["stability"].min() > 0.5
    verdicts = [
        tsv(only(bids.out, f"{row.source}_desc-bootica_metrics.tsv"))["reliable"][
            int(row.component[-2:])
        ]
        for row in group_table(bids, "matches", "bootica").itertuples()
    ]
    assert metrics["reliable_share"] @ metrics["n_subjects"] == pytest.approx(sum(verdicts))


def build_analysed(folder):
    """Five subjects with two runs each, and a sixth whose scans are noise."""
    bids = Bids(folder / "bids", run_command)
    simulate(bids.root, 6, n_runs=2, amplitude=0)
    simulate(bids.root, 5, n_runs=2)
    bids.run()
    return bids


@pytest.fixture(scope="module")
def analysed(build_once):
    return build_once(build_analysed)


@pytest.fixture
def copy(analysed, bids):
    shutil.copytree(analysed.root, bids.root, dirs_exist_ok=True)
    shutil.copytree(analysed.out, bids.out)
    return bids


@pytest.fixture(scope="module")
def matched(analysed, build_once):
    def build_matched(folder):
        shutil.copytree(analysed.root.parent, folder, dirs_exist_ok=True)
        bids = Bids(folder / "bids", run_command)
        bids.said = bids.run(level="group").out
        return bids

    return build_once(build_matched)


def test_tables_agree_with_each_other_and_with_the_maps(matched):
    assert "atypical of the group: sub-06" in matched.said
    presence, matches = group_table(matched, "presence"), group_table(matched, "matches")
    assert presence.iloc[:, 1:].to_numpy().tolist() == [[1, 1, 1]] * 5 + [[0, 0, 0]]
    assert len(matches) == 30
    assert not matches.duplicated(["participant_id", "run", "component"]).any()
    assert (group_table(matched, "metrics")["test_retest"] > 0.7).all()
    group, t = (
        nib.load(only(matched.out / "group", f"*_{n}.nii.gz")).get_fdata()
        for n in ("components", "tmap")
    )
    members = []
    for row in matches.query("group_component == 'group_01'").itertuples():
        own = nib.load(only(matched.out, f"{row.source}_desc-lica_components.nii.gz"))
        members.append(row.sign * own.dataobj[..., int(row.component[-2:])])
    subjects = np.reshape(members, (5, 2, *group.shape[:3])).mean(axis=1)[:, group[..., 1] != 0]
    assert np.corrcoef(subjects.mean(axis=0), group[..., 1][group[..., 1] != 0])[0, 1] > 0.99
    expected = subjects.mean(axis=0) / subjects.std(axis=0, ddof=1) * np.sqrt(5)
    np.testing.assert_allclose(t[..., 1][group[..., 1] != 0], expected, rtol=0.01, atol=0.01)


def test_each_measure_from_the_members_own_files(matched):
    matches, metrics = group_table(matched, "matches"), group_table(matched, "metrics")
    members, retests = [], {}
    for row in matches.itertuples():
        index, start = int(row.component[-2:]), f"{row.source}_desc-lica"
        volume = nib.load(only(matched.out, f"{start}_components.nii.gz")).dataobj[..., index]
        task = tsv(only(matched.out, f"{start}_metrics.tsv"))["task_r_blocks"][index]
        members.append({"map": row.sign * volume[MASK], "task": row.sign * task})
    matches = matches.join(pd.DataFrame(members))
    for (name, own), row in zip(
        matches.groupby("group_component"), metrics.itertuples(), strict=True
    ):
        maps, subjects = np.stack(own["map"]), own["participant_id"].to_numpy()
        others = [
            np.corrcoef(x, maps[subjects != s].mean(axis=0))[0, 1]
            for x, s in zip(maps, subjects, strict=True)
        ]
        np.testing.assert_allclose(own["similarity"], others, atol=0.01)
        retests[name] = [np.corrcoef(maps[subjects == s])[0, 1] for s in np.unique(subjects)]
        expected = (5, 5 / 6, np.mean(others), np.mean(retests[name]), abs(own["task"].mean()))
        found = (row.n_subjects, row.prevalence, row.consistency, row.test_retest, row.task_r)
        assert found == pytest.approx(expected, abs=0.01)
    subjects = group_table(matched, "subjects")
    np.testing.assert_allclose(
        subjects["test_retest"][:5], pd.DataFrame(retests).mean(axis=1), atol=1e-4
    )
    means = matches.groupby("participant_id")["similarity"].mean()  # all are equally prevalent
    np.testing.assert_allclose(subjects["typicality"][:5], means, atol=1e-4)
    assert subjects[["n_runs", "n_group_components"]].to_numpy().tolist() == [[2, 3]] * 5 + [[2, 0]]
    assert (matches["p_value"] <= 0.05).all()
    interval = [beta.ppf(0.025, 5, 2), beta.ppf(0.975, 6, 1)]
    np.testing.assert_allclose(metrics[["prevalence_low", "prevalence_high"]], [interval] * 3, 1e-5)
    probability = group_table(matched, "probability").set_index("participant_id")
    assert (probability.loc["sub-06"] < 0.5).all()
    np.testing.assert_allclose(metrics["presence_error"], 1 - probability[:5].mean(), atol=1e-4)
    sidecar = json.loads(only(matched.out / "group", "*matching.json").read_text())
    assert sidecar["PresenceErrorRate"] == pytest.approx(metrics["presence_error"].mean())
    assert (metrics["replication"] > metrics["consistency"]).all()  # means are less noisy


@pytest.mark.rig("time")
def test_the_weight_of_unreliable_components_reaches_the_maps(copy):
    path = only(copy.out, "sub-01*run-1*lica_metrics.tsv")
    tsv(path).assign(reliable="false").to_csv(path, sep="\t", index=False, na_rep="n/a")
    own = nib.load(only(copy.out, "sub-01*run-1*lica_components.nii.gz")).get_fdata()[MASK].T

    def likeness(weight):
        copy.run("--unreliable-weight", weight, level="group")
        return paired(
            own, nib.load(only(copy.out / "group", "*components.nii.gz")).get_fdata()[MASK].T
        )

    assert (likeness(0.1) < likeness(1) - 0.005).all()


def test_labels_select_and_one_subject_gives_test_retest(copy):
    copy.run("--participant-label", "03", "01", "02", level="group")
    assert sorted(group_table(copy, "presence")["participant_id"]) == ["sub-01", "sub-02", "sub-03"]
    assert "2 runs are too few" in copy.run("--participant-label", "02", level="group").out
    metrics = group_table(copy, "metrics")
    assert len(metrics) == 3
    np.testing.assert_allclose(metrics["test_retest"], metrics["consistency"], atol=1e-4)
    copy.attempt("--participant-label", "09", level="group").refused(18, "sub-09")


@pytest.mark.rig("time")
def test_missing_unfinished_and_mixed_participants_are_named(copy):
    shutil.rmtree(copy.out / "sub-06")
    only(copy.out, "sub-05*run-2*decomposition.json").unlink()
    copy.run("--participant-label", "04", "--smoothing", 4, "--n-components", 4)
    said = copy.run(level="group").out
    assert "no lica results for sub-06" in said
    assert "unfinished: sub-05" in said
    assert "--smoothing is 0.0 in sub-01, sub-02, sub-03; 4.0 in sub-04" in said
    assert len(group_table(copy, "presence")) == 4
    copy.attempt("--participant-label", "01", "05", "06", level="group").refused(
        66, "sub-05, sub-06"
    )
    copy.attempt("--methods", "lica", "pca", level="group").refused(66, "pca")


def test_without_participant_results(bids):
    bids.bold()
    bids.attempt(level="group").refused(66, "participant level first")
    bids.run()
    bids.attempt(level="group").refused(65, "matching needs at least two")


def test_echoes_are_no_test_and_retest(bids):
    for echo in (1, 2, 3):
        bids.bold(f"sub-01_task-a_echo-{echo}")
    bids.run()
    bids.attempt(level="group").refused(
        65, "matching needs at least two", "Only one version of each scan", "echo-2"
    )


@pytest.mark.rig("time")
def test_a_subject_on_another_grid_is_resampled(copy):
    for path in (copy.root / "sub-02").rglob("*.nii.gz"):
        image = nib.load(path).slicer[::-1, 1:]
        nib.Nifti1Image(image.get_fdata(), image.affine, image.header).to_filename(path)
    copy.run("--participant-label", "02")
    copy.run(level="group")
    assert (
        group_table(copy, "matches").query("participant_id == 'sub-02'")["similarity"].min() > 0.7
    )


@pytest.mark.rig("time")
def test_sharing_only_anatomy_is_a_result_that_replaces_the_last(copy):
    copy.run(level="group")
    anatomy = {"bilateral": True, "in_grey_matter": True, "grey_noise": 0.5}
    simulate(copy.root, 6, n_runs=2, n_networks=0, n_private=3, **anatomy)
    copy.run()
    copy.run("--reports-only", level="group")
    assert "analysed again since the matching" in (copy.out / "group.html").read_text()
    assert "no component recurs" in copy.run(level="group").out
    assert list(group_table(copy, "presence")) == ["participant_id"]
    assert not list((copy.out / "group").glob("*.nii.gz"))


@pytest.mark.rig("time")
def test_native_maps_are_matched_only_in_time_or_when_vouched_for(bids):
    study = simulate(bids.root, 5, space="T1w", n_volumes=120)
    bids.run()
    bids.attempt(level="group").refused(65, "native space", "--match-on time")
    assert "assumed to be aligned" in bids.run("--assume-aligned", level="group").out
    assert len(group_table(bids, "metrics")) == 3
    bids.run("--match-on", "time", level="group")
    metrics = group_table(bids, "metrics")  # only the task's time course is shared
    assert metrics["n_subjects"].tolist() == [5]
    assert metrics["task_r"][0] > 0.9
    times, course = group_table(bids, "timeseries").to_numpy().T
    assert times.tolist() == list(range(0, 240, 2))
    assert np.corrcoef(course, study.run().courses[0])[0, 1] > 0.95


def reopened(bids, app, version):
    """Rebuilds an archive's pages, and returns its tables of presence."""
    with tarfile.open(REPOSITORY / f"tests/data/format-{version}.tar.xz") as archive:
        archive.extractall(bids.out, filter="data")
    stored = {method: group_table(bids, "presence", method) for method in ("lica", "bootica")}
    for level in ("participant", "group"):
        app(bids.root, bids.out, level, "--reports-only", *SERIAL)
    return stored


def test_derivatives_of_format_1_still_open(bids, app):
    """The archive was written by the first release. Never regenerate it: add another."""
    stored = reopened(bids, app, 1)
    assert "bootica_01" in (bids.out / "sub-03.html").read_text()
    assert "not tested against simulated noise" in (bids.out / "sub-03.html").read_text()
    page = (bids.out / "group.html").read_text()
    assert all(words in page for words in ("2 components recur", "p values are far too low"))
    assert not any(words in page for words in ("confirmed in the other", "e-values"))
    review = bids.write(
        "sub-01_task-blocks_space-" + MNI + "_desc-lica_labels.tsv",
        "component\tlabel\nlica_01\tnoise\n",
    )
    app(bids.root, bids.out, "participant", "--reports-only", "--labels", review, *SERIAL)
    assert list(bids.table(name="sub-01*")["decided_by"][:2]) == ["rules", "review"]
    app(bids.root, bids.out, "group", *SERIAL)
    assert "far too low" not in (bids.out / "group.html").read_text()
    stored["bootica"].loc[3, "group_01"] = 0  # the first release took a match of r = 0.15 for it
    assert all(group_table(bids, "presence", method).equals(stored[method]) for method in stored)


def test_derivatives_of_format_2_still_open(bids, app):
    """As release 0.2.0 wrote them, with a review, a cleaned run and a comparison."""
    stored = reopened(bids, app, 2)
    page = (bids.out / "sub-01.html").read_text()
    assert all(words in page for words in ("1 noise component of", "own networks", "bootica_01"))
    page = (bids.out / "group.html").read_text()
    assert all(words in page for words in ("2 components recur", "patient minus control"))
    assert all(words in page for words in ("used a pooled t test", "Run the group level again"))
    assert "wild bootstrap" not in page
    app(bids.root, bids.out, "group", *SERIAL)
    assert all(group_table(bids, "presence", method).equals(stored[method]) for method in stored)

    # The runs are not there, so the old regressions are all that can be compared.
    groups = "".join(f"sub-0{n + 1}\t{['control', 'patient'][n % 2]}\n" for n in range(4))
    bids.write("participants.tsv", f"participant_id\tgroup\n{groups}")
    said = app(bids.root, bids.out, "group", "--compare", "group", *SERIAL)
    assert "earlier dual regressions are used" in said.err
    assert all(words in said.out for words in ("units of each run's noise", "were not separated"))


@pytest.mark.rig("time")
def test_regressions_in_noise_units_are_redone_and_never_mixed(bids):
    simulate(bids.root, 3, n_volumes=120)
    bids.run()
    bids.run("--dual-regression", "--dual-units", "noise", "--dual-maps", "matched", level="group")
    old = only(bids.out / "sub-02", "*regression.json")
    new_keys = ("Units", "VolumesUsed", "DegreesOfFreedom", "NoiseLevel")
    facts = {
        key: value for key, value in json.loads(old.read_text()).items() if key not in new_keys
    }
    old.write_text(json.dumps(facts | {"FormatVersion": 2}))
    bids.run("--dual-regression", "--dual-maps", "matched", "--nprocs", 2, level="group")
    sidecars = [json.loads(path.read_text()) for path in bids.out.rglob("*regression.json")]
    assert [facts["Units"] for facts in sidecars] == ["percent"] * 3


@pytest.mark.rig("time")
@pytest.mark.parametrize(("factor", "is_kept"), [(1 + 1e-6, True), (1.01, False)])
def test_other_last_digits_of_the_maps_cost_no_dual_regression(bids, monkeypatch, factor, is_kept):
    """Such digits come from matching the same runs again on another processor."""
    simulate(bids.root, 3, n_volumes=120)
    bids.run()
    bids.run("--dual-regression", level="group")

    def write_scaled(path, domain, maps, names):
        return write_maps(path, domain, factor * maps, names)

    monkeypatch.setattr("fmrilica.interfaces.group.match.write_maps", write_scaled)
    bids.run(level="group")
    assert any(bids.out.glob("group/*_amplitudes.tsv")) == is_kept


def test_a_later_format_is_refused(copy):
    path = only(copy.out, "sub-01*run-1*decomposition.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"FormatVersion": 99}))
    copy.attempt(level="group").refused(65, path, "Upgrade")
