"""Write the archive of today's format, which every later release must open.

    python tests/archive.py tests/data/format-N.tar.xz

It holds two small studies, each as ``bids`` and ``out``. ``volumes`` has two sessions, denoised
runs, both kinds of review, an exclusion and an interaction. ``surface`` has CIFTI and GIFTI runs.
"""

import sys
import tarfile
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import surface_data
from datasets import Bids, only, tsv
from running import run_command, without_forking
from small_surfaces import triangles

from fmrilica.algorithms.simulation import Study, StudyRecipe, brain_mask
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.derivatives.results import RunResult

N_SUBJECTS, SESSIONS, MASK = 5, ("pre", "post"), brain_mask((9, 10, 9))
SMALL = ("--n-components", 3, "--smoothing", 0, "--nprocs", 1)
COMPARE = ("--permutations", 19, "--nprocs", 1)
GROUP_FLAGS = {
    "volumes": ("--compare", "group:session", "--exclude", "sub-05", *COMPARE),
    "surface": ("--compare", "group", *COMPARE),
}


def write_groups(bids, count):
    rows = [(f"sub-0{n + 1}", ("control", "patient")[n % 2]) for n in range(count)]
    table = pd.DataFrame(rows, columns=["participant_id", "group"])
    table.to_csv(bids / "participants.tsv", sep="\t", index=False)


def write_volumes(root):
    bids = Bids(root / "bids", run_command)
    study = Study(MASK, StudyRecipe(40, n_networks=3, amplitude=4, blob_fwhm=2.5), N_SUBJECTS)
    for subject in range(N_SUBJECTS):
        for number, session in enumerate(SESSIONS):
            name = f"sub-0{subject + 1}_ses-{session}_task-a"
            data = np.zeros((*MASK.shape, study.design.n_volumes))
            data[MASK] = (1000 + 10 * study.run(subject, number).data.T).round()
            bids.bold(name, data)
            bids.events("onset\tduration\ttrial_type\n24\t12\tleft\n36\t12\tright\n", name)
    write_groups(bids.root, N_SUBJECTS)
    flags = (*SMALL, "--methods", "bootica")
    for level in ("participant", "group"):
        run_command(bids.root, bids.out, level, *flags)
    review = write_review(bids.out, root.parent / "reviews")
    run_command(bids.root, bids.out, "participant", *flags, "--denoise", "--labels", review)


def write_review(out, folder):
    """Label the last group component noise, and one of its members signal again."""
    matches = tsv(only(out, "*_matches.tsv"))
    members = matches[matches["group_component"] == matches["group_component"].max()]
    runs = [name.split("/")[-1].split("_desc-")[0] for name in members["source"]]
    table = members[["group_component", "component"]].assign(
        label="noise",
        decided_by="group review",
        run=runs,
        decomposition=[RunResult(RunFiles(out, run, "bootica")).identity for run in runs],
    )
    folder.mkdir()
    table.to_csv(folder / "group_labels.tsv", sep="\t", index=False)
    single = table[:1].assign(label="signal", decided_by="review").drop(columns="group_component")
    single.to_csv(folder / "run_labels.tsv", sep="\t", index=False)
    return folder


def write_surface_runs(bids):
    """Write four subjects. The first has a GIFTI pair, and the others have a CIFTI file."""
    models = surface_data.axis()
    for number in range(4):
        values = surface_data.series(models, number, n_volumes=24)[1].round()
        surface_data.add_run(bids, values, models, f"0{number + 1}", gifti=number == 0)
    write_groups(bids, 4)


def ellipsoid(side):
    """Stand in for a hemisphere. The results hold a copy of the mesh, and we ship no real one."""
    height, angle = np.linspace(-0.998, 0.998, surface_data.N), 2.4 * np.arange(surface_data.N)
    unit = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(angle), np.sin(angle)], height]
    outwards = {"L": -1, "R": 1}[side]
    points = (unit * [28, 70, 45] + [32 * outwards, -22, 15]).astype("f4")
    shapes = {"midthickness": points, "inflated": points, "sphere": (100 * unit).astype("f4")}
    return shapes, triangles(unit), outwards * unit[:, 0] > -0.9


@patch.object(surface_data, "mesh", ellipsoid)
def write_surfaces(root):
    write_surface_runs(root / "bids")
    meshes = surface_data.write_meshes(root.parent / "meshes")
    flags = ("--methods", "lica", "--meshes", meshes, *SMALL)
    run_command(root / "bids", root / "out", "participant", *flags)


def without_pages_and_logs(member):
    is_left_out = member.name.endswith((".html", "/logs")) or "/." in member.name
    return None if is_left_out and not member.name.endswith(".bidsignore") else member


def write_archive(path):
    with tempfile.TemporaryDirectory() as folder, without_forking():
        write_volumes(Path(folder, "volumes"))
        write_surfaces(Path(folder, "surface"))
        with tarfile.open(path, "x:xz") as archive:
            for name, flags in GROUP_FLAGS.items():
                study = Path(folder, name)
                run_command(study / "bids", study / "out", "group", *flags)
                archive.add(study, name, filter=without_pages_and_logs)


if __name__ == "__main__":
    write_archive(sys.argv[1])
