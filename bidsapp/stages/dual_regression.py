"""This module decides which runs still need a dual regression, and runs it, at either level."""

import math
from pathlib import Path

from nipype.pipeline.engine import Workflow

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.algorithms.settings import SETTINGS, Settings
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.bids.source_files import fingerprints
from fmrilica.formats.derivatives import inventory
from fmrilica.formats.derivatives.networks import Networks, update_labels
from fmrilica.formats.derivatives.outputs import DualFiles, RunFiles
from fmrilica.formats.derivatives.provenance import is_current, regression_input
from fmrilica.formats.derivatives.results import GroupResult, RunResult, checksum
from fmrilica.formats.external.surface_map_files import open_map_file
from fmrilica.formats.io.errors import MissingInput
from fmrilica.formats.io.image_names import files_of
from fmrilica.interfaces.participant.dual import Regression
from fmrilica.workflows.networks import init_regression_wf, init_template_wf

Wanted = list[tuple[RunResult, Networks]]


def given_networks(job: Job) -> Networks | None:
    """Return the maps of --networks, or None if it was not given.

    The maps and the atlas are read now, so that a faulty file is reported early.
    """
    if job.args.atlas:
        atlas = open_map_file(job.args.atlas)
        _ = atlas.names(), atlas.energy
    path = job.args.networks
    return Networks.from_file(path, job.args.atlas, job.settings.dual_units) if path else None


def group_networks(job: Job, group: GroupResult) -> Networks:
    """Return a group's maps, in the form and units that the settings ask for."""
    separated = job.settings.dual_maps == "separated"
    return Networks.from_group(group, job.settings.dual_units, separated)


def is_regressed(job: Job, run: RunFiles, networks: Networks) -> bool:
    """Return True if the run has a dual regression on these maps, of its present input files."""
    target = run.regression(networks.method)
    recorded = RunResult(target).sidecar["MadeFrom"].get("sources", {}) if target.is_whole else {}
    return is_current(target, **networks.inputs, sources=job.source_files.present(recorded))


def regress_decomposed_runs(job: Job, wanted: Wanted) -> None:
    """Regress each decomposed run whose dual regression is missing or out of date."""
    needed = []
    for result, networks in wanted:
        with job.collect_errors():
            if is_regressed(job, result.files, networks):
                update_labels(RunResult(result.files.regression(networks.method)), networks)
            else:
                needed.append((result, networks))
    runs, workflows = grouped_by(needed, lambda pair: pair[0].name), []
    for pairs in runs.values():
        with job.collect_errors():
            workflows.append(_regression_wf(job, pairs, len(runs)))
    job.run(workflows)


def regress_input_runs(
    job: Job, runs: list[Run], networks: Networks, reuse: bool
) -> list[DualFiles]:
    """Regress input runs on the maps of --networks, and return the finished regressions.

    The runs need not be decomposed. With ``reuse``, a run without a decomposition also keeps its
    regression, if that is current.
    """
    root, decomposed, undecomposed = job.output_dir, [], []
    targets = [DualFiles(root, run.name, networks.method) for run in runs]
    for run, target in zip(runs, targets, strict=True):
        if result := _latest_decomposition(job, run):
            decomposed.append((result, networks))
        elif not (reuse and _can_be_kept(job, target, networks)):
            undecomposed.append(run)
        else:
            update_labels(RunResult(target), networks)
    regress_decomposed_runs(job, decomposed + _group_regressions(job, runs, networks))
    threads = [job.threads(len(undecomposed), math.prod(run.shape)) for run in undecomposed]
    pairs = zip(undecomposed, threads, strict=True)
    job.run([init_template_wf(run, networks, job.settings, root, n) for run, n in pairs])
    return [target for target in targets if is_regressed(job, target, networks)]


def _can_be_kept(job: Job, target: DualFiles, networks: Networks) -> bool:
    """Return True if a regression is current, and no flag asks for another preparation."""
    is_done = is_regressed(job, target, networks)
    return is_done and not _differing_flags(RunResult(target), job.settings)


def _group_regressions(job: Job, runs: list[Run], networks: Networks) -> Wanted:
    """Return the regressions that a group needs, if the given maps are that group's.

    Only groups in this output folder count. This lets a job array do the work, which the group
    level then finds finished.
    """
    wanted = []
    for group in inventory.finished_groups(job.output_dir):
        if group.has("separated") and checksum(group.files["components"]) == networks.identity:
            names = [run.name for run in runs if run.name in group.sidecar["Fingerprints"]]
            members = [RunFiles(job.output_dir, name, group.method) for name in names]
            maps = group_networks(job, group)
            wanted += [(RunResult(run), maps) for run in members if run.is_whole]
    return wanted


def _latest_decomposition(job: Job, run: Run) -> RunResult | None:
    """Return a run's latest decomposition, and warn of flags that ask for another preparation."""
    if not (results := inventory.decompositions(job.output_dir, run.name)):
        return None
    if flags := _differing_flags(latest := inventory.latest(results), job.settings):
        log.warning(
            "%s is prepared with the same settings as for its decomposition. These options are "
            "ignored for it: %s.",
            run.name,
            flags,
        )
    return latest


def can_be_read(job: Job, result: RunResult) -> bool:
    """Return True if the data of a decomposed run still exists, so that it can be regressed."""
    try:
        _bold_file(job, result)
    except MissingInput:
        return False
    return True


def _bold_file(job: Job, result: RunResult) -> Path:
    """Return the cleaned series of a run if it is current, and otherwise the input series."""
    if regression_input(result)["Cleaning"]:
        return result.files["denoised"]
    return job.source_files.find(result.sidecar["Sources"][0])


def _differing_flags(result: RunResult, settings: Settings) -> str:
    """Return the preparation flags that were given and differ from the settings of ``result``."""
    asked = settings.for_stage("preparation").items()
    return " ".join(
        SETTINGS[name].flag for name, value in asked if result.setting_differs(name, value)
    )


def _regression_wf(job: Job, wanted: Wanted, n_runs: int) -> Workflow:
    """Build the workflow for all regressions of one run. ``n_runs`` runs share the cores."""
    result = wanted[0][0]
    table = next((uri for uri in result.sidecar["Sources"][1:] if "_desc-confounds_" in uri), None)
    needs_table = table and any(run.sidecar["Settings"]["confounds"] for run, _ in wanted)
    bold, confounds = (
        _bold_file(job, result),
        job.source_files.find(table) if table and needs_table else None,
    )
    read = [(table, confounds)] if table and confounds else []
    if bold != result.files["denoised"]:  # the sources begin with the one or two BOLD files
        read += zip(result.sidecar["Sources"], files_of(bold), strict=False)
    pairs = tuple((run.files, networks) for run, networks in wanted)
    regression = Regression(bold, confounds, pairs, fingerprints(read))
    shape = (*result.image("mask").shape[:3], result.sidecar["NumberOfVolumes"])
    return init_regression_wf(regression, shape, job.threads(n_runs, math.prod(shape)))
