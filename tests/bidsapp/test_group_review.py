"""A group review: who outranks whom, and the way from one key press to every subject's labels."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from browsing import opened
from datasets import MASK, MNI, Bids, only, simulate, snapshot, tsv
from playwright.sync_api import expect
from running import run_command

from fmrilica.formats.derivatives.labelling import labels
from fmrilica.formats.derivatives.labelling.reviews import read_reviews
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.reports import gallery
from fmrilica.reports import group as group_page

GROUP_HEADER = "group_component\tcomponent\tlabel\tnoise_kind\tdecided_by\trun\tdecomposition"
RUN_HEADER = "component\tlabel\tnoise_kind\tdecided_by\tgroup_verdict"
MOVERS, N_SUBJECTS = ("sub-02", "sub-05"), 6
# Each step is a table with one row. The rules call its component motion.
STEPS = {
    "group signal": f"{GROUP_HEADER}\ngroup_00\tlica_00\tsignal\tn/a\tgroup review",
    "group veins": f"{GROUP_HEADER}\ngroup_00\tlica_00\tnoise\tveins\tgroup review",
    "group withdrawn": f"{GROUP_HEADER}\ngroup_00\tlica_00\twithdrawn\tn/a\tgroup review",
    "run motion": f"{RUN_HEADER}\nlica_00\tnoise\tmotion\treview",
    "repeats rules": f"{RUN_HEADER}\nlica_00\tnoise\tmotion\trules",
    "repeats group": f"{RUN_HEADER}\nlica_00\tsignal\tn/a\tgroup review\tsignal",
    "edited": f"{RUN_HEADER}\nlica_00\tnoise\tn/a\tgroup review\tsignal",
    "edited rules": f"{RUN_HEADER}\nlica_00\tsignal\tn/a\trules",
    "written": "component\tlabel\nlica_00\tnoise",
    "fix signal": "x.ica\n1, Signal, False\n[]",
}


@pytest.mark.parametrize(
    ("steps", "kind", "decided_by"),
    [
        (["group signal"], "", "group review"),
        (["group signal", "group veins"], "veins", "group review"),
        (["group signal", "group withdrawn"], "motion", "rules"),
        (["group signal", "run motion"], "motion", "review"),
        (["run motion", "group signal"], "motion", "review"),
        (["run motion", "group signal", "group withdrawn"], "motion", "review"),
        (["run motion", "group signal", "repeats rules"], "", "group review"),
        (["group signal", "repeats rules"], "", "group review"),
        (["group veins", "repeats group"], "veins", "group review"),
        (["repeats group"], "motion", "rules"),
        (["group signal", "edited"], "motion", "review"),
        (["group signal", "edited rules"], "", "review"),
        (["group signal", "written"], "motion", "review"),
        (["group signal", "fix signal"], "", "group review"),
        (["fix signal", "group signal", "fix signal", "group veins"], "", "review"),
    ],
)
def test_who_outranks_whom(tmp_path, steps, kind, decided_by):
    result = RunResult(RunFiles(tmp_path, "sub-01_task-a", "lica"))
    result.files.folder.mkdir(parents=True)
    result.files["mixing"].write_text("lica_00\tlica_01\n1\t0\n0\t1\n-1\t-1\n")
    result.files["metrics"].write_text(
        "component\tlabel\tnoise_kind\tdecided_by\tartefact\trules_kind\trules_reason\n"
        "lica_00\tnoise\tmotion\trules\tmoves\tmotion\tmoves\n"
        "lica_01\tsignal\tn/a\trules\tn/a\tn/a\tfine\n"
    )
    for step in steps:
        (path := tmp_path / "labels.tsv").write_text(STEPS[step])
        (review,) = read_reviews(path)
        choices = dict.fromkeys(review.withdrawn) | review.choices(result)
        labels.relabel(
            result.files, labels.Decisions({}, choices) if review.is_of_group else choices
        )
    table = tsv(result.files["metrics"]).astype(object).fillna("")
    assert table[["noise_kind", "decided_by"]].to_numpy().tolist() == [
        [kind, decided_by],
        ["", "rules"],
    ]
    assert result.files["noise"].exists() == bool(kind)


def build_study(folder):
    """In two subjects the head moves with the second network, so the rules call that noise.

    Another subject has two runs.
    """
    bids = Bids(folder / "bids", run_command)
    study = simulate(bids.root, N_SUBJECTS, n_volumes=120)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    for subject in MOVERS:
        motion = pd.DataFrame(0.0, range(120), names)
        motion["trans_x"] = 0.2 * study.run(int(subject[-2:]) - 1).courses[1]
        name = f"{subject}_task-blocks_desc-confounds_timeseries.tsv"
        bids.write(name, motion.to_csv(sep="\t", index=False))
    second = np.zeros((*MASK.shape, 120), np.float32)
    second[MASK] = 1000 + 10 * study.run(3, 1).data.T
    bids.bold("sub-04_task-blocks_run-2", second)
    rows = [f"sub-{n:02d}\t{'patient' if n % 2 else 'control'}" for n in range(1, N_SUBJECTS + 1)]
    bids.write("participants.tsv", "\n".join(["participant_id\tgroup", *rows]))
    bids.run()
    bids.run("--compare", "group", "--permutations", 99, level="group")
    return bids, study.maps[1]


@pytest.fixture
def study(build_once, tmp_path, app):
    built, planted = build_once(build_study)
    shutil.copytree(built.root.parent, tmp_path, dirs_exist_ok=True)
    bids = Bids(tmp_path / "bids", app)
    maps = nib.load(only(bids.out / "group", "*lica_components.nii.gz")).get_fdata()[MASK]
    bids.network = f"group_{np.abs(np.corrcoef(planted, maps.T)[0, 1:]).argmax():02d}"
    bids.matches = tsv(only(bids.out, "*matches.tsv"))
    bids.members = bids.matches[bids.matches["group_component"] == bids.network]
    bids.address = f"#task-blocks_space-{MNI}/lica/{bids.network}"
    bids.reviews = tmp_path / "reviews"
    bids.reviews.mkdir()
    return bids


def states(bids):
    """The label and the decider of each subject's member of the network."""
    found = {}
    for member in bids.members.itertuples():
        row = bids.table(name=member.source).set_index("component").loc[member.component]
        found[member.participant_id] = (row["label"], row["decided_by"])
    return found


def download(page, path):
    with page.expect_download() as started:
        page.get_by_role("button", name="Download labels").click()
    started.value.save_as(path)
    return path


@pytest.mark.rig("browser")
def test_one_key_and_one_command_restore_a_network_in_everyone(study):
    before = states(study)
    assert len(before) == N_SUBJECTS
    assert {subject for subject in before if before[subject][0] == "noise"} == set(MOVERS)
    with opened(study.out / "group.html", study.address, webgl=False) as page:
        listed, findings = page.locator("#disagreements a"), page.get_by_text("for “group”")
        expect(listed).to_contain_text(list(MOVERS))
        expect(findings).to_be_visible()
        page.keyboard.press("s")
        path = download(page, study.reviews / "group.tsv")
        for _ in range(2):
            expect(page.locator("#disagreements li")).to_contain_text(["will change"] * 2)
            expect(findings).to_be_hidden()
            assert "sub-0" not in page.locator("body").inner_text() + page.url
            page.reload()
        page.keyboard.press("n")
        expect(listed).to_have_count(N_SUBJECTS + 1 - len(MOVERS))
        page.keyboard.press("u")
        withdrawal = download(page, study.out.parent / "withdrawal.tsv")

        study.run("--labels", path, "--denoise")
        assert states(study) == dict.fromkeys(before, ("signal", "group review"))
        deciders = pd.concat(map(tsv, study.out.rglob("sub-*lica_metrics.tsv")))["decided_by"]
        assert (deciders != "rules").sum() == N_SUBJECTS + 1
        cleaned = json.loads(only(study.out, f"{MOVERS[0]}*denoised_bold.json").read_text())
        assert cleaned["Denoising"]["Removed"] == []

        page.goto(study.out.as_uri() + "/" + listed.first.get_attribute("href"))
        mover = page.url.rpartition(".html")[0][-6:]
        expect(page.locator("#reason")).to_contain_text(
            "Decided by the group review. The rules: noise"
        )
        repeated = download(page, study.out.parent / "repeated.tsv")
        page.keyboard.press("n")
        download(page, study.reviews / "run.tsv")
        one = ("--reports-only", "--participant-label", mover)
        study.run("--labels", study.reviews, *one)
        assert states(study)[mover] == ("noise", "review")

        study.run("--reports-only", level="group")
        page.evaluate("localStorage.clear()")
        page.goto((study.out / "group.html").as_uri() + study.address)
        expect(page.locator("#reason")).to_contain_text("Decided by the group review")
        expect(page.locator("#disagreements li")).to_contain_text([f"{mover}: lica_"])
        expect(page.locator("#disagreements li")).to_contain_text("so it stays")
    study.run("--labels", withdrawal, *one)
    study.run("--labels", repeated, *one)
    assert states(study)[mover] == ("noise", "rules")


def write_group_review(bids, label, members, name="group.tsv"):
    rows = [
        f"{bids.network}\t{m.component}\t{label}\tn/a\tgroup review\t{m.source}\t"
        + RunResult(RunFiles(bids.out, m.source, "lica")).identity
        for m in members.itertuples()
    ]
    (path := bids.reviews / name).write_text("\n".join([GROUP_HEADER, *rows]))
    return path


@pytest.mark.rig("time")
def test_job_arrays_reruns_and_refusals(study):
    mover, before = MOVERS[0], states(study)
    path = write_group_review(study, "signal", study.members.query("participant_id != 'sub-01'"))
    one = ("--participant-label", mover)
    outcome = study.run("--labels", path, "--reports-only", *one, "01")
    assert "has no review" not in outcome.err
    assert states(study) == before | {mover: ("signal", "group review")}
    study.run(*one)
    assert states(study)[mover] == ("signal", "group review")
    assert (
        "give it to the participant level"
        in study.run("--labels", path, "--reports-only", level="group").err
    )

    other = write_group_review(study, "withdrawn", study.members, "other.tsv")
    study.attempt("--labels", study.reviews, *one).refused(65, path, other, "disagree")
    assert "no longer applies" in study.run(*one, "--high-pass", 40).out
    files = snapshot(study.out / mover)
    study.attempt("--labels", path, *one).refused(65, "another decomposition", "group level again")
    assert snapshot(study.out / mover) == files
    group_page.write_report(study.out, lambda *_: None)
    assert "1 run has changed since the matching" in (study.out / "group.html").read_text()


@pytest.mark.rig("browser")
def test_a_page_without_room_for_everyone_says_so_and_still_reviews_all(study, monkeypatch):
    monkeypatch.setattr(gallery, "MAX_PICTURES", 10)
    monkeypatch.setattr(group_page, "MAX_DETAILED", 3)
    group_page.write_report(study.out, lambda *_: None)
    least_typical = (
        tsv(only(study.out, "*subjects.tsv")).set_index("participant_id")["typicality"].idxmin()
    )
    with opened(study.out / "group.html", study.address, webgl=False) as page:
        expect(page.locator(".abridged")).to_contain_text("the maps of 2 of the 6 subjects")
        drawn = []
        for cell in page.locator(f'td[data-column="{study.network}"]').all():
            cell.click()
            if "no room" not in page.locator("#member").inner_text():
                expect(page.locator("#member img")).to_have_count(3)
                drawn.append(page.url.rpartition("/")[2])
        assert (len(drawn), least_typical in drawn) == (2, True)
        page.keyboard.press("4")
        table = tsv(download(page, study.reviews / "group.tsv"))
    assert set(table["noise_kind"]) == {"veins"}
    assert sorted(table["run"]) == sorted(study.members["source"])
