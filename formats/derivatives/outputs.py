"""This module names every output file, and says which files are published together."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from fmrilica.formats.bids import entities
from fmrilica.formats.io import image_names
from fmrilica.formats.io.surfaces import MESH_KINDS

FORMAT_VERSION = 3

# Images are listed here as volumes. ``image_names`` says how surfaces are named instead.
# All methods of a run share these files.
RUN_OUTPUTS = {
    "mask": "desc-brain_mask.nii.gz",
    "mask_sidecar": "desc-brain_mask.json",
    "mean": "desc-mean_underlay.nii.gz",
    "anatomy": "desc-anat_underlay.nii.gz",
    **{kind: f"desc-brain_{kind}.surf.gii" for kind in MESH_KINDS},
    "motion": "desc-motion_timeseries.tsv",
    "registration": "desc-registration_figure.png",
    "glm": "desc-glm_tmap.nii.gz",
    "glm_overlap": "desc-glm_overlap.tsv",
    "sweep": "desc-methods_sweep.tsv",
    "comparison": "desc-methods_comparison.tsv",
    "agreement": "desc-methods_agreement.tsv",
}
# These files hold one method's decomposition of a run.
METHOD_OUTPUTS = {
    "components": "desc-{method}_components.nii.gz",
    "thresholded": "desc-{method}Thresh_components.nii.gz",
    "mixing": "desc-{method}_mixing.tsv",
    "metrics": "desc-{method}_metrics.tsv",
    "columns": "desc-{method}_metrics.json",
    "clusters": "desc-{method}_clusters.tsv",
    "noise": "desc-{method}Noise_timeseries.tsv",
    "noise_columns": "desc-{method}Noise_timeseries.json",
    "confounds": "desc-{method}NoiseOrth_timeseries.tsv",
    "confound_columns": "desc-{method}NoiseOrth_timeseries.json",
    "endmembers": "desc-{method}_endmembers.tsv",
    "abundances": "desc-{method}_abundances.nii.gz",
    "variability": "desc-{method}_variability.nii.gz",
    "quantiles": "desc-{method}_quantiles.tsv",
    "similarity": "desc-{method}Similarity_figure.png",
    "melodic": "desc-{method}_melodic.ica",
    "sidecar": "desc-{method}_decomposition.json",
}
# These files hold a cleaned run. The series is a volume, or one of the two kinds of surface.
CLEANED_OUTPUTS = {
    "denoised": "desc-denoised_bold.nii.gz",
    "cifti": "desc-denoised_bold.dtseries.nii",
    "gifti": "desc-denoised_bold.func.gii",
    "dvars": "desc-denoised_dvars.tsv",
    "tsnr": "desc-denoised_tsnr.nii.gz",
    "carpets": "desc-denoised_figure.png",
    "sidecar": "desc-denoised_bold.json",
}
# These files hold a run's dual regression.
DUAL_OUTPUTS = {
    "components": "desc-{method}Dual_components.nii.gz",
    "mixing": "desc-{method}Dual_mixing.tsv",
    "relmat": "desc-{method}Dual_relmat.tsv",
    "partial": "desc-{method}Dual_partial.tsv",
    "metrics": "desc-{method}Dual_metrics.tsv",
    "columns": "desc-{method}Dual_metrics.json",
    "sidecar": "desc-{method}Dual_regression.json",
}
TEMPLATE = "template"  # stands in for the method's name if the user gave the maps
# These files, under group/, hold the matching of one task, space and method.
GROUP_OUTPUTS = {
    "components": "desc-{method}_components.nii.gz",
    "separated": "desc-{method}_separated.nii.gz",
    "t_maps": "desc-{method}_tmap.nii.gz",
    "underlay": "desc-{method}_underlay.nii.gz",
    **{kind: f"desc-{{method}}_{kind}.surf.gii" for kind in MESH_KINDS},
    "courses": "desc-{method}_timeseries.tsv",
    "clusters": "desc-{method}_clusters.tsv",
    "presence": "desc-{method}_presence.tsv",
    "probability": "desc-{method}_probability.tsv",
    "matches": "desc-{method}_matches.tsv",
    "subjects": "desc-{method}_subjects.tsv",
    "metrics": "desc-{method}_metrics.tsv",
    "columns": "desc-{method}_metrics.json",
    "sidecar": "desc-{method}_matching.json",
}
# These files summarise that group's dual regressions.
NETWORK_OUTPUTS = {
    "mean_maps": "desc-{method}_mean.nii.gz",
    "amplitudes": "desc-{method}_amplitudes.tsv",
    "relmat": "desc-{method}_relmat.tsv",
    "partial": "desc-{method}_partial.tsv",
    "sidecar": "desc-{method}_networks.json",
}
# These files hold a comparison in that group. Their ``contrast`` entity names the effect.
CONTRAST_OUTPUTS = {
    "t_maps": "desc-{method}_tmap.nii.gz",
    "p_maps": "desc-{method}_pmap.nii.gz",
    "observations": "desc-{method}_observations.tsv",
    "tests": "desc-{method}_tests.tsv",
    "sidecar": "desc-{method}_tests.json",
}
# These files hold the quality measures of a group's runs, for all methods together.
QUALITY_OUTPUTS = {"quality": "quality.tsv", "sidecar": "quality.json"}
GROUP_FOLDER = "group"
GROUP_REPORT = "group.html"
LOG_FOLDER = "logs"


def subject_report(root: Path, subject: str) -> Path:
    return root / f"sub-{subject}.html"


def bidsignore() -> str:
    """List the files that BIDS has no rule for: all but the mask and the cleaned volumes."""
    tables = (RUN_OUTPUTS, METHOD_OUTPUTS, CLEANED_OUTPUTS, DUAL_OUTPUTS)
    endings = {name.split("_")[-1] for table in tables for name in table.values()}
    patterns = sorted(f"*_{end}" for end in endings if not end.startswith(("mask.", "bold.")))
    # A mask keeps the run's entities, and the validator knows no mask that has these.
    patterns += [f"*_{key}-*" for key in ("echo", "part", "cohort", "chunk")]
    patterns += ["*_hemi-*", "*_den-*", "*_space-fs*", "*.dtseries.nii"]  # nor surface data
    patterns += ["*.dscalar.nii"]
    return "\n".join([*patterns, "*.html", GROUP_FOLDER, LOG_FOLDER, ""])


@dataclass(frozen=True)
class Files:
    """This names the files of one result: ``RunFiles(root, name, "lica")["mixing"]`` is a path.

    The ``outputs`` are published together. ``related`` files belong to the same run or group, but
    not to this result. The result is whole if its ``essential`` files exist.
    """

    root: Path
    name: str
    method: str
    outputs: ClassVar[dict[str, str]]
    related: ClassVar[dict[str, str]] = {}
    essential: ClassVar[tuple[str, ...]] = ("sidecar",)

    @cached_property
    def folder(self) -> Path:
        parsed = entities.parse(self.name)
        if "sub" not in parsed:
            return self.root / GROUP_FOLDER
        return entities.folders_down_to(self.root, parsed)[-1]

    @property
    def is_whole(self) -> bool:
        return all(self[key].is_file() or self[key].is_symlink() for key in self.essential)

    def __getitem__(self, key: str) -> Path:
        return image_names.stored(self.plain(key))

    def plain(self, key: str) -> Path:
        """Return a file's plain name. For an image, the name on disk depends on its format."""
        ending = self.outputs.get(key) or self.related[key]
        return self.folder / f"{self.name}_{ending.format(method=self.method)}"


class CleanedFiles(Files):
    """These are the files of a cleaned series. Their names do not say which method was used."""

    outputs = CLEANED_OUTPUTS


class RunFiles(Files):
    """These are the files of one method's decomposition of a run."""

    outputs, related = METHOD_OUTPUTS, RUN_OUTPUTS | CLEANED_OUTPUTS
    essential = ("sidecar", "components", "mixing", "metrics", "mask", "mean")

    @property
    def cleaned(self) -> CleanedFiles:
        return CleanedFiles(self.root, self.name, self.method)

    def with_method(self, method: str) -> "RunFiles":
        return RunFiles(self.root, self.name, method)

    def regression(self, method: str) -> "DualFiles":
        return DualFiles(self.root, self.name, method)

    @property
    def pending(self) -> Path:
        """Return the marker file that shows that a job is working here, or was stopped."""
        return self.folder / f".{self.name}_desc-{self.method}_pending"

    @property
    def is_unfinished(self) -> bool:
        return self.pending.exists() or not self.is_whole


class DualFiles(RunFiles):
    """These are the files of a run's dual regression on the group maps of ``method``."""

    outputs = DUAL_OUTPUTS


class GroupFiles(Files):
    """These are the files of a group's matching.

    Maps that the user gave were never matched, so their only sidecar is that of the summary.
    """

    outputs, related = GROUP_OUTPUTS, NETWORK_OUTPUTS

    def plain(self, key: str) -> Path:
        is_given = (key, self.method) == ("sidecar", TEMPLATE)
        return self.summary[key] if is_given else super().plain(key)

    @property
    def summary(self) -> "SummaryFiles":
        return SummaryFiles(self.root, self.name, self.method)

    def comparison(self, effect: str) -> "ContrastFiles":
        label = "".join(filter(str.isalnum, effect)) or "column"  # BIDS allows nothing else
        return ContrastFiles(self.root, f"{self.name}_contrast-{label}", self.method)

    def comparisons(self) -> list["ContrastFiles"]:
        """Return the finished comparisons of this group."""
        pattern = ContrastFiles(self.root, f"{self.name}_contrast-*", self.method)["sidecar"].name
        names = sorted(path.name.partition("_desc-")[0] for path in self.folder.glob(pattern))
        return [ContrastFiles(self.root, name, self.method) for name in names]


class SummaryFiles(Files):
    """These are the files that summarise a group's dual regressions."""

    outputs = NETWORK_OUTPUTS


class ContrastFiles(Files):
    """These are the files of a comparison."""

    outputs = CONTRAST_OUTPUTS


@dataclass(frozen=True)
class QualityFiles(Files):
    """These are the files of a group's quality measures, which belong to no single method."""

    method: str = ""
    outputs = QUALITY_OUTPUTS
    essential = ("quality", "sidecar")


def component_names(prefix: str, count: int) -> list[str]:
    """Name components by their index in the components file, counted from 0."""
    return [f"{prefix}_{index:02d}" for index in range(count)]


def component_number(name: str) -> int:
    return int(name.rpartition("_")[2])
