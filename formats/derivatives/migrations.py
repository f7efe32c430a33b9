"""This module converts sidecars and tables of earlier formats as they are read.

No file is changed.
"""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

_FIXED_CUT = (
    "These results are from fmrilica 0.1, where 'reliable' meant that a component was found in a "
    "fixed fraction of the resamples. Reliability was not tested against simulated noise. Run the "
    "participant level again to apply that test."
)
_ROTATIONS = (
    "These group results are from fmrilica 0.1, whose test ignored the anatomy that all brains "
    "share. Its p values are far too low. Run the group level again for a valid test."
)
_NOISE_UNITS = (
    "This dual regression is from fmrilica 0.2. Its amplitudes and maps depend on each run's noise "
    "level and length, and it underestimates the connectivity between neighbouring group "
    "components. Run the group level again."
)
_POOLED_TEST = (
    "This comparison is from fmrilica 0.2, which used a pooled t test with permutations. Its p "
    "values are too low if the groups differ in variance, noise level or run length. Run the "
    "group level again before you report them."
)


def migrated(sidecar: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the sidecar of the run or group ``name`` with the keys of today's format."""
    sidecar = {"Notes": []} | _with_new_keys(sidecar)
    return sidecar if "MadeFrom" in sidecar else sidecar | {"MadeFrom": _made_from(sidecar, name)}


def preparation_key(sidecar: Mapping[str, Any]) -> list[Any]:
    """Return a list that is equal for methods that saw the same voxels, volumes and filters."""
    facts = [sidecar.get(key) for key in ("NumberOfVoxels", "DummyScans", "MotionCorrected")]
    settings = sidecar["Settings"]
    confounds = [*settings["confounds"], *_chosen_compcor(sidecar)]
    return [*facts, settings["smoothing"], settings["high_pass"], *confounds]


def _chosen_compcor(sidecar: Mapping[str, Any]) -> list[str]:
    """Return the CompCor columns that the set ``acompcor`` brought in.

    Earlier releases always took the first six, and did not put them in the key. So those six are
    left out, and the keys that those releases recorded stay valid.
    """
    asked = [name.strip().lower() for name in sidecar["Settings"]["confounds"]]
    columns = [name for name in sidecar.get("ConfoundColumns", []) if "_comp_cor_" in name]
    unnamed = [n for n in columns if not any(fnmatchcase(n.lower(), own) for own in asked)]
    return [name for name in unnamed if not fnmatchcase(name, "a_comp_cor_0[0-5]")]


def _made_from(sidecar: dict[str, Any], name: str) -> dict[str, Any]:
    """Gather the inputs that formats 1 and 2 recorded under a different key for each result."""
    if cleaning := sidecar.get("Denoising"):
        used = f"{cleaning['Run']}_desc-{cleaning['Method']}"
        identity, noise = cleaning["Decomposition"], cleaning["Removed"]
        return {f"components:{used}": identity, f"noise:{used}": noise}
    ending = f"_desc-{sidecar.get('Method')}"
    if "Order" in sidecar:
        return {f"preparation:{name}{ending}": preparation_key(sidecar)}
    runs = sidecar.get("Fingerprints", {})
    inputs: dict[str, Any] = {f"components:{run}{ending}": f"crc{runs[run]:08x}" for run in runs}
    if "Maps" in sidecar:
        inputs |= {"maps": sidecar["Maps"], "noise_units": sidecar["Units"] == "noise"}
    return inputs | ({f"input:{name}{ending}": sidecar["Input"]} if "Input" in sidecar else {})


def _with_new_keys(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that an earlier format lacked, and warn of results that were flawed."""
    if "Maps" in sidecar and sidecar["FormatVersion"] == 2:
        return _networks_from_2(sidecar)
    if "Alignment" in sidecar and "Test" not in sidecar:
        return sidecar | {"Test": "rotation", "Warnings": [*sidecar["Warnings"], _ROTATIONS]}
    is_decomposition = "Order" in sidecar
    return _run_from_1(sidecar) if sidecar["FormatVersion"] == 1 and is_decomposition else sidecar


def with_labels(metrics: pd.DataFrame) -> pd.DataFrame:
    """Add the label columns to a table of format 1, which had only two rules, both for motion."""
    if "label" in metrics or "artefact" not in metrics:
        return metrics
    marked = metrics["artefact"].notna()
    kind = pd.Series("motion", metrics.index, object).where(marked)
    return metrics.assign(
        label=np.where(marked, "noise", "signal"),
        noise_kind=kind,
        decided_by="rules",
        rules_kind=kind,
        rules_reason=metrics["artefact"].where(marked, "fmrilica 0.1 found no sign of motion"),
    )


def _networks_from_2(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Migrate a run's dual regression, a group's summary of those, or a comparison."""
    sidecar = sidecar | {"Units": "noise"}
    if "Runs" in sidecar:
        return sidecar | {"Separated": False, "Warnings": [*sidecar["Warnings"], _NOISE_UNITS]}
    if "Contrasts" not in sidecar:
        return sidecar
    subjects = sidecar["Subjects"]
    factor = {"Name": sidecar["Column"], "Groups": sidecar["Groups"], "Within": False}
    return sidecar | {
        "Settings": sidecar["Settings"] | {"variance": "pooled"},
        "Factors": [factor | {"Values": list(subjects.values())}],
        "Observations": list(subjects),
        "Family": None,
        "PrimaryMethod": None,
        "Resampling": ["permutations"],
        "EffectiveDegreesOfFreedom": [sidecar["DegreesOfFreedom"]],
        "ClusterP": 0.001,
        "ScanChecks": {"framewise_displacement": sidecar["Motion"]},
        "NoiseLabels": {},
        "Warnings": [_POOLED_TEST, *sidecar["Warnings"]],
    }


def _run_from_1(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Add the settings whose values were fixed in the code of format 1."""
    main = sidecar["Method"] in ("lica", "bootica")
    fixed: dict[str, Any] = {
        "order_rule": "eigenvalues",
        "spare_dimensions": 5 if main else 0,
        "time_courses": "focal" if main else "regression",
        "map_scaling": "whole",
    }
    warnings = [_FIXED_CUT] if sidecar["Method"] == "bootica" else []
    if sidecar["Settings"].get("bootstrap_algorithm") == "lica":
        fixed |= {"lica_mode": "robust", "lica_alpha": None}
    return sidecar | {
        "Settings": fixed | sidecar["Settings"],
        "ComponentsBeforeMerging": sidecar["NumberOfComponents"],
        "Warnings": sidecar["Warnings"] + warnings,
    }
