"""This module corrects a raw run for head motion."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.parallel import stream_map
from fmrilica.algorithms.volumes.brain_mask import first_moments
from fmrilica.algorithms.volumes.masking import has_baseline
from fmrilica.algorithms.volumes.realignment import MIN_SLICES, Realigner
from fmrilica.formats.bids.confounds import MOTION_COLUMNS, motion_table
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.io.images import Image, write_volumes
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import RunStep, StepOutputs
from fmrilica.interfaces.preparation.bad_volumes import SeriesInputs


class _Outputs(StepOutputs):
    bold = File(exists=True)
    motion = File(exists=True)


class Realign(RunStep):
    """This node aligns every volume to the first steady-state volume.

    If that cannot work, it warns and passes the run on unchanged.
    """

    input_spec = SeriesInputs
    output_spec = _Outputs

    def work(self) -> dict[str, Any]:
        image = Image(self.inputs.bold)
        if reason := self._reason_to_skip(image):
            self.record.warnings.append(f"Motion was not corrected, because {reason}.")
            return {"bold": self.inputs.bold}
        self._motion: list[Array] = []
        path = self.folder / "realigned.nii"
        write_volumes(path, image.grid, self._realigned(image), image.n_volumes)
        motion = pd.DataFrame(np.array(self._motion)).ffill().fillna(0).to_numpy()
        write_table(self.folder / "motion.tsv", motion_table(motion, image.grid.head_scale))
        self.record.facts |= {"MotionCorrected": True, "MotionFit": "Gauss-Newton"}
        return {"bold": str(path), "motion": str(self.folder / "motion.tsv")}

    def _reason_to_skip(self, image: Image) -> str | None:
        """Return why the run cannot be realigned, or None if it can."""
        if min(image.grid.shape) < MIN_SLICES:
            return f"the run has fewer than {MIN_SLICES} slices"
        volumes = image.volumes_without(self.inputs.n_dummy, self.inputs.left_out)
        mean, std = first_moments(volumes, 6)
        if not has_baseline(mean, std) or mean.std() < np.median(std):
            return "the volumes show no anatomy that could be used to align them"
        return None

    def _realigned(self, image: Image) -> Iterator[Array]:
        """Yield the realigned volumes, and collect their motion parameters in ``_motion``."""
        reference = image.volume(self.inputs.n_dummy)
        realigner, reference_bytes = Realigner(reference, image.grid.affine), reference.tobytes("F")

        def realign(numbered: tuple[int, Array]) -> tuple[Array, Array]:
            index, volume = numbered
            if index in self.inputs.left_out or not (np.abs(volume) > 0).any():
                return volume, np.full(6, np.nan)
            is_reference = volume.tobytes("F") == reference_bytes
            motion = np.zeros(6) if is_reference else realigner.estimate(volume)
            return realigner.undo(volume, motion), motion

        numbered = enumerate(image.volumes())
        for volume, motion in stream_map(realign, numbered, self.inputs.num_threads):
            self._motion.append(motion)
            self.report_progress(len(self._motion), image.n_volumes)
            yield volume


def realigned_as_recorded(image: Image, result: RunResult, folder: Path, threads: int) -> Image:
    """Realign a run as it was for its decomposition, with the motion in the derivatives."""
    motion = result.table("motion")[list(MOTION_COLUMNS)].to_numpy()
    realigner = Realigner(image.volume(result.sidecar["DummyScans"]), image.grid.affine)
    pairs = zip(image.volumes(), motion, strict=True)
    realigned = stream_map(lambda pair: realigner.undo(*pair), pairs, threads)
    write_volumes(folder / "realigned.nii", image.grid, realigned, image.n_volumes)
    return Image(folder / "realigned.nii")
