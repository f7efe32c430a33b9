"""These rules turn a component's features into its label, its kind of noise and the reason.

A feature earns no points up to the value that networks commonly reach. It earns one point at the
value that is enough to decide alone. A component with a total of one point or more is noise, so two
features with half a point each also decide.
"""

import math
from dataclasses import dataclass

from fmrilica.algorithms.labelling.features import Features


@dataclass(frozen=True)
class Rule:
    """A rule converts the value of one feature to points.

    ``usual`` earns 0 points and ``decisive`` earns 1. ``wording`` describes the feature to the
    user. ``most`` limits the points. It is below 1 for a feature that a network can also show in
    full, so that this feature never decides alone.
    """

    usual: float
    decisive: float
    wording: str
    most: float = math.inf

    def points(self, value: float) -> float:
        return min(max(value - self.usual, 0) / (self.decisive - self.usual), self.most)


# The decisive values follow `benchmarks/labels.py fit`, and are mostly more cautious. The last four
# were set on planted artefacts: the labelled runs have few spikes, and no confounds of fMRIPrep's.
RULES = {
    "rim": Rule(0.4, 1.1, "lies on the rim of the brain ({on_rim:.0%} of the map)"),
    "dark": Rule(
        0.25, 0.85, "lies in dark areas of the image, such as bone or air ({dark:.0%} of the map)"
    ),
    "bright": Rule(
        0.25, 0.6, "lies in bright areas of the image, such as fluid ({bright:.0%} of the map)", 0.6
    ),
    "ventricles": Rule(0.05, 0.4, "lies in the ventricles ({ventricles:.0%} of the map)"),
    "deep_fluid": Rule(
        0.1,
        0.45,
        "lies in bright areas deep in the brain, such as fluid ({deep_fluid:.0%} of the map)",
    ),
    "brainstem": Rule(
        0.06, 0.3, "lies around the brainstem and its arteries ({brainstem:.0%} of the map)"
    ),
    "white": Rule(0.1, 0.5, "lies in deep white matter ({white:.0%} of the map)"),
    "flat": Rule(
        0.46, 0.7, "changes mostly from slice to slice ({flat:.0%} of its spatial gradient)"
    ),
    "thin": Rule(
        0.9, 1.85, "has a thin or speckled map ({thin:.1f} times as rough as the noise)", 0.85
    ),
    "two_sided": Rule(
        0.03,
        0.4,
        "has both positive and negative areas ({two_sided:.0%} of the map has the weaker sign)",
        0.6,
    ),
    "fast": Rule(
        0.45,
        1.05,
        "fluctuates rapidly (its power above 0.135 Hz is {fast:.1f} times its mean power)",
        0.85,
    ),
    "spikes": Rule(0.15, 0.55, "has spikes in its time course ({spikes:.0%} of its variance)"),
    "motion": Rule(0.5, 0.9, "correlates with head motion (r = {motion:.2f})"),
    "csf": Rule(
        0.5, 0.9, "correlates with the cerebrospinal fluid (CSF) signal (r = {csf:.2f})", 0.6
    ),
    "white_matter": Rule(
        0.5, 0.9, "correlates with the white matter signal (r = {white_matter:.2f})", 0.6
    ),
}
# These rules look at places or shapes that only a volume has. Each comes with its name for users.
VOLUME_RULES = {
    **{"rim": "rim", "dark": "dark tissue", "bright": "bright fluid", "ventricles": "ventricles"},
    **{"deep_fluid": "deep fluid", "brainstem": "brainstem", "white": "white matter"},
    "flat": "single slices",
}
# The two features of a pair measure the same thing, so only the stronger one counts.
ALIKE = (("rim", "dark"), ("deep_fluid", "ventricles"))
MIN_REPORTED_POINTS = 0.1  # a feature with this many points is mentioned in the reason
MIN_KIND_POINTS = 0.3  # a feature with this many points can determine the kind of noise
FAINT_Z = 6.0  # the components that are found in pure noise have peaks up to this z
SINUS_SHARE = 0.3
SLICE_AXIS = 2
_KIND_OF_PLACE = {
    **{"rim": "motion", "dark": "motion", "motion": "motion", "brainstem": "arteries"},
    **{"ventricles": "csf", "deep_fluid": "csf", "bright": "csf", "csf": "csf"},
    **{"white": "white matter", "white_matter": "white matter"},
}


@dataclass(frozen=True)
class Verdict:
    """A verdict is what the rules say about one component. Its ``kind`` is None for signal."""

    score: float
    kind: str | None
    reason: str


def points(features: Features, rules: dict[str, Rule] = RULES) -> dict[str, float]:
    """Return the points that each feature earns. A feature that is missing earns none."""
    earned = {name: rule.points(features.get(name, 0)) for name, rule in rules.items()}
    return earned | {min(pair, key=earned.__getitem__): 0.0 for pair in ALIKE}


def judge(features: Features) -> Verdict:
    """Label a component as signal or noise from its features, and give the reason.

    >>> judge({"motion": 0.7}).reason
    'signal, although it correlates with head motion (r = 0.70)'
    >>> judge({"fast": 1.2, "ventricles": 0.3}).kind
    'csf'
    """
    earned = points(features)
    score = sum(earned.values())
    notable = [name for name in earned if earned[name] >= MIN_REPORTED_POINTS]
    notable.sort(key=earned.__getitem__, reverse=True)
    reason = "; ".join(RULES[name].wording.format(**features) for name in notable)
    if score >= 1:
        return Verdict(score, _kind(features, earned), reason)
    return Verdict(
        score, None, f"signal, although it {reason}" if reason else "no sign of an artefact"
    )


def _kind(features: Features, earned: dict[str, float]) -> str:
    """Return the most likely cause of a noise component. It does not affect the label."""
    place = max(_KIND_OF_PLACE, key=earned.__getitem__)
    kind = _KIND_OF_PLACE[place] if earned[place] >= MIN_KIND_POINTS else None
    if earned["spikes"] >= 0.5 and kind != "motion":
        return "spike"
    if kind == "motion":
        return "veins" if place != "motion" and features.get("sinuses", 0) >= SINUS_SHARE else kind
    if earned["flat"] >= MIN_KIND_POINTS and earned[place] < 2 * earned["flat"]:
        return _kind_of_planar_map(features)
    return kind or _kind_without_a_place(features)


def _kind_of_planar_map(features: Features) -> str:
    """Return the kind of noise for a map that lies in one or more thin planes."""
    if features["planes"] < 3:
        return "slice"
    return "stripes" if features.get("flat_axis") == SLICE_AXIS else "ghost"


def _kind_without_a_place(features: Features) -> str:
    """Return the kind of noise for a map that lies clearly in none of the regions.

    Arterial pulsation shows as small spots. A ghost shows as bands that lie across the
    phase-encoding direction.
    """
    if features.get("peak", 0) < FAINT_Z:
        return "unstructured"
    if features.get("on_rim", 0) > 0.5:
        return "motion"
    banded = features.get("flat", 0) > 0.4 and features.get("flat_axis") != SLICE_AXIS
    return "ghost" if banded else "arteries"
