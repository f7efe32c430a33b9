"""The manual: its examples run, and what it says of them and of the product is so."""

import ast
import os
import re
import subprocess
import sys

import nibabel as nib
import pytest
import yaml
from datasets import COMMAND, REPOSITORY, only, tsv

from fmrilica import __version__
from fmrilica.parser import build_parser

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
OF_OTHER_PROGRAMS = {
    *("--rm", "--user", "--platform", "--no-eval", "--cleanenv", "--partition", "--time"),
    *("--datasets", "--nuisance-regressors", "--level", "--study-only", "--surface"),
}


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


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere_and_flags_exist(path):
    text = path.read_text()
    for name, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", text):
        target = path.parent / name if name else path
        assert target.exists()
        assert not anchor or anchor in anchors(target)
    ours = {flag for action in build_parser()._actions for flag in action.option_strings}
    assert set(re.findall(r"(?<![\w#-])--[a-z][a-z-]+", text)) - ours - OF_OTHER_PROGRAMS == set()


def test_the_troubleshooting_page_quotes_real_messages():
    quoted = re.findall(r"^\| `([^`]+)` \|", page("troubleshooting.md"), re.MULTILINE)
    folders = ("algorithms", "bidsapp", "formats", "interfaces", "workflows")
    trees = [
        ast.parse(path.read_text()) for f in folders for path in REPOSITORY.glob(f"{f}/**/*.py")
    ]
    texts = [str(n.value) for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Constant)]
    assert len(quoted) > 20
    assert [words for words in quoted if not any(words in text for text in texts)] == []


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((REPOSITORY / "CITATION.cff").read_text())["version"] == __version__
