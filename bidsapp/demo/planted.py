"""This module tells the user what the demo's study holds, so that the results can be checked."""

import textwrap

from fmrilica.algorithms.simulation.network_coordinates import EXTRA_REGION, NETWORKS
from fmrilica.algorithms.simulation.volume_study import MOVE_WITH_TASK, RESTLESS
from fmrilica.demo.study import subject_id

WIDTH = 100
_REGION = (
    "In patients, the default mode network has an extra region in the left anterior insula. Its "
    f"MNI coordinates are {', '.join(map(str, EXTRA_REGION))} mm."
)
_COUPLING = "In patients, the default mode and frontoparietal networks are functionally connected"


def describe(on_surface: bool, is_longitudinal: bool) -> str:
    """Return a list of what was planted in the study, for the screen."""
    *others, last = NETWORKS
    facts = [
        f"Every subject has a {', '.join(others)} and {last} network. The visual network follows "
        "the task.",
        *_differences(is_longitudinal),
        *_artefacts(on_surface),
    ]
    wrapper = textwrap.TextWrapper(WIDTH, "  - ", "    ", break_on_hyphens=False)
    return "\n".join(
        ["This is what was planted in the simulated study:", *map(wrapper.fill, facts)]
    )


def _differences(is_longitudinal: bool) -> list[str]:
    if not is_longitudinal:
        return [_REGION, f"{_COUPLING}. In controls they are not."]
    return [
        f"{_COUPLING} in the first session, but not in the second. In controls they never are. "
        "This is the only group-by-session interaction.",
        f"{_REGION} The region is the same in both sessions.",
    ]


def _artefacts(on_surface: bool) -> list[str]:
    if on_surface:
        return ["Every run has an artefact of head motion."]
    return [
        "Every run has three artefacts: head motion on the rim of the brain, pulsation in the "
        "ventricles, and pulsation in the sagittal sinus.",
        f"{subject_id(RESTLESS)} moves far more than the others, and should be excluded.",
        f"{' and '.join(map(subject_id, MOVE_WITH_TASK))} move slightly in time with the task. "
        "This is meant to mislead the labelling rules, which label their visual network as noise. "
        "The tutorial shows how a review fixes that.",
    ]
