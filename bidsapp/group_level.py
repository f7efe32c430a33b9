"""This module runs the group level, from finding the subjects' results to the closing summary."""

from dataclasses import replace

from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import inventory, outputs
from fmrilica.formats.derivatives.cohorts import Cohort
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import MissingInput, NothingFound, UserError, listed
from fmrilica.stages import cohorts, comparisons, dual_regression, quality, selections, summary
from fmrilica.stages.designs import ComparisonSpec, RefusedDesign
from fmrilica.stages.exclusions import Exclusions
from fmrilica.stages.outdated import mark_outdated
from fmrilica.stages.review import warn_at_group_level
from fmrilica.stages.subject_reports import renewing_subject_reports
from fmrilica.workflows.group import init_cohort_wf
from fmrilica.workflows.reports import init_group_report_wf


def analyse(job: Job) -> None:
    """Match, regress and compare the selected runs, and write the group report."""
    root, settings = job.output_dir, job.settings
    networks = dual_regression.given_networks(job)
    if not (networks or entities.subjects_in(root)):
        raise MissingInput(f"{root} has no participant results. Run the participant level first.")
    subjects = job.selection.subjects(root, job.args.bids_dir)
    subjects = subjects if job.selection.labels else _all_subjects(job, subjects)
    spec, links = comparisons.comparison_spec(job), job.links if networks else {}
    job.open_folders([job.args.bids_dir, *links.values()], links, root)
    warn_at_group_level(job)
    exclusions = Exclusions(job)
    spec = spec and replace(spec, excluded_subjects=exclusions.subjects)
    is_matched = settings.methods or not networks
    matched = _match_cohorts(job, subjects, spec, exclusions) if is_matched else []
    with renewing_subject_reports(job, subjects):
        regressed = (
            comparisons.regress_on_group_maps(job, matched) if settings.dual_regression else []
        )
        if networks:
            regressed += comparisons.regress_on_given_maps(
                job, subjects, networks, spec, exclusions
            )
        exclusions.withdraw_outdated_regressions({cohort.target.method for cohort in matched})
    summarised = comparisons.aggregate_and_test(job, regressed, spec)
    done = list(dict.fromkeys([*(cohort.target for cohort in matched), *summarised]))
    tables = []
    if done or not any(isinstance(error, RefusedDesign) for error in job.errors):
        with job.lock([outputs.GROUP_FOLDER]):
            tables = quality.publish_tables(job, subjects, exclusions, spec, done)
            if done or tables:
                _write_report(job)
    summary.print_groups(done, summarised, settings.compare)
    summary.print_quality(tables)
    summary.print_reports([root / outputs.GROUP_REPORT] if done or tables else [])
    mark_outdated(job, entities.subjects_in(root), at_group_level=True)


def _match_cohorts(
    job: Job, subjects: list[str], spec: ComparisonSpec | None, exclusions: Exclusions
) -> list[Cohort]:
    """Match the components of each cohort, and return the cohorts for which that worked."""
    found = []
    for cohort in _form_cohorts(job, subjects, bool(spec and spec.across_tasks), exclusions):
        with job.collect_errors():
            comparisons.check_design(spec, cohort)
            found.append(selections.with_selection(job, cohort, exclusions))
            selections.make_room(job, found[-1])
    threads = job.threads(max(len(found), 1))
    workflows = [init_cohort_wf(cohort, job.settings, job.args.atlas, threads) for cohort in found]
    with job.lock([outputs.GROUP_FOLDER]):
        finished = job.run(workflows)
    return [cohort for cohort, flow in zip(found, workflows, strict=True) if flow.name in finished]


def rebuild_reports(job: Job) -> None:
    """Write the group report again, for --reports-only."""
    root = job.output_dir
    if not (inventory.finished_groups(root) or inventory.quality_tables(root)):
        raise MissingInput(f"{root} has no group results. Run without --reports-only first.")
    job.open_folders([job.args.bids_dir], {}, root)
    warn_at_group_level(job)
    if job.args.exclude or job.args.max_motion:
        log.warning(
            "--exclude and --max-motion have no effect with --reports-only. To exclude runs, run "
            "the group level without --reports-only."
        )
    with job.lock([outputs.GROUP_FOLDER]):
        quality.publish_missing_tables(job)
        _write_report(job)
    summary.print_reports([root / outputs.GROUP_REPORT])
    mark_outdated(job, entities.subjects_in(root), at_group_level=True)


def _all_subjects(job: Job, analysed: list[str]) -> list[str]:
    """Return the analysed subjects and those of the input, so that missing ones can be named."""
    if not job.args.bids_dir.is_dir():
        log.warning(
            "%s does not exist, so fmrilica cannot check whether any subjects are missing.",
            job.args.bids_dir,
        )
    return sorted({*analysed, *entities.subjects_in(job.args.bids_dir)}, key=entities.natural)


def _form_cohorts(
    job: Job, subjects: list[str], across_tasks: bool, exclusions: Exclusions
) -> list[Cohort]:
    """Sort the selected results into cohorts, and report those that cannot be matched."""
    methods = job.settings.methods

    def wanted(run: RunFiles) -> bool:
        chosen = not methods or run.method in methods
        return chosen and job.selection.accepts_result(run.name)

    started = (run for subject in subjects for run in inventory.started(job.output_dir, subject))
    selected = list(filter(wanted, started))
    _require_results(job, selected, exclusions)
    candidates = cohorts.group_runs(exclusions.kept(selected), across_tasks)
    found: list[Cohort] = []
    single_run_errors: list[UserError] = []
    for (name, _), runs in candidates.items():
        try:
            notes = cohorts.missing_subject_warnings(
                exclusions.expected(subjects, runs), name, runs
            )
            found.append(cohorts.form_cohort(name, runs, job.settings, notes))
        except UserError as error:
            explained = exclusions.explain(error, runs)
            (single_run_errors if len(runs) == 1 else job.errors).append(explained)
    if not found:
        job.errors += single_run_errors[:1]
    for note in single_run_errors if found else []:  # a task with one run does not fail the job
        log.warning("%s", note)
    return found


def _require_results(job: Job, runs: list[RunFiles], exclusions: Exclusions) -> None:
    """Raise an error if there are no results, or none of a subject or method named by the user."""
    root = job.output_dir
    if not runs and job.selection.filters:
        raise NothingFound(
            f"No result in {root} matches the filters ({job.selection}). Correct the filters."
        )
    present = {entities.parse(run.name)["sub"] for run in runs}
    unfinished = (run.name for run in runs if run.is_unfinished)
    present -= {entities.parse(name)["sub"] for name in unfinished if not exclusions.names(name)}
    missing = [f"sub-{label}" for label in job.selection.labels if label not in present]
    missing = [subject for subject in missing if not exclusions.names(subject)]
    missing += sorted(set(job.settings.methods or ()) - {run.method for run in runs})
    if missing or not runs:
        raise MissingInput(
            f"{root}: the results of {listed(missing) or 'all subjects'} are missing or "
            "unfinished. Run the participant level for them first."
        )


def _write_report(job: Job) -> None:
    files.remove_partials(job.output_dir, outputs.GROUP_REPORT)
    job.run([init_group_report_wf(job.output_dir)])
