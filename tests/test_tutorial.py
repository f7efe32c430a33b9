"""The examples of the tutorial and of the Python page run, and give what those pages say."""

import os
import re
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from browsing import opened, settled
from datasets import COMMAND, REPOSITORY, only, tsv
from PIL import Image

from fmrilica.algorithms.simulation.network_coordinates import EXTRA_REGION, NETWORKS

DOCS = REPOSITORY / "docs"
TUTORIAL = (DOCS / "tutorial.md").read_text()
COUPLED = {"default mode", "frontoparietal"}


def run_examples(text, folder):
    programs = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}
    environ = os.environ | {"PATH": f"{COMMAND.parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        subprocess.run([*programs[language], code], cwd=folder, env=environ, check=True)


def review_as_the_tutorial_says(folder):
    """Label the visual network as signal. ``take_pictures.py`` needs the reports from before."""
    (before := folder / "before-review").mkdir()
    for name in ("group.html", "sub-01.html"):
        shutil.copy(folder / "results" / name, before)
    metrics = tsv(only(folder / "results/group", "*bootica_metrics.tsv"))
    (visual,) = metrics.query("network == 'visual'")["group_component"]
    with opened(folder / "results/group.html") as page:
        settled(page).get_by_role("button", name="Start a review").click()
        page.locator("#overview .entry", has_text=visual).click()
        page.keyboard.press("s")
        with page.expect_download() as started:
            page.get_by_role("button", name="Download labels").click()
        started.value.save_as(folder / "reviews" / started.value.suggested_filename)


def findings(results):
    """Return the significant tests, sorted by measure, with the names of their networks."""
    metrics = tsv(only(results / "group", "*bootica_metrics.tsv"))
    names = metrics.set_index("group_component")["network"]
    found = tsv(only(results / "group", "*_tests.tsv")).query("p_all_measures <= 0.05")
    pairs = found[["group_component", "other_component"]].to_numpy()
    found = found.assign(networks=[set(names[names.index.isin(pair)]) for pair in pairs])
    return [row for _, row in found.sort_values("measure").iterrows()]


def check_the_review_and_the_exclusion(results):
    quality = tsv(only(results / "group", "*_quality.tsv")).set_index("participant_id")
    assert list(quality["excluded"].dropna().index) == ["sub-06"]
    assert "framewise_displacement" in quality.loc["sub-06", "outlier"]
    assert len(list(results.glob("sub-*/func/*denoised_bold.nii.gz"))) == 14
    changed = [
        (path.name[:6], row.network, row.label)
        for path in sorted(results.glob("sub-*/func/*_desc-bootica_metrics.tsv"))
        for row in tsv(path).query("decided_by == 'group review' and noise_score >= 1").itertuples()
    ]
    assert changed == [("sub-03", "visual", "signal"), ("sub-08", "visual", "signal")]
    group = tsv(only(results / "group", "*bootica_metrics.tsv"))
    assert sorted(group.query("label == 'signal'")["network"]) == sorted(NETWORKS)
    assert (group["label"] == "noise").sum() == 3


def check_the_sentence(results):
    link, region = findings(results)
    assert (link["networks"], region["networks"]) == (COUPLED, {"default mode"})
    peak = region[["x", "y", "z"]].to_numpy(float)
    assert np.linalg.norm(peak - EXTRA_REGION) < 11
    sentence = " ".join(re.findall(r"^> (.*)", TUTORIAL, re.M)).replace("−", "-")
    of_link, of_region = (
        [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", brackets)]
        for brackets in re.findall(r"\((.*?)\)", sentence)
    )
    sizes = [link["effect"], link["t"], region["n_voxels"], region["t"]]
    assert [*of_link[:2], *of_region[:2]] == pytest.approx(sizes, rel=0.1)
    assert of_region[2:5] == pytest.approx(list(peak), abs=11)
    p_values = [link["p_all_measures"], region["p_all_measures"]]
    assert [of_link[-1], of_region[-1]] == pytest.approx(p_values, abs=4e-3)


@pytest.mark.rig("time")
@pytest.mark.rig("browser")
def test_the_tutorial_leads_to_its_sentence_and_the_python_page_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial", numbered=False)
    before, after = TUTORIAL.split("Press *Download labels*")
    run_examples(before, folder)
    review_as_the_tutorial_says(folder)
    run_examples(after, folder)
    check_the_review_and_the_exclusion(folder / "results")
    check_the_sentence(folder / "results")
    (interaction,) = findings(folder / "sessions/results")
    assert interaction["networks"] == COUPLED and interaction["effect"] < 0

    pictures = folder / "pictures"
    subprocess.run([sys.executable, DOCS / "take_pictures.py", folder, pictures], check=True)
    shown = re.findall(r"\(pictures/(.*?)\)", TUTORIAL)
    assert sorted(path.name for path in pictures.iterdir()) == sorted(shown)
    assert all(Image.open(pictures / name).height > 100 for name in shown)

    run_examples((DOCS / "python.md").read_text(), folder)
    assert nib.load(folder / "reliable.nii.gz").shape[3] >= 7
    assert len(tsv(only(folder / "work/mine/match", "*metrics.tsv"))) >= 5
