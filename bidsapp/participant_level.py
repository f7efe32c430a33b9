"""This module runs the participant level, from finding the runs to the closing summary."""

import math
from collections.abc import Sized
from dataclasses import replace
from importlib import import_module

from nipype.pipeline.engine import Workflow

from fmrilica.algorithms.methods import DEFAULT_METHODS
from fmrilica.execution import resources
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.derivatives import inventory, outputs
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.external import template
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadUsage, MissingInput, NothingFound, UserError
from fmrilica.stages import denoise, dual_regression, summary
from fmrilica.stages.outdated import mark_outdated
from fmrilica.stages.review import Reviews, require_same_settings
from fmrilica.stages.subject_reports import subjects_with_results, write_subject_reports
from fmrilica.workflows.cleaning import init_cleaning_wf
from fmrilica.workflows.participant import init_run_wf, publisher_name


def analyse(job: Job) -> None:
    """Analyse the selected subjects in batches, and write their reports."""
    sources = job.sources
    roots = list(sources.links.values())
    if job.args.mask:
        files.require_readable(job.args.mask)
    subjects, reviews = job.selection.subjects(*roots), Reviews(job)
    networks = dual_regression.given_networks(job)
    if not subjects:
        raise NothingFound(
            f"{sources.data.root} has no sub-* folders. Give the top-level folder of a BIDS "
            "dataset."
        )
    job.open_folders([job.args.bids_dir, *roots], sources.links, sources.data.root)
    log.info("Reading %s data from %s", next(iter(sources.links)), sources.data.root)
    done: list[RunFiles] = []
    without_runs: list[UserError] = []
    for batch in job.batches(subjects):
        runs = [run for subject in batch for run in job.find_runs(subject, without_runs)]
        with_runs = list(dict.fromkeys(run.subject for run in runs))
        with job.lock([f"sub-{subject}" for subject in with_runs]):
            done += _analyse_runs(job, runs, reviews, len(subjects) == len(runs) == 1)
            if networks:
                done += dual_regression.regress_input_runs(job, runs, networks, reuse=False)
            write_subject_reports(job, with_runs)
    if job.selection.labels or not (done or job.errors):
        job.errors += without_runs if job.selection.labels else without_runs[:1]
    else:
        for error in without_runs:
            log.warning("%s", error)
    job.errors += [] if job.errors else reviews.unused()
    summary.print_runs(done)
    mark_outdated(job, subjects if job.selection.labels else entities.subjects_in(job.output_dir))


def rebuild_reports(job: Job) -> None:
    """Apply any reviews and write the subjects' reports again, for --reports-only."""
    root = job.output_dir
    subjects = subjects_with_results(job, job.selection.subjects(root)) if root.is_dir() else []
    if not subjects:
        raise MissingInput(f"{root} has no finished results. Run without --reports-only first.")
    reviews = Reviews(job)
    job.open_folders([job.args.bids_dir], {}, root)
    for batch in job.batches(subjects):
        with job.lock([f"sub-{subject}" for subject in batch]):
            runs = inventory.by_run([r for s in batch for r in inventory.finished(root, s)])
            for results in runs:
                with job.collect_errors():
                    reviews.apply(results, len(subjects) == len(runs) == 1)
            write_subject_reports(job, batch)
    job.errors += reviews.unused()
    summary.print_reports([outputs.subject_report(root, subject) for subject in subjects])
    mark_outdated(job, subjects)


def _analyse_runs(job: Job, runs: list[Run], reviews: Reviews, is_only_run: bool) -> list[RunFiles]:
    """Decompose, relabel and clean the runs. Return the results that are now as requested."""
    done, cleanings = [], []
    for run, results in _decompose(job, runs):
        with job.collect_errors():
            reviews.apply(results, is_only_run)
            if cleaning := denoise.plan_cleaning(job, run, results):
                cleanings.append((run, cleaning))
            done += [result.files for result in results]
    job.run([init_cleaning_wf(run, plan, _threads(job, run, cleanings)) for run, plan in cleanings])
    return done


def _decompose(job: Job, runs: list[Run]) -> list[tuple[Run, list[RunResult]]]:
    """Run the methods that are needed, and return each run that has results, with those results."""
    root, plans = job.output_dir, []
    for run in runs:
        with job.collect_errors():
            plans.append((run, *_kept_and_new_methods(job, run)))
    work = [(run, new) for run, _, new in plans if new]
    targets = [RunFiles(root, run.name, method) for run, new in work for method in new]
    _preload([run for run, _ in work])
    for target in targets:
        files.remove_partials(target.folder, target.name)
        files.write_text(target.pending, "")
    finished = job.run([_run_wf(job, run, new, _threads(job, run, work)) for run, new in work])
    for target in targets:  # the methods that failed are no longer pending either
        target.pending.unlink(missing_ok=True)
    decomposed = []
    for run, kept, new in plans:
        if methods := kept + [method for method in new if publisher_name(run, method) in finished]:
            decomposed.append((run, [RunResult(RunFiles(root, run.name, m)) for m in methods]))
    return decomposed


def _preload(runs: list[Run]) -> None:
    """Load once, in the main process, what the workers of several runs would each load."""
    if sum(template.is_mni(run.space) or not run.preprocessed for run in runs) > 1:
        template.tissues()
    if sum(not run.preprocessed for run in runs) > 1:
        with resources.importing():
            import_module("nilearn.masking")
            import_module("SimpleITK")


def _kept_and_new_methods(job: Job, run: Run) -> tuple[list[str], list[str]]:
    """Return the methods whose results are kept, and those that must be run.

    With --labels or --networks, a finished decomposition is not made again.
    """
    no_ica = job.args.networks and not job.settings.methods
    kept = inventory.decompositions(job.output_dir, run.name) if job.args.labels or no_ica else []
    if no_ica and not job.args.labels:
        if job.settings.denoise and not kept:
            raise BadUsage(
                f"{run.name} has not been decomposed, but --denoise needs its components. Add "
                "--methods bootica."
            )
        return [result.method for result in kept], []
    methods = job.settings.methods or [result.method for result in kept] or DEFAULT_METHODS
    for result in kept:
        if result.method in methods:
            require_same_settings(result, job.settings, job.args.labels)
    names = [result.method for result in kept]
    return names, [method for method in methods if method not in names]


def _run_wf(job: Job, run: Run, methods: list[str], threads: int) -> Workflow:
    """Build the workflow that applies ``methods`` to a run.

    If --methods was not given, that setting stays unset, so that the order sweep covers all
    methods.
    """
    settings = replace(job.settings, methods=job.settings.methods and tuple(methods))
    return init_run_wf(run, settings, job.output_dir, threads)


def _threads(job: Job, run: Run, concurrent: Sized) -> int:
    return job.threads(len(concurrent), math.prod(run.shape))
