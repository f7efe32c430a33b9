"""This module writes a simulated study as a BIDS dataset, with fMRIPrep's file names."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.algorithms.simulation.study import BLOCK_SECONDS, Study, StudyRecipe, block_onsets
from fmrilica.algorithms.simulation.surface_study import SurfaceStudy
from fmrilica.algorithms.simulation.volume_study import VolumeStudy
from fmrilica.algorithms.volumes.displacement import framewise_displacement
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


def subject_id(index: int) -> str:
    return f"sub-{index + 1:02d}"


def write_study(
    root: Path, study: Study, grid: Grid, n_runs: int = 1, space: str | None = SPACE
) -> None:
    """Write the runs, masks and events of a study whose networks lie at random places."""
    _write_description(root)
    domain = VolumeDomain(grid, study.mask)
    for index in range(len(study.presence)):
        subject = subject_id(index)
        for run in range(n_runs):
            name = f"{subject}_task-{TASK}" + (f"_run-{run + 1}" if n_runs > 1 else "")
            data = study.run(index, run).data
            data *= NOISE
            data += BASELINE
            _write_run(root / subject / "func" / name, space, domain, study.design, data)


def write_volume_study(
    root: Path,
    study: VolumeStudy,
    space: str,
    anatomy: tuple[Array, Grid],
    sessions: Sequence[str] = (),
) -> None:
    """Write the runs, masks, confounds and events of a study in a template brain.

    Every subject gets the same ``anatomy`` as a T1-weighted (T1w) image, and one run in each of
    the ``sessions``. Without sessions, a subject has one run.
    """
    _write_description(root)
    session_entities = [[f"ses-{label}"] for label in sessions] or [[]]
    for index in range(len(study.is_patient)):
        subject = subject_id(index)
        t1w = root / subject / "anat" / f"{subject}_space-{space}_desc-preproc_T1w.nii.gz"
        write_volume(t1w, anatomy[1], anatomy[0])
        for number, session in enumerate(session_entities):
            name = "_".join([subject, *session, f"task-{TASK}"])
            prefix, run = root.joinpath(subject, *session, "func", name), study.run(index, number)
            _write_run(prefix, space, study.brain.domain, study.design, run.data)
            _write_confounds(prefix, run.motion, run.tissue_signals)


def write_surface_study(root: Path, study: SurfaceStudy, space: str) -> None:
    """Write the GIFTI pair, the motion table and the events of every subject."""
    _write_description(root)
    domain, tr = study.domain, study.design.tr
    for index in range(len(study.is_patient)):
        subject, run = subject_id(index), study.run(index)
        prefix = root / subject / "func" / f"{subject}_task-{TASK}"
        bold = Path(f"{prefix}_space-{space}_bold{image_names.NIFTI}")
        frames = np.array([domain.to_frame(row) for row in np.rint(BASELINE + NOISE * run.data)])
        for path in image_names.files_of(write_frames(bold, domain.grid, frames, (), tr)):
            sidecar = path.with_name(path.name.replace(image_names.METRIC, ".json"))
            files.write_json(sidecar, {"RepetitionTime": tr, "TaskName": TASK})
        _write_confounds(prefix, run.motion, {})
        _write_events(prefix, study.design)


def write_participants(root: Path, study: Study | SurfaceStudy | VolumeStudy) -> None:
    """Write participants.tsv, with each subject's group and a random age."""
    count = len(study.is_patient)
    table = {
        "participant_id": [subject_id(index) for index in range(count)],
        "group": np.where(study.is_patient, "patient", "control"),
        "age": np.random.default_rng(0).integers(20, 70, count),
    }
    write_table(root / "participants.tsv", pd.DataFrame(table))


def _write_description(root: Path) -> None:
    description = {"Name": "A simulated study", "BIDSVersion": dataset.BIDS_VERSION}
    made_by = {"DatasetType": "derivative", "GeneratedBy": [{"Name": SIMULATOR}]}
    files.write_json(root / dataset.DESCRIPTION, description | made_by)


def _write_run(
    prefix: Path, space: str | None, domain: VolumeDomain, design: StudyRecipe, data: Array
) -> None:
    stem = f"{prefix}_space-{space}" if space else prefix
    bold = f"{stem}_desc-preproc_bold"
    volumes = map(domain.to_frame, np.rint(data, out=data))
    write_volumes(f"{bold}.nii.gz", domain.grid, volumes, len(data), tr=design.tr)
    sidecar = {"RepetitionTime": design.tr, "TaskName": TASK, "SkullStripped": True}
    files.write_json(f"{bold}.json", sidecar)
    write_volume(f"{stem}_desc-brain_mask.nii.gz", domain.grid, domain.mask)
    _write_events(prefix, design)


def _write_confounds(prefix: Path, motion: Array, tissue_signals: dict[str, Array]) -> None:
    columns = tissue_signals | dict(zip(MOTION_COLUMNS, motion.T, strict=True))
    columns["framewise_displacement"] = framewise_displacement(motion)
    write_table(f"{prefix}_desc-confounds_timeseries.tsv", pd.DataFrame(columns))


def _write_events(prefix: Path, design: StudyRecipe) -> None:
    events = {"onset": block_onsets(design), "duration": BLOCK_SECONDS, "trial_type": "blocks"}
    write_table(f"{prefix}_events.tsv", pd.DataFrame(events))
