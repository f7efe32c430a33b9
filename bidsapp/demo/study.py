"""This module writes a simulated study as a BIDS dataset, with fMRIPrep's file names."""

from pathlib import Path

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.algorithms.simulation.study import BLOCK_SECONDS, Study, block_onsets
from fmrilica.algorithms.volumes.regridding import regrid
from fmrilica.formats.bids import dataset
from fmrilica.formats.io import files
from fmrilica.formats.io.images import write_volume, write_volumes
from fmrilica.formats.io.tables import write_table

SIMULATOR = "fmrilica simulator"
TASK = "blocks"
SPACE = "MNI152NLin2009cAsym"
BASELINE, NOISE = 1000.0, 10.0


def write_study(
    root: Path,
    study: Study,
    grid: Grid,
    n_runs: int = 1,
    space: str | None = SPACE,
    anatomy: tuple[Array, Grid] | None = None,
) -> None:
    """Write the runs, masks and events of every subject.

    If an ``anatomy`` is given, every subject gets it as a T1-weighted (T1w) image, and its tissue
    contrast also shows in the BOLD images.
    """
    description = {"Name": "A simulated study", "BIDSVersion": dataset.BIDS_VERSION}
    made_by = {"DatasetType": "derivative", "GeneratedBy": [{"Name": SIMULATOR}]}
    files.write_json(root / dataset.DESCRIPTION, description | made_by)
    space_entity = f"_space-{space}" if space else ""
    baseline = BASELINE
    if anatomy:  # tissue that is bright in the T1w image is dark in the BOLD images
        t1w = regrid(anatomy[0], anatomy[1].affine, grid.shape, grid.affine)[study.mask]
        baseline = BASELINE * (1.5 - t1w / t1w.max())
    for index in range(len(study.presence)):
        subject = f"sub-{index + 1:02d}"
        for run in range(n_runs):
            name = f"{subject}_task-{TASK}" + (f"_run-{run + 1}" if n_runs > 1 else "")
            data = study.run(index, run).data
            data *= NOISE
            data += baseline
            _write_run(root / subject / "func" / name, space_entity, study, grid, data)
        if anatomy:
            path = root / subject / "anat" / f"{subject}{space_entity}_desc-preproc_T1w.nii.gz"
            write_volume(path, anatomy[1], anatomy[0])


def write_participants(root: Path, study: Study) -> None:
    """Write participants.tsv, with each subject's group and a random age."""
    count = len(study.presence)
    table = {
        "participant_id": [f"sub-{index + 1:02d}" for index in range(count)],
        "group": np.where(study.is_patient, "patient", "control"),
        "age": np.random.default_rng(0).integers(20, 70, count),
    }
    write_table(root / "participants.tsv", pd.DataFrame(table))


def _write_run(prefix: Path, space_entity: str, study: Study, grid: Grid, data: Array) -> None:
    bold = f"{prefix}{space_entity}_desc-preproc_bold"
    domain = VolumeDomain(grid, study.mask)
    volumes = map(domain.to_frame, np.rint(data, out=data))
    write_volumes(f"{bold}.nii.gz", grid, volumes, len(data), tr=study.design.tr)
    sidecar = {"RepetitionTime": study.design.tr, "TaskName": TASK, "SkullStripped": True}
    files.write_json(f"{bold}.json", sidecar)
    write_volume(f"{prefix}{space_entity}_desc-brain_mask.nii.gz", grid, study.mask)
    onsets = block_onsets(study.design)
    events = {"onset": onsets, "duration": BLOCK_SECONDS, "trial_type": "blocks"}
    write_table(f"{prefix}_events.tsv", pd.DataFrame(events))
