"""This module looks for other differences between the groups that could look like an effect."""

from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array, correlate
from fmrilica.algorithms.inference.confounding import Association, association, group_labels
from fmrilica.algorithms.inference.design import Design
from fmrilica.algorithms.settings import SCAN_PROPERTIES, Options
from fmrilica.formats.derivatives.cohorts import Comparison
from fmrilica.formats.derivatives.columns import SCAN_PROPERTY_NAMES
from fmrilica.formats.derivatives.common_space import CommonSpace
from fmrilica.formats.derivatives.results import RunResult

MIN_SIMILARITY = 0.3  # a run's component must correlate this well with a network to stand for it


def scan_properties(comparison: Comparison) -> pd.DataFrame:
    """Return the mean of each property over the runs of each observation."""
    by_run = comparison.runs[list(SCAN_PROPERTIES)].to_numpy(float)
    return pd.DataFrame(comparison.design.averaged(by_run), columns=SCAN_PROPERTIES)


def check_scans(
    design: Design, properties: pd.DataFrame, options: Options
) -> tuple[dict[str, Any], list[str]]:
    """Test whether each property of the scans, such as motion, goes with the tested effect.

    Return the sidecar's entry for each property, which is None if it is unknown, and the warnings.
    """
    checks: dict[str, Any] = dict.fromkeys(properties)
    warnings = []
    for name, values in properties.dropna(axis=1).items():
        found = association(design, values.to_numpy(float), options)
        checks[name] = {"Effect": found.effect, "P": found.p, "Differs": found.differs}
        if found.differs:
            warnings.append(_warning(name, found, values.mean()))
    return checks, warnings


def _warning(name: str, found: Association, mean: float) -> str:
    title, unit = SCAN_PROPERTY_NAMES[name]
    advice = f"Add {name} to --covariates."
    if found.adjusted:
        advice = "The covariates adjust only for its linear effect."
    elif found.inseparable:
        advice = "It is fully confounded with the tested effect, so no covariate can adjust for it."
    return (
        f"{title[0].upper()}{title[1:]} is also associated with the tested effect "
        f"({found.contrast}: {found.effect:+.2g}{unit}, with a mean of {mean:.3g}; p = "
        f"{found.p:.2g}), and may explain the findings. {advice}"
    )


def noise_labels(
    design: Design, regressions: list[RunResult], networks: dict[str, Array], space: CommonSpace
) -> dict[str, dict[str, list[int]]]:
    """Count, for each network and group, the runs in which it was labelled noise, and all runs.

    A network is listed only if the fraction of such runs differs between the groups.
    """
    if not networks:
        return {}
    maps = np.array(list(networks.values()))
    by_group: dict[str, list[Array]] = {}
    for group, rows in zip(group_labels(design), design.observations, strict=True):
        runs = [_labelled_noise(regressions[row], maps, space) for row in rows]
        by_group.setdefault(group, []).extend(runs)
    counts = {group: np.sum(runs, axis=0) for group, runs in by_group.items()}
    return {
        name: {group: [int(counts[group][index]), len(runs)] for group, runs in by_group.items()}
        for index, name in enumerate(networks)
        if len({counts[group][index] / len(runs) for group, runs in by_group.items()}) > 1
    }


def _labelled_noise(regression: RunResult, maps: Array, space: CommonSpace) -> Array:
    """Return, for each of ``maps``, True if the run's most similar component is labelled noise."""
    result = _labelled_decomposition(regression)
    if result is None:
        return np.zeros(len(maps), bool)
    if not (is_noise := result.table("metrics")["label"].eq("noise").to_numpy()).any():
        return np.zeros(len(maps), bool)
    similarity = np.abs(correlate(maps, space.maps(result)))
    return is_noise[similarity.argmax(axis=1)] & (similarity.max(axis=1) >= MIN_SIMILARITY)


def _labelled_decomposition(regression: RunResult) -> RunResult | None:
    """Return the decomposition that the run was cleaned with, or else the one that was matched."""
    cleaning = regression.cleaning if regression.sidecar["Denoised"] else None
    run = regression.files.with_method(cleaning["Method"] if cleaning else regression.method)
    return RunResult(run) if run.is_whole else None
