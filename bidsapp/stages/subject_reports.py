"""This module writes the subjects' reports."""

from collections.abc import Iterator
from contextlib import contextmanager

from fmrilica.execution.job import Job
from fmrilica.formats.derivatives import inventory, outputs
from fmrilica.formats.derivatives.results import checksum
from fmrilica.formats.io import files
from fmrilica.reports import pages
from fmrilica.reports.regressions import shows_regressions
from fmrilica.workflows.reports import init_subject_report_wf


def subjects_with_results(job: Job, subjects: list[str]) -> list[str]:
    """Return the subjects that have a finished decomposition or dual regression."""
    root = job.output_dir
    return [s for s in subjects if inventory.finished(root, s) or inventory.regressions(root, s)]


def write_subject_reports(job: Job, subjects: list[str]) -> None:
    """Write a report for each of the ``subjects`` that has results."""
    subjects = subjects_with_results(job, subjects)
    names = (outputs.subject_report(job.output_dir, subject).name for subject in subjects)
    for name in names if any(job.output_dir.glob(f".*{files.PARTIAL}")) else []:
        files.remove_partials(job.output_dir, name)
    if len(subjects) > 1:
        pages.precompile()
    threads = job.threads(max(len(subjects), 1), 1)
    job.run([init_subject_report_wf(job.output_dir, subject, threads) for subject in subjects])


@contextmanager
def renewing_subject_reports(job: Job, subjects: list[str]) -> Iterator[None]:
    """Afterwards, write again each page that shows a dual regression which was replaced."""
    root = job.output_dir
    runs = [(subject, run) for subject in subjects for run in inventory.regressions(root, subject)]
    before = {run: checksum(run["metrics"]) for _, run in runs}
    yield
    changed = {
        s: None for s, run in runs if not run.is_whole or checksum(run["metrics"]) != before[run]
    }
    shown = [s for s in changed if shows_regressions(outputs.subject_report(root, s))]
    for batch in job.batches(shown):
        with job.lock([f"sub-{subject}" for subject in batch]):
            write_subject_reports(job, batch)
