"""The examples of the tutorial and of the Python page run, and give what those pages say."""

import os
import re
import subprocess
import sys

import nibabel as nib
import pytest
from datasets import COMMAND, REPOSITORY, only, tsv


def page(name):
    return (REPOSITORY / "docs" / name).read_text()


def run_examples(name, folder):
    programs = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}
    environ = os.environ | {"PATH": f"{COMMAND.parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page(name), re.M | re.S):
        subprocess.run([*programs[language], code], cwd=folder, env=environ, check=True)


@pytest.mark.rig("time")
def test_the_tutorial_leads_to_its_sentence_and_the_python_page_runs(tmp_path):
    run_examples("tutorial.md", tmp_path)
    assert list(tmp_path.glob("reviews/*.tsv"))
    assert len(list(tmp_path.glob("results/sub-*/func/*denoised_bold.nii.gz"))) == 12
    networks = tsv(only(tmp_path / "results/group", "*bootica_metrics.tsv"))
    assert (networks["label"] == "signal").sum() == 7
    found = tsv(only(tmp_path / "results/group", "*_tests.tsv")).query("p_all_measures <= 0.05")
    link, region = (row for _, row in found.sort_values("measure").iterrows())
    assert region["group_component"] in (link["group_component"], link["other_component"])
    sentence = " ".join(re.findall(r"^> (.*)", page("tutorial.md"), re.M)).replace("−", "-")
    quoted = [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", sentence)[1:10]]
    sizes = [link["effect"], link["t"], region["n_voxels"], region["t"]]
    assert [*quoted[:2], *quoted[3:5]] == pytest.approx(sizes, rel=0.1)
    assert quoted[5:8] == pytest.approx(list(region[["x", "y", "z"]]), abs=11)
    assert quoted[2::6] == pytest.approx(
        [own["p_all_measures"] for own in (link, region)], abs=4e-3
    )

    run_examples("python.md", tmp_path)
    assert nib.load(tmp_path / "reliable.nii.gz").shape[3] >= 7
    assert len(tsv(only(tmp_path / "work/mine/match", "*metrics.tsv"))) >= 3
