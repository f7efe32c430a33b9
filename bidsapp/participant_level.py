"""The participant level, from finding runs to the closing summary."""

import math
from importlib import import_module

from fmrilica import summary
from fmrilica.algorithms.methods import DEFAULT_METHODS
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats import derivatives, files, outputs
from fmrilica.formats.errors import MissingInput, NothingFound, UserError
from fmrilica.formats.outputs import RunFiles
from fmrilica.formats.runs import Run
from fmrilica.inputs.associated_files import assemble_run
from fmrilica.inputs.discovery import Sources, find_bold
from fmrilica.workflows.participant import init_run_wf
from fmrilica.workflows.reports import init_subject_report_wf

# nipype's scheduling is quadratic in the nodes, and a batch's work files are on disk together.
BATCH_SUBJECTS = 16


def analyse(job: Job) -> None:
    sources = Sources.of(job.args)
    roots = list(sources.links.values())
    if job.args.mask:
        files.require_readable(job.args.mask)
    subjects = job.selection.subjects(*roots)
    if not subjects:
        raise NothingFound(
            f"{sources.data.root} has no sub-* folders. Give a dataset's top folder."
        )
    job.open_folders([job.args.bids_dir, *roots], sources.links, sources.data.root)
    log.info("Reading %s data from %s", next(iter(sources.links)), sources.data.root)
    done: list[RunFiles] = []
    without_runs: list[UserError] = []
    for batch in _batches(job, subjects):
        runs = [run for subject in batch for run in _find_runs(job, sources, subject, without_runs)]
        done += _analyse_runs(job, runs)
    if job.selection.labels or not (done or job.errors):
        job.errors += without_runs if job.selection.labels else without_runs[:1]
    else:
        for error in without_runs:
            log.warning("%s", error)
    summary.of_runs(done)


def rebuild_reports(job: Job) -> None:
    root = job.output_dir
    subjects = job.selection.subjects(root) if root.is_dir() else []
    subjects = [subject for subject in subjects if derivatives.finished(root, subject)]
    if not subjects:
        raise MissingInput(f"{root} has no finished results. Run without --reports-only first.")
    job.open_folders([job.args.bids_dir], {}, root)
    for batch in _batches(job, subjects):
        with job.holding([f"sub-{subject}" for subject in batch]):
            _write_reports(job, batch)
    summary.of_reports([outputs.subject_report(root, subject) for subject in subjects])


def _batches(job: Job, subjects: list[str]) -> list[list[str]]:
    size = max(BATCH_SUBJECTS, 2 * job.nprocs)
    return [subjects[start : start + size] for start in range(0, len(subjects), size)]


def _find_runs(job: Job, sources: Sources, subject: str, without: list[UserError]) -> list[Run]:
    """A run that cannot be analysed joins the job's errors, and stops no other."""
    runs, paths = [], []
    try:
        paths = find_bold(sources, subject, job.selection, not job.args.skip_bids_validation)
    except UserError as error:
        (without if isinstance(error, NothingFound) else job.errors).append(error)
    for path in paths:
        try:
            runs.append(assemble_run(path, sources, job.settings, job.args.mask, job.mem_gb))
        except UserError as error:
            job.errors.append(error)
    return runs


def _analyse_runs(job: Job, runs: list[Run]) -> list[RunFiles]:
    """Returns what was published."""
    root, methods = job.output_dir, job.settings.methods or DEFAULT_METHODS
    targets = [RunFiles(root, run.name, method) for run in runs for method in methods]
    subjects = list(dict.fromkeys(run.subject for run in runs))
    if any(not run.preprocessed for run in runs):
        for name in ("nilearn.datasets", "nilearn.masking"):  # once, not in every worker
            import_module(name)
    threads = [job.threads(len(runs), math.prod(run.shape)) for run in runs]
    with job.holding([f"sub-{subject}" for subject in subjects]):
        for target in targets:
            files.remove_partials(target.folder, target.name)
            files.write_text(target.pending, "")
        job.run([init_run_wf(r, job.settings, root, n) for r, n in zip(runs, threads, strict=True)])
        published = [target for target in targets if not target.pending.exists()]
        for target in targets:  # a run that failed is no longer at work
            target.pending.unlink(missing_ok=True)
        _write_reports(job, [s for s in subjects if derivatives.finished(root, s)])
    return published


def _write_reports(job: Job, subjects: list[str]) -> None:
    for subject in subjects:
        files.remove_partials(job.output_dir, outputs.subject_report(job.output_dir, subject).name)
    threads = job.threads(max(len(subjects), 1), 1)
    job.run([init_subject_report_wf(job.output_dir, subject, threads) for subject in subjects])
