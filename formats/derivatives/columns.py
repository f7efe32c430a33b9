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
    "network": "The reference network that is most similar to the spatial map. It is n/a for a "
    "noise component, and if no network fits.",
    "network_score": "The correlation of the spatial map with the most similar reference "
    "network.",
    "best_network": "The most similar reference network, if one fits. Unlike 'network', it is "
    "also given for noise components.",
}
# The maps of --networks have these columns if their file has labels, or a table of names.
GIVEN_COLUMNS = {
    "label_value": "The value that marks this region in the image of labels that was given.",
    "map_name": "The name of the map in the table that came with the given file. Without "
    "--atlas, that table also gives the network.",
}
RUN_COLUMNS = _NAME_COLUMNS | {
    "component": "The name of the component. Its number is its volume in the components file, "
    "counted from 0.",
    "variance_explained": "The share of the variance of the prepared data that this component "
    "explains. The shares add up to what all components explain together.",
    "task_r": "The absolute correlation of the time course with the modelled response to the "
    "condition that it follows best.",
    "task_condition": "The condition whose modelled response the time course follows best.",
    "task_p": "The p value of task_r. It adjusts for autocorrelation, and is corrected for "
    "testing all components of this method against all conditions.",
    "task_lag": "The number of seconds to add to the onsets of task_condition for the best fit. "
    "It means little unless the component follows the task.",
    "all_conditions_r": "The correlation of the time course with the sum of the modelled "
    "responses to all conditions. It is n/a if the conditions fill the run, so that their sum "
    "hardly changes.",
    "all_conditions_p": "The p value of all_conditions_r. It is corrected for testing all "
    "components of this method against each condition and against their sum.",
    "follows_task": "Whether the time course follows any condition, or all conditions together, "
    "at p ≤ 0.05 with the same correction as all_conditions_p.",
    "n_pieces": "The number of components that were merged into this one, because they were "
    "pieces of one network.",
    "nongaussianity": "How far the spatial map is from Gaussian noise: its negentropy times its "
    "effective number of voxels.",
    "linked_to": "The component that gets mixed with this one in the bootstrap resamples, if "
    "there is one.",
    "link_share": "How strong that mixing is. Each of the two components varies partly along the "
    "other's map, and this is the smaller of the two shares.",
    "n_estimates": "The number of bootstrap estimates that were grouped into this component.",
    "run_fraction": "The share of the bootstrap resamples in which this component was found.",
    "stability": "The mean similarity between the component's bootstrap estimates, minus their "
    "mean similarity to all other estimates. A value near 1 means a compact, isolated group.",
    "rank": "A score for sorting, in which higher is more trustworthy: log(1 + estimates per "
    "resample × distance between groups / distance within the group).",
    "reliable": "Whether the component recurs across bootstrap resamples, and stands out from "
    "the components found in simulated noise of the same smoothness. An artefact can be "
    "reliable.",
    "borderline": "Whether the component is so near a cutoff that another random seed could well "
    "change 'reliable', in either direction.",
    "within_min": "The smallest distance between two of the component's bootstrap estimates.",
    "within_mean": "The mean distance between two of the component's bootstrap estimates.",
    "within_max": "The largest distance between two of the component's bootstrap estimates.",
    "between_min": "The smallest distance from one of its estimates to an estimate of another "
    "group.",
    "between_mean": "The mean distance from its estimates to the estimates of other groups.",
    "between_max": "The largest distance from one of its estimates to an estimate of another "
    "group.",
    "tail_ratio": "The map's sum of squares above z = 2, divided by its sum of squares below z = "
    "−2. It is high for networks, which have one long tail.",
    "main_lobe": "The share of the map's sum of squares that lies between z = −2 and z = 2. It "
    "is about 0.74 for Gaussian noise.",
    "seed_i": "The first array index of the voxel from which the endmember started, counted from "
    "0.",
    "seed_j": "The second array index of the voxel from which the endmember started, counted "
    "from 0.",
    "seed_k": "The third array index of the voxel from which the endmember started, counted from "
    "0.",
    "seed_grayordinate": "The grayordinate from which the endmember started, counted from 0. In "
    "a GIFTI pair, the vertices of the right hemisphere are counted after those of the left.",
    "threshold_positive": "The z value above which the thresholded map keeps a voxel.",
    "threshold_negative": "The z value below which the thresholded map keeps a voxel.",
    "motion_r": "The largest absolute correlation of the time course with a motion parameter, "
    "with its change between volumes, or with framewise displacement.",
    "edge_fraction": "The share of the map's sum of squares beyond |z| = 2 that lies on the rim "
    "of the mask.",
    "artefact": "The reason why the component is labelled noise. It is n/a for signal.",
    "label": "The component's label: signal or noise. In case of doubt, the rules choose signal.",
    "noise_kind": f"The most likely cause of a noise component: {', '.join(NOISE_KINDS)}.",
    "decided_by": "Who gave the label: 'rules', 'review' (a review of this run) or 'group "
    "review'.",
    "group_verdict": "The label that a group review gave: signal, or the kind of noise. It is "
    "kept here even if a review of this run overrules it.",
    "noise_score": "The sum of the scores of the features that suggest an artefact. The rules "
    "label a component noise if this is 1 or more.",
    "rules_kind": "The kind of noise according to the rules, even if a review overrules them.",
    "rules_reason": "The features of an artefact that the rules found, also for signal "
    "components. Percentages refer to the part of the map with high |z|.",
}
GROUP_COLUMNS = _NAME_COLUMNS | {
    **GIVEN_COLUMNS,
    "group_component": "The name of the group component. Its number is its volume in the "
    "components file, counted from 0.",
    "replication": "The correlation between the component's maps in two random halves of the "
    "subjects, which are matched separately. It is the mean over several splits, and needs no "
    "model of chance. Artefacts that follow the anatomy replicate too.",
    "n_subjects": "The number of subjects in whom the component was found. Other subjects may "
    "have the network too, because the ICA of one run can miss it.",
    "prevalence": "The share of the subjects in whom the component was found.",
    "prevalence_low": "The lower limit of the 95% Clopper-Pearson confidence interval of the "
    "prevalence.",
    "prevalence_high": "The upper limit of that confidence interval.",
    "presence_error": "The expected share of chance matches among the run components that were "
    "matched to this one.",
    "p_value": "The p value for the null hypothesis that independent subjects match this map no "
    "better than they match copies of it elsewhere in the same tissue. It is adjusted to control "
    "the false discovery rate (FDR).",
    "reliable_share": "The share of the matched components that were reliable in their own run.",
    "consistency": "The mean correlation of each matched component with the template from the "
    "other subjects.",
    "test_retest": "The mean correlation between the matched components of different runs of one "
    "subject.",
    "stability": "The mean bootstrap stability of the matched components.",
    "task_r": "The mean correlation of the matched components with the modelled response to the "
    "condition that they follow best, without its sign.",
    "task_condition": "The condition that the matched components follow best.",
    "all_conditions_r": "The mean correlation of the matched components with the sum of the "
    "modelled responses to all conditions.",
    "label": "The label is noise if the matched component is labelled noise in more than half of "
    "the subjects who have it. Otherwise it is signal.",
    "noise_kind": "The most common kind of noise among the matched components.",
    "artefact": "The reason why the group component is labelled noise. It is n/a for signal.",
    "noise_share": "Among the subjects who have the component, the share in whom it is labelled "
    "noise.",
}
DUAL_COLUMNS = _NAME_COLUMNS | {
    **GIVEN_COLUMNS,
    "component": "The group map or given map. Its number is its volume in the components file, "
    "counted from 0.",
    "amplitude": "The standard deviation of the network's time course, which is the signal where "
    "the given map is 1. The sidecar's Units gives the unit, by default percent signal change.",
    "map_r": "The correlation of the run's own spatial map with the given map.",
    "label": "The label of the group component: signal or noise.",
}
TEST_COLUMNS = {
    "measure": "The measure that was compared: map, amplitude, connectivity, partial or "
    "presence.",
    "group_component": "The component that was tested.",
    "other_component": "For full or partial connectivity, the other component of the pair.",
    "effect": "The size of the contrast, adjusted for the covariates. For a map it is the mean "
    "over the region. For presence it is a difference of shares, and for connectivity a "
    "difference of Fisher's z.",
    "t": "The t statistic of the effect. For a map, it is that of the region's peak.",
    "p_corrected": "The two-sided p value that controls the family-wise error (FWE) rate over "
    "all tests of this measure.",
    "p_all_measures": "The p value that controls the FWE rate over all tests of all measures. "
    "Report this one, unless you chose a single measure in advance.",
    "contrast": "The contrast in words: which group or session is subtracted from which, or the "
    "variable of a slope.",
    **{axis: f"For a map, the {axis} coordinate of the region's peak, in mm." for axis in "xyz"},
    "n_voxels": "For a map, the number of voxels in the region.",
    "p_uncorrected": "The two-sided p value of this test alone. For a map, it is corrected for "
    "the voxels of that map, but not for other components or contrasts.",
    "p_fdr": "The value of p_uncorrected, adjusted to control the false discovery rate (FDR) "
    "over the rows of this measure.",
    "ci_low": "The lower limit of the effect's 95% confidence interval, which is not corrected "
    "for multiple comparisons. A map has none, because its region was chosen for its large "
    "effect.",
    "ci_high": "The upper limit of that confidence interval.",
}
SURFACE_TEST_COLUMNS = {
    "structure": "For a map, the hemisphere or the subcortical structure of the region's peak.",
    "vertex": "For a cortical region, the number of the vertex at its peak, counted from 0.",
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
        "deviation, without slow drifts, and before fmrilica smooths or denoises the run. It is the "
        "median over a sample of the mask, and n/a for data without a baseline.", "low", 0, 0.1),
    "mask_coverage": QualityMeasure(
        "Mask coverage", "", "The share of the common mask that the run's mask covers. The common "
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
    "participant_id": "The subject's identifier.",
    "session": "The label of the session.",
    "run": "The label of the run.",
    "source": "The run's full name, which --exclude accepts.",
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
