"""This module describes each column of the result tables, for both sidecars and reports."""

from collections.abc import Iterable
from typing import NamedTuple

from fmrilica.algorithms.measures.task_model import TASK_PREFIX
from fmrilica.algorithms.methods import METHODS

# Each kind of noise has a name for the reader, and a label for FSL's FIX and FSLeyes.
NOISE_KINDS = {
    "motion": ("motion and rim", "Movement"),
    "csf": ("ventricles and CSF", "Non-brain"),
    "arteries": ("arteries and brainstem", "Cardiac"),
    "veins": ("sinuses and veins", "Sagittal sinus"),
    "white matter": ("white matter", "White matter"),
    "slice": ("single slices", "MRI"),
    "stripes": ("stripes and multiband", "MRI"),
    "spike": ("spikes", "MRI"),
    "ghost": ("ghosts", "MRI"),
    "unstructured": ("unstructured noise", "Unclassified noise"),
}

_NAME_COLUMNS = {
    "network": "The reference network that the map is most like; n/a for noise, or if none fits.",
    "network_score": "The map's correlation with the reference network that it is most like.",
    "best_network": "That network if it fits, whatever the label says.",
}
# The maps of --networks have these columns if their file has labels, or a table of names.
GIVEN_COLUMNS = {
    "label_value": "The value that marks this region in the file of labels that was given.",
    "map_name": "The map's name in the table of the file that was given. Without --atlas, that "
    "table also gives the network.",
}
RUN_COLUMNS = _NAME_COLUMNS | {
    "component": "The component's name. Its number is its volume in the components file, from 0.",
    "variance_explained": "The map's share of the conditioned data's variance. The shares add up "
    "to what the maps explain together.",
    "task_r": "The absolute correlation of the time course with the best condition's response.",
    "task_condition": "The condition whose modelled response the time course follows best.",
    "task_p": "How often some component of a run would follow some condition this well by chance, "
    "allowing for autocorrelation.",
    "task_lag": "The seconds to add to that condition's onsets for the best fit. It means little "
    "unless the component follows the task.",
    "n_pieces": "How many components were merged into this one, as pieces of one network.",
    "nongaussianity": "The map's negentropy times its effective number of voxels.",
    "linked_to": "The component that this one's estimates mix with, and the other way round.",
    "link_share": "The lesser of the two shares of variability that point at each other.",
    "n_estimates": "How many bootstrap estimates were grouped into this component.",
    "run_fraction": "The share of bootstrap runs that found this component.",
    "stability": "Mean similarity of its estimates to each other, less that to all other "
    "estimates. Near 1 is a tight, isolated group.",
    "rank": "log(1 + estimates per run × distance between groups / distance within it). "
    "Higher is more trustworthy.",
    "reliable": "Whether it recurs in the bootstrap runs, and is beyond what they find in noise as "
    "smooth as the run. An artefact can be reliable.",
    "borderline": "Whether it is so near a cutoff that another random seed could well change "
    "'reliable', in either direction.",
    "within_min": "The least distance between two of its estimates.",
    "within_mean": "The mean distance between two of its estimates.",
    "within_max": "The greatest distance between two of its estimates.",
    "between_min": "The least distance from one of its estimates to one of another group.",
    "between_mean": "The mean distance from its estimates to those of other groups.",
    "between_max": "The greatest distance from one of its estimates to one of another group.",
    "tail_ratio": "The map's energy above z = 2 over that below z = −2. Networks are one-sided.",
    "main_lobe": "The share of the map's energy between z = −2 and 2. Noise has about 0.74.",
    "seed_i": "The first index of the voxel that the endmember began as, from 0.",
    "seed_j": "The second index of the voxel that the endmember began as, from 0.",
    "seed_k": "The third index of the voxel that the endmember began as, from 0.",
    "seed_grayordinate": "The grayordinate that the endmember began as, from 0. In a GIFTI pair, "
    "the vertices of the right hemisphere are counted after those of the left.",
    "threshold_positive": "The z above which the thresholded map keeps a voxel.",
    "threshold_negative": "The z below which the thresholded map keeps a voxel.",
    "motion_r": "The largest absolute correlation of the time course with a motion parameter, "
    "its change, or framewise displacement.",
    "edge_fraction": "The share of the map's energy beyond |z| = 2 that lies on the mask's rim.",
    "artefact": "Why it is labelled noise.",
    "label": "signal or noise. What is in doubt is signal.",
    "noise_kind": f"The likeliest cause of noise: {', '.join(NOISE_KINDS)}.",
    "decided_by": "Who gave the label: the rules, a review of this run, or a group review.",
    "group_verdict": "signal or the kind of noise by a group review, whatever a review of this run "
    "says.",
    "noise_score": "The points for its signs of an artefact. From 1, the rules call it noise.",
    "rules_kind": "The kind of noise by the rules, whatever a review says.",
    "rules_reason": "What the rules saw, in signal too. Percentages are of the map's strong part.",
}
GROUP_COLUMNS = _NAME_COLUMNS | {
    **GIVEN_COLUMNS,
    "group_component": "Its name. The number is its volume in the components file, from 0.",
    "replication": "The correlation between its maps in two halves of the subjects, each matched "
    "from scratch, averaged over splits. It needs no model of chance. Anatomy replicates too.",
    "n_subjects": "In how many subjects it was found. Others may have it, unseen by their own ICA.",
    "prevalence": "The share of subjects in whom it was found.",
    "prevalence_low": "The lower end of the 95% Clopper-Pearson interval of that share.",
    "prevalence_high": "The upper end of that interval.",
    "presence_error": "The share of its members that the model expects to be chance matches.",
    "p_value": "For the hypothesis that other subjects match it no better than its copies "
    "elsewhere in the same tissue, adjusted to control the false discovery rate.",
    "reliable_share": "The share of its members that were reliable in their own run.",
    "consistency": "The mean correlation of its members with the other subjects' template.",
    "test_retest": "The mean correlation between the runs of one subject.",
    "stability": "The mean bootstrap stability of its members.",
    "task_r": "The absolute mean correlation of its members with the best condition's response.",
    "task_condition": "The condition that its members follow best.",
    "label": "noise if most of its subjects' members are labelled so, else signal.",
    "noise_kind": "The commonest kind among those members.",
    "artefact": "Why it is labelled noise.",
    "noise_share": "The share of its subjects' members that are labelled noise.",
}
DUAL_COLUMNS = _NAME_COLUMNS | {
    **GIVEN_COLUMNS,
    "component": "The map that was given. Its number is its volume in the components file, from 0.",
    "amplitude": "The standard deviation of its time course: the signal where the given map is 1. "
    "Its units are the sidecar's Units, by default percent signal change.",
    "map_r": "The correlation of the run's own map with the given one.",
    "label": "The group component's label.",
}
TEST_COLUMNS = {
    "measure": "What was compared: map, amplitude, connectivity, partial or presence.",
    "group_component": "The component that was tested.",
    "other_component": "For full or partial connectivity, the other component of the pair.",
    "effect": "The contrast, adjusted for the covariates. For a map it is the mean over the "
    "region, for presence a difference of shares, and for connectivity one of Fisher's z.",
    "t": "The t statistic of the effect. For a map, it is that of the region's peak.",
    "p_corrected": "The two-sided p value that controls the family-wise error (FWE) rate over all "
    "tests of this measure.",
    "p_all_measures": "The p value that controls the FWE rate over all tests of all measures. "
    "Report this one, unless you chose a single measure in advance.",
    "contrast": "Which group or session is subtracted from which, or on what the slope is.",
    **{axis: f"For a map, the peak's {axis} in mm." for axis in "xyz"},
    "n_voxels": "For a map, the size of the region.",
    "p_uncorrected": "The two-sided p value of this test alone. For a map, it is corrected for the "
    "voxels of that map, but not for other components or contrasts.",
    "p_fdr": "p_uncorrected, adjusted for the false discovery rate (FDR) over this measure's rows.",
    "ci_low": "The lower end of the effect's 95% confidence interval, which is not corrected for "
    "multiple comparisons. A map has none, because its region was chosen for its large effect.",
    "ci_high": "The upper end of that interval.",
}
SURFACE_TEST_COLUMNS = {
    "structure": "For a map, the hemisphere or the subcortical structure of the region's peak.",
    "vertex": "For a cortical region, the number of its peak's vertex, from 0.",
    "area_mm2": "For a cortical region, its area on the midthickness mesh, in mm².",
}
# Each property of the scans has a name for the reader, and a unit that follows its values.
SCAN_PROPERTY_NAMES = {
    "framewise_displacement": ("head motion", " mm per volume"),
    "noise_level": ("the noise level", ""),
    "n_volumes": ("the run length", " volumes"),
    "repetition_time": ("the repetition time (TR)", " s"),
    "n_runs": ("the number of runs", ""),
    "n_components_removed": ("the number of components removed", ""),
}
# These are the names that a reader sees for the Units of a dual regression.
UNIT_NAMES = {
    "percent": "percent signal change",
    "input": "the units of the input",
    "noise": "standard deviations of each voxel's noise",
}


class QualityMeasure(NamedTuple):
    """This describes one measure of a run's quality.

    ``worse`` says on which side a run can be an outlier: "low", "high" or "both". An outlier lies
    at least ``least`` from the median, and at least ``least_share`` of the median.
    """

    title: str
    unit: str
    description: str
    worse: str
    least: float = 0
    least_share: float = 0


# fmt: off
_COUNTS = {
    "n_components": ("Components", "How many components {} found.", "both"),
    "n_reliable": ("Reliable", "How many of the components of {} are reliable.", "low"),
    "n_noise": ("Noise", "How many of the components of {} are labelled noise.", "high"),
}
QUALITY_MEASURES = {
    "framewise_displacement": QualityMeasure(
        "Head motion", "mm", "The mean framewise displacement: how far the head moved from one "
        "volume to the next.", "high", 0.05),
    "n_volumes": QualityMeasure(
        "Volumes used", "", "How many volumes were analysed, without dummy scans and censored "
        "volumes.", "low", 0, 0.1),
    "temporal_snr": QualityMeasure(
        "Temporal SNR", "", "The temporal signal-to-noise ratio: a voxel's mean over its standard "
        "deviation, without slow drifts, and before fmrilica smooths or cleans the run. It is the "
        "median over a sample of the mask, and n/a for data without a baseline.", "low", 0, 0.1),
    "mask_coverage": QualityMeasure(
        "Mask coverage", "", "The share of the common mask that the run's mask holds. The common "
        "mask has the voxels that at least half of the runs have. It is n/a without a common "
        "space.", "low", 0.05),
    "registration_dice": QualityMeasure(
        "Registration", "Dice", "The overlap of the run's brain with the template's, from 0 to 1. "
        "It is n/a unless fmrilica registered the run itself.", "low", 0.03),
    **{
        f"{count}_{name}": QualityMeasure(title, method.title, text.format(method.title), worse, 3)
        for name, method in METHODS.items()
        for count, (title, text, worse) in _COUNTS.items()
    },
    "dof_lost": QualityMeasure(
        "Degrees of freedom lost", "", "The temporal degrees of freedom that --denoise removed.",
        "high", 3),
    "dvars_change": QualityMeasure(
        "Change in DVARS", "%", "How much --denoise changed the mean DVARS, which measures the "
        "change between successive volumes. A large fall means that much was removed.", "both", 5),
}
# fmt: on
QUALITY_COLUMNS = {
    "participant_id": "The subject.",
    "session": "The label of the session.",
    "run": "The label of the run.",
    "source": "The run's whole name, which --exclude accepts.",
    **{name: measure.description for name, measure in QUALITY_MEASURES.items()},
    "n_warnings": "How many warnings the participant level gave about the run.",
    "warnings": "Those warnings, with a vertical bar between them.",
    "outlier": "The measures in which the run lies beyond the OutlierLimits of this sidecar. That "
    "alone excludes no run.",
    "excluded": "Why --exclude or --max-motion left the run out of the group level, or n/a.",
}


def describe(names: Iterable[str], known: dict[str, str]) -> dict[str, dict[str, str]]:
    """Return the sidecar entries of these columns. A name not in ``known`` is a condition's."""
    return {name: {"Description": known.get(name) or _describe_condition(name)} for name in names}


def _describe_condition(name: str) -> str:
    condition = name.removeprefix(TASK_PREFIX)
    return f"The correlation of the time course with the modelled response to '{condition}'."
