"""The first promise: a program written against a release keeps working.

Each tests/data/release-*.json was recorded from its release. Never edit one: add another.
"""

import json
import subprocess
import sys

import numpy as np
import pytest
import released
from datasets import MASK, MNI, REPOSITORY, Bids, head, save, simulate

from fmrilica.demo.study import write_participants

RELEASES = sorted(REPOSITORY.glob("tests/data/release-*.json"))


def write_studies(root):
    write_participants(root / "group", simulate(root / "group", 4, n_volumes=120))
    save(root / f"group/sub-01/anat/sub-01_space-{MNI}_desc-preproc_T1w.nii.gz", 80.0 * MASK)
    mean, affine = head()
    data = mean[..., None] + np.random.default_rng(0).rayleigh(8, (*mean.shape, 12))
    Bids(root / "raw", None, raw=True).bold(data=data, space=None, affine=affine)


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    root = tmp_path_factory.mktemp("released")
    write_studies(root / "studies")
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
        assert lost(json.loads(path.read_text()), today) == [], path.name


def test_a_loss_would_be_seen():
    then = {"outputs": {"a.tsv": ["x", "y"], "b.nii": []}}
    now = {"outputs": {"a.tsv": ["x", "z"], "c.nii": []}}
    assert lost(then, now) == [("outputs", "b.nii"), ("outputs", "a.tsv", "y")]


@pytest.mark.parametrize("command", [["fmrilica", "--version"], ["fmrilica.boutiques"]])
def test_released_modules_still_run(command):
    assert "fmrilica" in subprocess.check_output([sys.executable, "-m", *command], text=True)
