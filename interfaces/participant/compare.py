"""This module writes the tables that compare the methods of a run, from the derivatives."""

from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import traits

from fmrilica.algorithms.measures.agreement import AGREEMENT_R, pair_maps
from fmrilica.algorithms.measures.task import dice, top_voxels
from fmrilica.algorithms.measures.task_model import TASK_PREFIX, TOGETHER_R
from fmrilica.formats.derivatives import inventory
from fmrilica.formats.derivatives.outputs import component_number
from fmrilica.formats.derivatives.provenance import is_current
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import DerivativesInputs, Step


class SubjectInputs(DerivativesInputs):
    subject = traits.Str(mandatory=True)
    after = traits.Any(nohash=True, desc="unused; connect it to run after another node")


class CompareMethods(Step):
    """This node compares the methods of each run with each other, and with the task model.

    It includes every finished method that was prepared in the same way, also those of earlier jobs.
    """

    input_spec = SubjectInputs
    _always_run = True

    def work(self) -> None:
        finished = inventory.finished(Path(self.inputs.output_dir), self.inputs.subject)
        for results in inventory.by_run(finished):
            results = [r for r in results if r.fits_the_run and is_current(r.files)]
            if results and results[0].has("glm") and not results[0].has("glm_overlap"):
                _write_glm_overlap(results)
            if len(results) > 1 and not results[0].has("comparison"):
                agreement = _agreement(results)
                write_table(results[0].files["agreement"], agreement)
                rows = [_summary(result, agreement) for result in results]
                write_table(results[0].files["comparison"], pd.DataFrame(rows))


def _write_glm_overlap(results: list[RunResult]) -> None:
    """Write how well each condition's best component overlaps the general linear model (GLM).

    The overlap is the Dice coefficient of the strongest voxels of the two maps.
    """
    latest, rows = inventory.latest(results), []
    domain = latest.image("mask").as_domain()
    metrics = pd.concat(result.table("metrics") for result in results)
    t_maps = latest.image("glm").values_in(domain)
    for condition, t in zip(latest.sidecar.get("GlmConditions", []), t_maps, strict=False):
        best = metrics.iloc[metrics[TASK_PREFIX + condition].abs().argmax()]
        component, r = best["component"], best[TASK_PREFIX + condition]
        maps = RunResult(latest.files.with_method(component.partition("_")[0])).image("components")
        values = domain.values_in(maps.volume(component_number(component))) * np.sign(r)
        rows.append((condition, component, r, dice(top_voxels(values), top_voxels(t))))
    table = pd.DataFrame(rows, columns=["task_condition", "component", "task_r", "dice"])
    write_table(latest.files["glm_overlap"], table)


def _agreement(results: list[RunResult]) -> pd.DataFrame:
    """Pair the components of every two methods, and return one row per pair."""
    domain = results[0].image("mask").as_domain()
    maps = {result.method: result.image("components").values_in(domain) for result in results}
    names = {result.method: result.table("metrics")["component"].to_numpy() for result in results}
    tables = []
    for first, second in combinations(maps, 2):
        rows, columns, r = pair_maps(maps[first], maps[second])
        pairs = {"method_a": first, "component_a": names[first][rows]}
        pairs |= {"method_b": second, "component_b": names[second][columns]}
        tables.append(pd.DataFrame(pairs | {"map_r": r, "agree": np.abs(r) >= AGREEMENT_R}))
    return pd.concat(tables)


def _summary(result: RunResult, agreement: pd.DataFrame) -> dict[str, Any]:
    """Return the row of one method in the comparison table."""
    metrics, agreed = result.table("metrics"), agreement[agreement["agree"]]
    shared = metrics["component"].isin([*agreed["component_a"], *agreed["component_b"]])
    task_columns = (TASK_PREFIX, TOGETHER_R)
    return {
        "method": result.method,
        "n_components": len(metrics),
        "task_r": metrics["task_r"].max(),
        "reconstruction_error": result.sidecar["ReconstructionError"],
        "quantisation_error": result.sidecar.get("QuantisationError"),
        "seconds": result.sidecar["Seconds"],
        "converged": result.sidecar["Converged"],
        "n_agreed": shared.sum(),
    } | {name: metrics[name].abs().max() for name in metrics if name.startswith(task_columns)}
