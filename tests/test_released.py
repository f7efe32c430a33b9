"""The first promise: a program written against a release keeps working.

Each tests/data/release-*.json was recorded from its release. Never edit one: add another.
The defaults of 0.2.0 were recorded later, from that release, and have a file of their own.
"""

import ast
import json
import subprocess
import sys

import archive
import numpy as np
import pytest
import released
import surface_data
from datasets import MASK, MNI, REPOSITORY, Bids, head, save, simulate
from running import without_forking

from fmrilica.demo.study import write_participants
from fmrilica.parser import build_parser

RELEASES = sorted(REPOSITORY.glob("tests/data/release-*.json"))
RECORDS = [*RELEASES, REPOSITORY / "tests/data/defaults-0.2.0.json"]
# Flags whose default was changed on purpose. Their old value must stay available.
CHANGED_DEFAULTS = ("--bootstrap-runs",)


def write_studies(root):
    write_participants(root / "group", simulate(root / "group", 4, n_volumes=120))
    save(root / f"group/sub-01/anat/sub-01_space-{MNI}_desc-preproc_T1w.nii.gz", 80.0 * MASK)
    mean, affine = head()
    data = mean[..., None] + np.random.default_rng(0).rayleigh(8, (*mean.shape, 12))
    Bids(root / "raw", None, raw=True).bold(data=data, space=None, affine=affine)
    archive.write_surface_runs(root / "surface")
    surface_data.write_meshes(root / "meshes")


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    root = tmp_path_factory.mktemp("released")
    write_studies(root / "studies")
    with without_forking():
        return released.observe(root / "studies", root / "out")


def lost(then, now):
    gone = [(part, name) for part, names in then.items() for name in names if name not in now[part]]
    return gone + [
        (part, name, item)
        for part, names in then.items()
        for name, items in names.items()
        for item in items
        if item not in now[part].get(name, items)
    ]


def test_nothing_that_was_released_is_lost(today):
    assert RELEASES
    for path in RELEASES:
        record = json.loads(path.read_text())
        record.pop("defaults", None)
        assert lost(record, today) == [], path.name


def can_be_asked_for(flag, shown):
    """Whether ``flag`` can be given the value whose repr is ``shown``."""
    parser, value = build_parser(), ast.literal_eval(shown)
    (dest,) = [action.dest for action in parser._actions if flag in action.option_strings]
    words = value if isinstance(value, tuple) else ["auto" if value is None else value]
    words = [] if isinstance(value, bool) else words
    try:
        parsed = getattr(parser.parse_args(["in", "out", "group", flag, *words]), dest)
    except SystemExit:
        return False
    return (tuple(parsed) if isinstance(parsed, list) else parsed) == value


def test_a_default_changes_only_on_purpose_and_if_a_flag_gives_the_old_value():
    now = {"defaults": released.defaults()}
    records = [json.loads(path.read_text()).get("defaults", {}) for path in RECORDS]
    assert len(records[-1]) > 100
    for then in records:
        kept = {name: old for name, old in then.items() if name not in CHANGED_DEFAULTS}
        assert lost({"defaults": kept}, now) == []
        for flag in then.keys() - kept.keys():
            assert can_be_asked_for(flag, *then[flag]), flag


def test_an_old_default_that_no_flag_gives_would_be_seen():
    assert can_be_asked_for("--threshold", "'percentile'")
    assert can_be_asked_for("--n-components", "None")
    assert not can_be_asked_for("--threshold", "'withdrawn'")
    assert not can_be_asked_for("--export-melodic", "False")


def test_a_loss_would_be_seen():
    then = {"outputs": {"a.tsv": ["x", "y"], "b.nii": []}}
    now = {"outputs": {"a.tsv": ["x", "z"], "c.nii": []}}
    assert lost(then, now) == [("outputs", "b.nii"), ("outputs", "a.tsv", "y")]


@pytest.mark.parametrize("command", [["fmrilica", "--version"], ["fmrilica.boutiques"]])
def test_released_modules_still_run(command):
    assert "fmrilica" in subprocess.check_output([sys.executable, "-m", *command], text=True)
