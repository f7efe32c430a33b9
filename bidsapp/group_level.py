"""The group level, from surveying the participants' derivatives to the closing summary."""

from fmrilica import summary
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats import cohorts, derivatives, entities, files, outputs
from fmrilica.formats.cohorts import Cohort, listed
from fmrilica.formats.errors import MissingInput, NothingFound, UserError
from fmrilica.formats.outputs import RunFiles
from fmrilica.workflows.group import init_cohort_wf
from fmrilica.workflows.reports import init_group_report_wf


def analyse(job: Job) -> None:
    root = job.output_dir
    if not entities.subjects_in(root):
        raise MissingInput(f"{root} has no participant results. Run the participant level first.")
    subjects = job.selection.subjects(root, job.args.bids_dir)
    subjects = subjects if job.selection.labels else _all_subjects(job, subjects)
    job.open_folders([job.args.bids_dir], {}, root)
    if job.args.labels:
        log.warning("Only the participant level applies --labels. Its last labels are used here.")
    found = _cohorts(job, subjects)
    if not found:
        return
    threads = job.threads(len(found))
    workflows = [init_cohort_wf(cohort, job.settings, threads) for cohort in found]
    with job.holding([outputs.GROUP_FOLDER]):
        job.run(workflows)
        done = [c.target for c, w in zip(found, workflows, strict=True) if w.name not in job.failed]
        if done:
            _write_report(job)
    summary.of_groups(done)


def rebuild_reports(job: Job) -> None:
    root = job.output_dir
    if not derivatives.finished_groups(root):
        raise MissingInput(f"{root} has no group results. Run without --reports-only first.")
    job.open_folders([job.args.bids_dir], {}, root)
    with job.holding([outputs.GROUP_FOLDER]):
        _write_report(job)
    summary.of_reports([root / outputs.GROUP_REPORT])


def _all_subjects(job: Job, analysed: list[str]) -> list[str]:
    """With those of the input too, so that the missing ones can be named."""
    if not job.args.bids_dir.is_dir():
        log.warning("%s does not exist, so missing subjects go unnoticed.", job.args.bids_dir)
    return sorted({*analysed, *entities.subjects_in(job.args.bids_dir)}, key=entities.natural)


def _cohorts(job: Job, subjects: list[str]) -> list[Cohort]:
    methods = job.settings.methods

    def wanted(run: RunFiles) -> bool:
        chosen = not methods or run.method in methods
        return chosen and job.selection.accepts(entities.parse(run.name), but=("desc",))

    candidates = cohorts.candidates(job.output_dir, subjects, wanted)
    _require_results(job, [run for runs in candidates.values() for run in runs])
    found: list[Cohort] = []
    lone: list[UserError] = []
    for (name, _), runs in candidates.items():
        try:
            notes = _absences(subjects, name, runs)
            found.append(cohorts.form_cohort(name, runs, job.settings, notes))
        except UserError as error:
            (lone if len(runs) == 1 else job.errors).append(error)
    if not found:
        job.errors += lone[:1]
    for note in lone if found else []:  # a task that one run has is no fault of the others
        log.warning("%s", note)
    return found


def _absences(subjects: list[str], name: str, runs: list[RunFiles]) -> list[str]:
    have = {entities.parse(run.name)["sub"] for run in runs}
    missing = [f"sub-{subject}" for subject in subjects if subject not in have]
    advice = f"If they have runs of {name}, run their participant level."
    return [f"No {runs[0].method} results for {listed(missing)}. {advice}"] if missing else []


def _require_results(job: Job, runs: list[RunFiles]) -> None:
    """A subject or method that was asked for by name is not left out with a mere warning."""
    root = job.output_dir
    if not runs and job.selection.filters:
        raise NothingFound(f"No result in {root} matches the filters ({job.selection}).")
    have = {entities.parse(run.name)["sub"] for run in runs}
    have -= {entities.parse(run.name)["sub"] for run in runs if derivatives.is_unfinished(run)}
    missing = [f"sub-{label}" for label in job.selection.labels if label not in have]
    missing += sorted(set(job.settings.methods or ()) - {run.method for run in runs})
    if missing or not runs:
        raise MissingInput(
            f"{root}: the results of {listed(missing) or 'all subjects'} are missing or "
            "unfinished. Run the participant level for them first."
        )


def _write_report(job: Job) -> None:
    files.remove_partials(job.output_dir, outputs.GROUP_REPORT)
    job.run([init_group_report_wf(job.output_dir)])
