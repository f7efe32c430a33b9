"""--labels: reviews as spreadsheets and FSLeyes save them."""

import shutil
import zlib

import numpy as np
import pytest
from datasets import MASK, MNI, Bids, noisy_volumes, only, simulate, snapshot, tsv
from fsl.data import fixlabels
from running import run_command

RUN = f"sub-01_task-a_space-{MNI}"
FOUR = ("--n-components", 4)


def build_analysed(folder):
    bids = Bids(folder / "bids", run_command)
    bids.bold(data=noisy_volumes())
    bids.mask()
    bids.run(*FOUR, "--export-melodic")
    return bids


@pytest.fixture(scope="module")
def analysed(build_once):
    return build_once(build_analysed)


@pytest.fixture
def done(analysed, tmp_path, app):
    shutil.copytree(analysed.root.parent, tmp_path, dirs_exist_ok=True)
    bids = Bids(tmp_path / "bids", app)
    labels = bids.table().set_index("component")["label"]
    bids.noise, bids.signal = (labels.index[labels == label][0] for label in ("noise", "signal"))
    bids.identity = f"crc{zlib.crc32(only(bids.out, '*mixing.tsv').read_bytes()):08x}"
    bids.reviews = tmp_path / "reviews"
    bids.reviews.mkdir()
    bids.apply = lambda *flags, path=bids.reviews: app(
        bids.root, bids.out, "participant", "--labels", path, "--nprocs", 1, *flags, may_fail=True
    )
    return bids


def review(bids, *rows, name="mine.tsv", run=RUN, identity=None):
    lines = [f"{row}\t{run}\t{identity or bids.identity}" for row in rows]
    (bids.reviews / name).write_text("\n".join(["component\tlabel\trun\tdecomposition", *lines]))
    return bids.reviews / name


def decisions(bids):
    changed = bids.table().query("decided_by == 'review'")
    return dict(zip(changed["component"], changed["label"], strict=True))


def test_a_review_overrules_the_rules_without_a_new_decomposition(done):
    by_rules, sidecar = done.table(), only(done.out, "*decomposition.json")
    written = sidecar.stat().st_mtime_ns
    review(done, f"{done.noise}\tsignal", f"{done.signal}\tnoise")
    assert done.apply("--denoise").code == 0
    assert decisions(done) == {done.noise: "signal", done.signal: "noise"}
    assert (sidecar.stat().st_mtime_ns, len(list(done.out.rglob("*decomposition.json")))) == (
        written,
        1,
    )
    assert list(tsv(only(done.out, "*Noise_timeseries.tsv"))) == [done.signal]
    removed = (noisy_volumes() - done.image("denoised_bold").get_fdata())[MASK]
    course = np.linalg.svd(removed, full_matrices=False)[2][0]
    assert abs(np.corrcoef(course, done.table("mixing")[done.signal])[0, 1]) > 0.999
    assert "a review of 2" in (done.out / "sub-01.html").read_text()

    review(done, f"{done.noise}\tnoise", f"{done.signal}\tsignal")
    done.apply("--reports-only")
    assert done.table().equals(by_rules)
    assert "out of date" in (done.out / "sub-01.html").read_text()


def test_a_review_outlives_the_same_decomposition_but_no_other(done):
    path = review(done, f"{done.signal}\tnoise")
    done.apply()
    done.run(*FOUR)
    assert decisions(done) == {done.signal: "noise"}
    assert "no longer applies" in done.run(*FOUR, "--high-pass", 60).out
    assert decisions(done) == {}
    before = snapshot(done.out / "sub-01")
    done.apply("--denoise").refused(65, path, "another decomposition")
    assert snapshot(done.out / "sub-01") == before


@pytest.mark.rig("time")
def test_a_run_without_results_is_decomposed_first(done):
    path = review(done, f"{done.signal}\tnoise")
    shutil.rmtree(done.out)
    done.run(*FOUR, "--labels", path)
    assert decisions(done) == {done.signal: "noise"}


def test_what_fsleyes_saves(done):
    labels = [["Movement"], ["Signal"], ["Unknown"], ["Unclassified noise", "Cardiac"]]
    path, by_rules = done.reviews / "hand.txt", done.table()["label"]
    fixlabels.saveLabelFile(labels, str(path), str(only(done.out, "*melodic.ica")))
    assert "could be checked" in done.apply().err
    assert list(done.table()["label"]) == ["noise", "signal", by_rules[2], "noise"]
    assert done.table()["noise_kind"][0] == "motion"
    fixlabels.saveLabelFile(labels[:3], str(path), str(only(done.out, "*melodic.ica")))
    done.apply().refused(65, path, "3 components")


def test_the_blank_beside_a_single_component_may_have_a_label(bids, tmp_path):
    bids.bold()
    bids.run("--n-components", 1, "--export-melodic")
    path, folder = tmp_path / "hand.txt", only(bids.out, "*melodic.ica")
    fixlabels.saveLabelFile([["Cardiac"], ["Unknown"]], str(path), str(folder))
    bids.run("--n-components", 1, "--labels", path)
    assert list(bids.table()["noise_kind"]) == ["arteries"]


def test_what_a_spreadsheet_saves(done):
    text = (
        f"My review\r\n Component ;LABEL;Noise Kind\r\n;;\r\n{done.signal}; Noise ;White matter\r\n"
    )
    (path := done.reviews / "r.csv").write_bytes(text.encode("utf-16"))
    assert done.apply(path=path).code == 0
    assert done.table().set_index("component")["noise_kind"][done.signal] == "white matter"


def test_refusals_change_nothing(done):
    before = snapshot(done.out / "sub-01")
    done.apply().refused(66, done.reviews, "no label file")
    done.apply(path=done.reviews / "absent.tsv").refused(66, "absent.tsv")
    for rows, words in {
        ("lica_00\tmaybe",): ("line 2", "maybe", "signal, noise or unknown"),
        ("3\tnoise",): ("line 2", "not the name of a component"),
        ("lica_00\tnoise", "lica_00\tsignal"): ("line 3", "different label"),
        ("lica_00\tnoise", "lica_09\tnoise"): ("has no component lica_09",),
        ("pca_00\tnoise",): ("pca", "--methods"),
    }.items():
        path = review(done, *rows)
        done.apply().refused(65, path, *words)
    done.apply(path=review(done, "lica_00\tnoise", run="sub-01_task-b")).refused(
        65, "sub-01_task-b"
    )
    path = review(done, "lica_00\tnoise")
    done.apply("--n-components", 5).refused(65, "n_components = 4", "asks for 5")
    other = review(done, "lica_00\tsignal", name="labels (1).tsv")
    done.apply().refused(65, path, other, "disagree about the label of lica_00")
    assert snapshot(done.out / "sub-01") == before


@pytest.mark.rig("time")
def test_group_components_take_their_members_labels(bids, tmp_path):
    simulate(bids.root, 5, n_volumes=120)
    work = ("-w", tmp_path / "work")
    for level in ("participant", "group"):
        bids.run(*work, level=level)
    assert set(tsv(only(bids.out / "group", "*metrics.tsv"))["label"]) == {"signal"}
    matches = tsv(only(bids.out / "group", "*matches.tsv")).groupby("group_component")
    marked = [matches.get_group("group_00")[:3], matches.get_group("group_01")[:2]]
    rows = [f"{m.component},noise,veins,{m.source}" for own in marked for m in own.itertuples()]
    (path := tmp_path / "labels.csv").write_text(
        "\n".join(["component,label,noise_kind,run", *rows])
    )
    bids.run("--labels", path)
    bids.run(*work, level="group")
    metrics = tsv(only(bids.out / "group", "*metrics.tsv"))
    assert list(metrics["noise_share"]) == [0.6, 0.4, 0]
    assert (list(metrics["label"]), metrics["noise_kind"][0]) == (
        ["noise", "signal", "signal"],
        "veins",
    )
    assert "1 of them is labelled noise" in (bids.out / "group.html").read_text()
