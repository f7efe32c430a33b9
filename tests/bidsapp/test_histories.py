"""After any history of commands, what is presented as current is what a fresh run would give."""

import html
import random
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from datasets import AFFINE, MASK, QUICK, only, save, simulate, tsv
from running import run_command

from fmrilica.demo.study import write_participants

N_SUBJECTS = 6  # of which the last is added later
FAST = (*QUICK, "--permutations", 19, "--measures", "amplitude", "--export-melodic")


def flagged(page):
    """Return the titles of the results that a page marks as out of date."""
    text = page.read_text() if page.exists() else ""
    return [html.unescape(title) for title in re.findall(r"Out of date: (.*?), because", text)]


def bold_of(root, subject):
    return only(root / f"sub-{subject}", "*_bold.nii.gz")


class History:
    """A user's commands, and a record of what they last asked for."""

    def __init__(self, root, seed):
        self.root, self.bids, self.out = root, root / "bids", root / "out"
        self.rng, self.log = random.Random(seed), []
        study = simulate(self.bids, N_SUBJECTS)
        write_participants(self.bids, study)
        maps = np.zeros((*MASK.shape, 3), np.float32)
        maps[MASK] = study.maps.T
        self.maps = save(root / "maps.nii.gz", maps, AFFINE)
        shutil.move(self.bids / "sub-06", root / "sub-06")
        self.flags = {}  # of each subject's last decomposition
        self.commands, self.user_files = {}, {}
        for subject in self.present():
            self.flags[subject] = ()
        self.run("participant")

    def present(self):
        return sorted(path.name[4:] for path in self.bids.glob("sub-*"))

    def run(self, level, *flags, out=None):
        self.log += [] if out else [(level, *flags)]
        return run_command(self.bids, out or self.out, level, *FAST, *flags, may_fail=True)

    def someone(self):
        return self.rng.choice(sorted(self.flags.keys() & set(self.present())))

    def decompose(self, subject=None):
        subject = subject or self.someone()
        self.flags[subject] = self.rng.choice([(), ("--high-pass", 60), ("--random-seed", 1)])
        assert (
            self.run("participant", "--participant-label", subject, *self.flags[subject]).code == 0
        )

    def review(self):
        subject, path = self.someone(), self.root / "review.tsv"
        label = self.rng.choice(["noise", "signal"])
        path.write_text(f"component\tlabel\tdecided_by\nlica_02\t{label}\treview\n")
        only_pages = self.rng.choice([(), ("--reports-only",)])
        self.run("participant", "--participant-label", subject, "--labels", path, *only_pages)

    def clean(self):
        subject, mode = self.someone(), self.rng.choice(["aggressive", "nonaggressive"])
        flags = ("--participant-label", subject, *self.flags[subject], "--denoise", mode)
        assert self.run("participant", *flags).code == 0

    def change_input(self):
        image = nib.load(path := bold_of(self.bids, self.someone()))
        data = image.get_fdata(dtype="f4")
        data[..., 30:] += MASK[..., None] * np.random.default_rng(len(self.log)).normal(
            0, 3, (*MASK.shape, 30)
        )
        save(path, data.astype("f4"))
        self.log.append(f"change {path.name}")

    def remove_input(self):
        if len(self.present()) > 5:
            shutil.rmtree(self.bids / f"sub-{(subject := self.someone())}")
            self.log.append(f"remove {subject}")

    def add_subject(self):
        if (self.root / "sub-06").exists():
            shutil.move(self.root / "sub-06", self.bids / "sub-06")
            self.decompose("06")

    def change_table(self):
        table = tsv(self.bids / "participants.tsv")
        table["age"] = self.rng.sample(range(20, 70), N_SUBJECTS)
        table.to_csv(self.bids / "participants.tsv", sep="\t", index=False)
        self.log.append("change the table")

    def save_a_file(self):
        folder = self.rng.choice([self.out, *sorted(self.out.glob("sub-*/func/*melodic.ica"))])
        self.user_files[folder / "hand_labels_noise.txt"] = text = f"[{len(self.log)}]"
        (folder / "hand_labels_noise.txt").write_text(text)

    def group(self, *flags):
        """Run the group level, and remember the command as the one that made what it rewrote."""
        before = {path: path.stat().st_mtime_ns for path in self.out.glob("group/*_desc-*.tsv")}
        self.run("group", *flags)
        for path in self.out.glob("group/*_desc-*.tsv"):
            if path.stat().st_mtime_ns != before.get(path):
                self.commands[path.name] = flags

    def match(self):
        self.group("--random-seed", self.rng.choice([0, 1]))

    def compare(self):
        maps = self.rng.choice([(), ("--networks", self.maps)])
        units = self.rng.choice([(), ("--dual-units", "noise")])
        self.group(*maps, *units, *self.rng.choice([("--dual-regression",), ("--compare", "age")]))

    def play(self, n_steps):
        steps = (self.decompose, self.review, self.clean, self.change_input, self.remove_input)
        steps += (self.add_subject, self.change_table, self.save_a_file, self.match)
        for _ in range(n_steps):
            self.rng.choice([*steps, self.compare, self.compare])()

    def fresh_subject(self, subject, fresh):
        """Make from scratch what the subject's sidecars and labels say was asked for."""
        flags = ("--participant-label", subject, *self.flags[subject])
        self.run("participant", *flags, out=fresh)
        metrics = tsv(only(self.out / f"sub-{subject}", "*lica_metrics.tsv"))
        metrics[["component", "label"]].to_csv(self.root / "labels.tsv", sep="\t", index=False)
        cleaned = list((self.out / f"sub-{subject}").rglob("*denoised_bold.json"))
        mode = [m for path in cleaned for m in re.findall(r'"Mode": "(\w+)"', path.read_text())]
        denoise = ("--denoise", *mode) if mode else ()
        self.run("participant", *flags, "--labels", self.root / "labels.tsv", *denoise, out=fresh)

    def check(self):
        """Compare every table that no page marks with a fresh one. Return how many there were."""
        assert {path: path.read_text() for path in self.user_files} == self.user_files, self.log
        fresh, n_compared = self.root / "fresh", 0
        shutil.rmtree(fresh, ignore_errors=True)
        self.run("participant", "--reports-only")  # it sees the inputs that changed since
        for subject in sorted(self.flags):
            if subject in self.present():
                self.fresh_subject(subject, fresh)
            marked = " ".join(flagged(self.out / f"sub-{subject}.html"))
            for kind, pattern in {
                "decomposition": "lica_mixing",
                "denoised": "denoised_dvars",
            }.items():
                for path in (
                    [] if kind in marked else self.out.glob(f"sub-{subject}/*/*{pattern}.tsv")
                ):
                    n_compared += self.same(path, fresh)
        marked, last = flagged(self.out / "group.html"), None
        for name, flags in sorted(self.commands.items(), key=lambda item: str(item[1])):
            method, ending = re.search(r"desc-(\w+)_(\w+)", name).groups()
            kind = {
                "tests": "comparison",
                "amplitudes": "mean networks",
                "matches": "matching",
            }.get(ending)
            is_marked = any(
                f"the {kind} of" in title and f"({method})" in title for title in marked
            )
            if kind and not is_marked and (self.out / "group" / name).exists():
                if flags != last:
                    self.run("group", *(last := flags), out=fresh)
                n_compared += self.same(self.out / "group" / name, fresh)
        return n_compared

    def same(self, path, fresh):
        expected = fresh / path.relative_to(self.out)
        assert expected.exists(), (path.name, self.log)
        pd.testing.assert_frame_equal(tsv(path), tsv(expected), obj=f"{path.name} after {self.log}")
        return 1


@pytest.fixture(autouse=True)
def small_pages(app, monkeypatch):
    """Only the banners are read here, so the pages need no pictures."""

    def subject_page(root, subject, threads):
        (root / f"sub-{subject}.html").write_text("<main></main>")

    def group_page(root, progress):
        (root / "group.html").write_text("<main></main>")

    monkeypatch.setattr("fmrilica.interfaces.participant.report.write_report", subject_page)
    monkeypatch.setattr("fmrilica.interfaces.group.report.write_report", group_page)


@pytest.mark.rig("time")
@pytest.mark.parametrize("seed", range(4))
def test_what_is_not_marked_equals_a_fresh_run(tmp_path, seed):
    history = History(tmp_path, seed)
    for _ in range(2):
        history.compare()
        history.play(7)
        assert history.check() >= 2
    for subject in history.present():  # bringing all up to date clears the marks
        history.decompose(subject)
    for folder in set(history.flags) - set(history.present()):
        shutil.rmtree(history.out / f"sub-{folder}")
        del history.flags[folder]
    history.user_files = {path: text for path, text in history.user_files.items() if path.exists()}
    history.group("--compare", "age")
    assert not [title for title in flagged(history.out / "group.html") if "(lica)" in title]
    assert history.check() >= 8


CHANGES = {
    "change_input": "_bold.nii.gz has changed",
    "change_table": "participants.tsv has changed",
    "add_subject": "sub-06_task-blocks_space-MNI152NLin2009cAsym was added",
    "clean": "was prepared or denoised again",
}


@pytest.mark.rig("time")
@pytest.mark.parametrize("change", CHANGES)
def test_each_change_marks_the_comparison_with_its_cause(tmp_path, change):
    history = History(tmp_path, 0)
    history.group("--compare", "age")
    assert flagged(history.out / "group.html") == []
    getattr(history, change)()
    said = history.run("group", "--reports-only").err
    for text in (said, html.unescape((history.out / "group.html").read_text())):
        assert re.search(f"Out of date: the comparison of 'age'[^<\n]*{CHANGES[change]}", text)
