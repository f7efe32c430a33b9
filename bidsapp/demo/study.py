"""This module writes a simulated study as a BIDS dataset, with fMRIPrep's file names."""

from pathlib import Path

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.algorithms.simulation.study import BLOCK_SECONDS, Study, StudyRecipe, block_onsets
from fmrilica.algorithms.simulation.surface_study import SurfaceStudy
from fmrilica.algorithms.volumes.displacement import framewise_displacement
from fmrilica.algorithms.volumes.regridding import regrid
from fmrilica.formats.bids import dataset
from fmrilica.formats.bids.confounds import MOTION_COLUMNS
from fmrilica.formats.io import files, image_names
from fmrilica.formats.io.images import write_volume, write_volumes
from fmrilica.formats.io.surfaces import write_frames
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
    _write_description(root)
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


def write_surface_study(root: Path, study: SurfaceStudy, space: str) -> None:
    """Write the GIFTI pair, the motion table and the events of every subject."""
    _write_description(root)
    domain, tr = study.domain, study.design.tr
    for index in range(len(study.is_patient)):
        subject, run = f"sub-{index + 1:02d}", study.run(index)
        prefix = root / subject / "func" / f"{subject}_task-{TASK}"
        bold = Path(f"{prefix}_space-{space}_bold{image_names.NIFTI}")
        frames = np.array([domain.to_frame(row) for row in np.rint(BASELINE + NOISE * run.data)])
        for path in image_names.files_of(write_frames(bold, domain.grid, frames, (), tr)):
            sidecar = path.with_name(path.name.replace(image_names.METRIC, ".json"))
            files.write_json(sidecar, {"RepetitionTime": tr, "TaskName": TASK})
        table = pd.DataFrame(run.motion, columns=list(MOTION_COLUMNS))
        table["framewise_displacement"] = framewise_displacement(run.motion)
        write_table(f"{prefix}_desc-confounds_timeseries.tsv", table)
        _write_events(prefix, study.design)


def write_participants(root: Path, study: Study | SurfaceStudy) -> None:
    """Write participants.tsv, with each subject's group and a random age."""
    count = len(study.is_patient)
    table = {
        "participant_id": [f"sub-{index + 1:02d}" for index in range(count)],
        "group": np.where(study.is_patient, "patient", "control"),
        "age": np.random.default_rng(0).integers(20, 70, count),
    }
    write_table(root / "participants.tsv", pd.DataFrame(table))


def _write_description(root: Path) -> None:
    description = {"Name": "A simulated study", "BIDSVersion": dataset.BIDS_VERSION}
    made_by = {"DatasetType": "derivative", "GeneratedBy": [{"Name": SIMULATOR}]}
    files.write_json(root / dataset.DESCRIPTION, description | made_by)


def _write_run(prefix: Path, space_entity: str, study: Study, grid: Grid, data: Array) -> None:
    bold = f"{prefix}{space_entity}_desc-preproc_bold"
    domain = VolumeDomain(grid, study.mask)
    volumes = map(domain.to_frame, np.rint(data, out=data))
    write_volumes(f"{bold}.nii.gz", grid, volumes, len(data), tr=study.design.tr)
    sidecar = {"RepetitionTime": study.design.tr, "TaskName": TASK, "SkullStripped": True}
    files.write_json(f"{bold}.json", sidecar)
    write_volume(f"{prefix}{space_entity}_desc-brain_mask.nii.gz", grid, study.mask)
    _write_events(prefix, study.design)


def _write_events(prefix: Path, design: StudyRecipe) -> None:
    events = {"onset": block_onsets(design), "duration": BLOCK_SECONDS, "trial_type": "blocks"}
    write_table(f"{prefix}_events.tsv", pd.DataFrame(events))
