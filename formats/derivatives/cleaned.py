"""This module describes what a cleaning is asked to do, and the sidecars of the cleaned series."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives.outputs import CleanedFiles, RunFiles
from fmrilica.formats.derivatives.sidecars import Denoising
from fmrilica.formats.io.image_names import DTSERIES, METRIC, as_gifti

# These BIDS keys stay true when noise is removed from a series.
_PASSED_ON = (
    *("TaskName", "SkullStripped", "Resolution", "Density", "SpatialReference", "StartTime"),
    *("SliceTimingCorrected", "SliceTiming", "SliceEncodingDirection", "DelayTime", "EchoTime"),
    *("PhaseEncodingDirection", "TotalReadoutTime"),
)


def hemisphere_files(result: RunFiles, side: str) -> CleanedFiles:
    """Return the files of one cleaned hemisphere of a run that was decomposed as a GIFTI pair."""
    name = as_gifti(result.plain("denoised"), side).name.partition("_desc-")[0]
    return CleanedFiles(result.root, name, result.method)


@dataclass(frozen=True)
class Version:
    """A version is the file of a run in one space. ``source`` is its BIDS URI."""

    path: Path
    source: str
    metadata: dict[str, Any]

    def cleaned_files(self, result: RunFiles) -> CleanedFiles:
        """Return the files that hold this version after it is cleaned with ``result``."""
        own = entities.without(entities.parse(self.path.name), "desc")
        name = entities.join(own)
        if "hemi" in own and entities.join(entities.without(own, "hemi")) == result.name:
            # A pair that was decomposed is named like its maps, wherever its input has ``hemi``.
            return hemisphere_files(result, own["hemi"])
        return CleanedFiles(result.root, name, result.method)

    @property
    def output_key(self) -> str:
        """Return the key of the cleaned series among those files, which depends on its format."""
        ending = self.path.name.partition("_bold")[2]
        return {DTSERIES: "cifti", METRIC: "gifti"}.get(ending, "denoised")

    def sidecar(self, tr: float, denoising: Denoising) -> dict[str, Any]:
        """Return the cleaned series' sidecar, with all that BIDS requires of a derivative."""
        parsed = entities.parse(self.path.name)
        return {
            "RepetitionTime": tr,
            "Sources": [self.source],
            "Description": (
                "The source BOLD series with its noise components removed. It was not smoothed or "
                "filtered."
            ),
            "TaskName": parsed["task"],
            "SkullStripped": False,
            "SpatialReference": self.source,
            **({"Resolution": "The same as in the source file."} if "res" in parsed else {}),
            **{key: self.metadata[key] for key in _PASSED_ON if key in self.metadata},
            "Denoising": denoising,
        }


@dataclass(frozen=True)
class Cleaning:
    """This is a request to clean all ``versions`` of a run.

    The first version is the one that was decomposed. The others were selected by ``spaces``.
    """

    result: RunFiles
    mode: str
    spaces: tuple[str, ...]
    versions: tuple[Version, ...]
