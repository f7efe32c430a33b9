"""What the manual says of the product is so, and its links lead somewhere."""

import ast
import re

import pytest
import yaml
from datasets import REPOSITORY

from fmrilica import __version__
from fmrilica.parser import build_parser

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
OF_OTHER_PROGRAMS = {
    *("--rm", "--user", "--platform", "--no-eval", "--cleanenv", "--partition", "--time"),
    *("--datasets", "--nuisance-regressors", "--level", "--study-only", "--surface"),
    "--longitudinal",
}


def page(name):
    return (REPOSITORY / "docs" / name).read_text()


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
