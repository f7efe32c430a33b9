"""What nipype would take from an earlier run, or from the user's settings."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from datasets import COMMAND, MASK, QUICK, only, save


@pytest.mark.parametrize("fate", ["moved", "purged", "cut short"])
def test_a_work_folder_that_was_moved_or_purged_is_mended(bids, tmp_path, fate):
    bids.bold()
    bids.run("-w", work := tmp_path / "work")
    before = bids.table("mixing")
    if fate == "moved":
        work = shutil.move(work, tmp_path / "elsewhere")
    for path in [] if fate == "moved" else list(work.rglob("*.np[yz]")):
        path.unlink() if fate == "purged" else os.truncate(path, 9)
    bids.run("-w", work, "--methods", "lica", "pca")
    assert bids.table("mixing").equals(before)
    assert len(bids.table(method="pca")) == 3
    assert not list(bids.out.rglob("*_pending"))


def test_two_masks_of_one_size_and_time_are_told_apart(bids, tmp_path):
    bids.bold()
    for name, side in (("low", np.less), ("top", np.greater)):
        mask = MASK & side(np.indices(MASK.shape)[2], 8)
        os.utime(path := save(tmp_path / f"{name}.nii", mask), (1e9, 1e9))
        bids.run("-w", tmp_path / "work", "--mask", path)
        assert (bids.used_mask() == mask).all()


@pytest.mark.rig("time")
def test_a_users_nipype_settings_are_not_ours(bids, tmp_path):
    bids.bold()
    (tmp_path / "nipype.cfg").write_text(
        "[execution]\nremove_node_directories = true\nwrite_provenance = true\n"
        "use_relative_paths = true\n[monitoring]\nenabled = true\n"
    )
    command = map(str, (COMMAND, bids.root, bids.out, "participant", *QUICK))
    done = subprocess.run(list(command), cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert only(bids.out, "*lica_mixing.tsv")
