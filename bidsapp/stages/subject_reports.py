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
    root, subjects = job.output_dir, subjects_with_results(job, subjects)
    if subjects and any(root.glob(f".*{files.PARTIAL}")):  # one search, as the folder may be large
        for subject in subjects:
            files.remove_partials(root, outputs.subject_report(root, subject).name)
    decomposed = {subject for subject in subjects if inventory.finished(root, subject)}
    if len(decomposed) > 1:  # the page of the others has few templates
        pages.precompile()
    threads = job.threads(max(len(subjects), 1), 1)
    job.run([init_subject_report_wf(root, s, s in decomposed, threads) for s in subjects])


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
