"""The numbers that the reports quote come from the code that uses them."""

import html
import json
import re
import tarfile

import pytest
from datasets import REPOSITORY

from fmrilica.algorithms import arrays, merging
from fmrilica.algorithms.bootstrap import groups
from fmrilica.algorithms.group import presence
from fmrilica.algorithms.ica import topoica
from fmrilica.algorithms.lattice import endmembers
from fmrilica.algorithms.measures import agreement, task
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.settings import Settings
from fmrilica.interfaces.participant.compare import CompareMethods
from fmrilica.reports import group, pages, participant
from fmrilica.reports import task as task_section
from fmrilica.reports.drawing import pictures

# Each row has a constant, another value for it, and a phrase that quotes it. The phrase is then
# completed by the value that made the stored results of release 0.2, and by the other value.
QUOTED = [
    (merging, "SHARED_COURSE_R", 0.71, "correlated at {} or more", "0.65", "0.71"),
    (merging, "FURTHER_PIECE_R", 0.52, "({} for a further piece)", "0.6", "0.52"),
    (endmembers, "MAP_RIDGE", 0.33, "(λ = {})", "0.5", "0.33"),
    (arrays, "ACTIVE_Z", 2.5, "excess over {}. ", "2", "2.5"),
    (arrays, "ACTIVE_Z", 2.5, "max(u − {}, 0)", "2", "2.5"),
    (groups, "RARE", 0.2, "than {} of the resamples", "a tenth", "0.2"),
    (topoica, "NEIGHBOUR_WEIGHT", 0.4, "neighbours had a weight of {}. ", "0.25", "0.4"),
    (presence, "FOUND", 0.9, "probability above {}. ", "0.5", "0.9"),
    (agreement, "AGREEMENT_R", 0.8, "maps correlate at {} or more", "0.7", "0.8"),
    (task, "TOP_SHARE", 0.07, "top {} of voxels", "1%", "7%"),
    (pictures, "DEFAULT_CUT", 4.0, "thresholded at |z| = {} and", "3", "4"),
    (pictures, "DEFAULT_CUT", 4.0, "thresholded at {} times", "three", "4"),
    (task_section, "DIFFERENCE_CUT", 1.2, "differences at {}. ", "1.5", "1.2"),
]


def descriptions():
    return pages._environment().get_template("method_descriptions.html.j2").module


def report_text(root):
    """Return the text of both reports, and of the methods that the stored study did not use."""
    pages._environment.cache_clear()
    participant.write_report(root, "01")
    group.write_report(root, lambda done, total: None)
    parts = [(root / name).read_text() for name in ("sub-01.html", "group.html")]
    sidecar = json.loads(next(root.glob("sub-01/func/*lica_decomposition.json")).read_text())
    sidecar["Settings"] = vars(Settings(lica_mode="robust"))
    parts += [descriptions().lica(sidecar), descriptions().topoica(sidecar)]
    pages._environment.cache_clear()
    text = re.sub(r"<script.*?</script>", "", " ".join(parts), flags=re.DOTALL)
    return " ".join(html.unescape(text).split())


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    """The text with the real constants, and with other values."""
    root = tmp_path_factory.mktemp("format-2")
    with tarfile.open(REPOSITORY / "tests/data/format-2.tar.xz") as archive:
        archive.extractall(root, filter="data")
    for path in root.glob("sub-01/func/*_decomposition.json"):  # only an automatic order merges
        sidecar = json.loads(path.read_text())
        sidecar["Settings"]["n_components"] = None
        path.write_text(json.dumps(sidecar))
    CompareMethods(output_dir=str(root), subject="01").run_in(root)
    with pytest.MonkeyPatch.context() as patch:
        for module, name, value, *_ in QUOTED:
            patch.setattr(module, name, value)
        patch.setattr(pictures, "MATRIX_PIXELS", 20)
        changed = report_text(root)
    return report_text(root), changed


@pytest.mark.parametrize("row", QUOTED, ids=lambda row: row[1])
def test_changing_a_constant_changes_the_text(texts, row):
    phrase, released, other = row[3:]
    assert texts[1].count(phrase.format(other)) > 0
    assert texts[1].count(phrase.format(released)) == 0


@pytest.mark.parametrize("row", QUOTED, ids=lambda row: row[1])
def test_released_results_are_described_with_the_values_that_made_them(texts, row):
    """If a change of a constant fails this, make the text quote the old value for old formats."""
    phrase, released, _ = row[3:]
    assert texts[0].count(phrase.format(released)) > 0


def test_the_size_of_the_similarity_matrix_is_quoted(texts):
    assert texts[1].count("reduced to at most 20 rows") == 1


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_description_and_a_reference(method):
    assert callable(getattr(descriptions(), method))
    assert descriptions().references[method]
