"""Dual regression, at either level: which runs still need it, and from what."""

import math
from pathlib import Path

from nipype.pipeline.engine import Workflow

from fmrilica.algorithms.settings import Settings
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats import derivatives
from fmrilica.formats.atlases import MapFile
from fmrilica.formats.dataset import linked_file
from fmrilica.formats.derivatives import Result
from fmrilica.formats.networks import Networks, adopt, input_of, regressed_on
from fmrilica.formats.outputs import TEMPLATE, DualFiles
from fmrilica.formats.runs import Run
from fmrilica.interfaces.participant.dual import PREPARATION, Regression
from fmrilica.workflows.networks import init_regression_wf, init_template_wf

Wanted = list[tuple[Result, Networks]]


def given_networks(job: Job) -> Networks | None:
    """Those of --networks. They and the atlas are read at once, so that a fault shows early."""
    if job.args.atlas:
        (atlas := MapFile(job.args.atlas)).names()
        atlas.energy()
    return Networks.of_file(job.args.networks, job.args.atlas) if job.args.networks else None


def of_results(job: Job, links: dict[str, Path], wanted: Wanted) -> None:
    """Of decomposed runs. ``links`` say where the datasets that their sidecars name are now."""
    runs: dict[str, Wanted] = {}
    for result, networks in wanted:
        with job.collecting():
            if not _reused(result, networks):
                runs.setdefault(result.name, []).append((result, networks))
    workflows = []
    for own in runs.values():
        with job.collecting():
            workflows.append(_regression_wf(job, links, own, len(runs)))
    job.run(workflows)


def of_runs(
    job: Job, links: dict[str, Path], runs: list[Run], networks: Networks, reuse: bool
) -> list[DualFiles]:
    """Of input runs, decomposed or not, on the maps of --networks. Returns what is finished."""
    root, decomposed, fresh = job.output_dir, [], []
    targets = [DualFiles(root, run.name, networks.method) for run in runs]
    for run, target in zip(runs, targets, strict=True):
        found = regressed_on(target, networks) if reuse else None
        if result := _decomposition_of(job, run):
            decomposed.append((result, networks))
        elif not found or _other_flags(found, job.settings):
            fresh.append(run)
    of_results(job, links, decomposed)
    threads = [job.threads(len(fresh), math.prod(run.shape)) for run in fresh]
    pairs = zip(fresh, threads, strict=True)
    job.run([init_template_wf(run, networks, job.settings, root, n) for run, n in pairs])
    _share_with_groups(job, [result for result, _ in decomposed], networks)
    return [target for target in targets if regressed_on(target, networks)]


def _share_with_groups(job: Job, results: list[Result], networks: Networks) -> None:
    """If the maps are a group's of this very output, its method gets the regressions at once.
    Otherwise those of the next file of --networks would replace them before the group level ran."""
    for group in derivatives.finished_groups(job.output_dir):
        if group.method != TEMPLATE and group.files["components"] == networks.path.resolve():
            own = Networks.of_group(group)
            for result in results:
                if result.name in group.sidecar["Fingerprints"]:
                    _reused(result, own)


def _decomposition_of(job: Job, run: Run) -> Result | None:
    own = [r for r in derivatives.finished(job.output_dir, run.subject) if r.name == run.name]
    if own and (flags := _other_flags(derivatives.latest(own), job.settings)):
        log.warning("%s is prepared as it was for its decomposition, not by %s.", run.name, flags)
    return derivatives.latest(own) if own else None


def is_done(result: Result, networks: Networks) -> bool:
    found = regressed_on(DualFiles(result.files.root, result.name, networks.method), networks)
    return bool(found and _same_input(found, result))


def _same_input(found: Result, result: Result) -> bool:
    return found.sidecar["Input"] == input_of(result)


def _reused(result: Result, networks: Networks) -> bool:
    target = DualFiles(result.files.root, result.name, networks.method)
    for method in (networks.method, TEMPLATE):
        found = regressed_on(DualFiles(target.root, target.name, method), networks)
        if found and _same_input(found, result):
            adopt(found, target, networks)
            return True
    return False


def _other_flags(result: Result, settings: Settings) -> str:
    """Those of the preparation that were given, and differ from what ``result`` had."""
    return " ".join(
        f"--{name.replace('_', '-')}"
        for name in PREPARATION
        if result.was_made_otherwise(name, getattr(settings, name))
    )


def _regression_wf(job: Job, links: dict[str, Path], wanted: Wanted, n_runs: int) -> Workflow:
    result = wanted[0][0]
    bold, *others = result.sidecar["Sources"]
    table = next((uri for uri in others if "_desc-confounds_" in uri), None)
    needs_table = table and any(own.sidecar["Settings"]["confounds"] for own, _ in wanted)
    root, denoised = job.output_dir, input_of(result)["Cleaning"]
    regression = Regression(
        result.files["denoised"] if denoised else linked_file(bold, links, root),
        linked_file(table, links, root) if table and needs_table else None,
        tuple((own.run_files, networks) for own, networks in wanted),
    )
    shape = (*result.image("mask").grid.shape, result.sidecar["NumberOfVolumes"])
    return init_regression_wf(regression, shape, job.threads(n_runs, math.prod(shape)))
