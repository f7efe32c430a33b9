"""What each column of a metrics table means. Sidecars and reports both take their words here."""

from collections.abc import Iterable

ALPHA = 0.05  # a test with a corrected p up to here is a finding
TASK_PREFIX = "task_r_"
# Each with its name for a reader, and its label in FIX and FSLeyes.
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

_OF_NAMES = {
    "network": "The reference network that the map is most like; n/a for noise, or if none fits.",
    "network_score": "The map's correlation with the reference network that it is most like.",
    "best_network": "That network if it fits, whatever the label says.",
}
RUN_COLUMNS = _OF_NAMES | {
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
    "threshold_positive": "The z above which the thresholded map keeps a voxel.",
    "threshold_negative": "The z below which the thresholded map keeps a voxel.",
    "motion_r": "The largest absolute correlation of the time course with a motion parameter, "
    "its change, or framewise displacement.",
    "edge_fraction": "The share of the map's energy beyond |z| = 2 that lies on the mask's rim.",
    "artefact": "Why it is labelled noise.",
    "label": "signal or noise. What is in doubt is signal.",
    "noise_kind": f"The likeliest cause of noise: {', '.join(NOISE_KINDS)}.",
    "decided_by": "Whether the label is that of the rules, or of a review.",
    "noise_score": "The points for its signs of an artefact. From 1, the rules call it noise.",
    "rules_kind": "The kind of noise by the rules, whatever a review says.",
    "rules_reason": "What the rules saw, in signal too. Percentages are of the map's strong part.",
}
GROUP_COLUMNS = _OF_NAMES | {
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
DUAL_COLUMNS = _OF_NAMES | {
    "component": "The map that was given. Its number is its volume in the components file, from 0.",
    "amplitude": "The standard deviation of its time course: the signal, in standard deviations "
    "of a voxel's noise, where the given map is 1.",
    "map_r": "The correlation of the run's own map with the given one.",
    "label": "The group component's label.",
}
TEST_COLUMNS = {
    "measure": "map, presence, amplitude or connectivity. Each is a family of its own.",
    "group_component": "The component that was tested.",
    "other_component": "For connectivity, the other end of the link.",
    "effect": "The contrast, with the covariates allowed for: the mean over the region for a map, "
    "a difference of shares for presence, and of Fisher's z for connectivity.",
    "t": "Its t statistic; for a map, at the region's peak.",
    "p_corrected": "Two-sided, by permutation, corrected for all tests of this measure.",
    "p_all_measures": "The same, corrected for the other measures too.",
    "contrast": "Which group is subtracted from which, or on what the slope is.",
    **{axis: f"For a map, the peak's {axis} in mm." for axis in "xyz"},
    "n_voxels": "For a map, the size of the region.",
}


def describe(names: Iterable[str], known: dict[str, str]) -> dict[str, dict[str, str]]:
    return {name: {"Description": known.get(name) or _of_condition(name)} for name in names}


def _of_condition(name: str) -> str:
    condition = name.removeprefix(TASK_PREFIX)
    return f"The correlation of the time course with the modelled response to '{condition}'."
