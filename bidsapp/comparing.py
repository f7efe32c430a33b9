"""The group level after matching: each subject's networks, and the differences between groups."""

from dataclasses import replace
from pathlib import Path

from fmrilica import regressing
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats import cohorts, derivatives, outputs, participants
from fmrilica.formats.cohorts import Cohort, listed
from fmrilica.formats.derivatives import Result
from fmrilica.formats.designs import Question, design_of
from fmrilica.formats.errors import BadData, NothingFound
from fmrilica.formats.networks import Networks, regressed_on
from fmrilica.formats.outputs import TEMPLATE, DualFiles, GroupFiles
from fmrilica.inputs.discovery import Sources
from fmrilica.reporting import write_subject_reports
from fmrilica.workflows.networks import init_differences_wf


def question_of(job: Job) -> Question | None:
    """The table and its columns are looked for at once, so that a slip costs no matching."""
    if not (column := job.settings.compare):
        return None
    roots = [job.args.bids_dir, *links_of(job).values()]
    question = Question(participants.find_table(roots, column), column, job.settings.covariates)
    participants.Participants(question.table, []).variable(column, "--compare")
    return question


def check_design(question: Question | None, cohort: Cohort) -> None:
    if question:
        design_of(question, derivatives.mean_motion([Result(run) for run in cohort.runs]))


def of_matched(job: Job, matched: list[Cohort]) -> list[tuple[Cohort, Networks]]:
    """Regress each cohort's runs on its group's maps."""
    pairs = []
    for cohort in matched:
        if Result(cohort.target).has("components"):
            pairs.append((cohort, Networks.of_group(Result(cohort.target))))
        else:
            log.warning("%s has no group components to regress or compare.", cohort.target.name)
    wanted = [(Result(run), networks) for cohort, networks in pairs for run in cohort.runs]
    links = links_of(job)
    for batch in job.batches(list(dict.fromkeys(result.participant for result, _ in wanted))):
        with job.holding(batch):
            regressing.of_results(
                job, links, [own for own in wanted if own[0].participant in batch]
            )
    regressed = []
    for cohort, networks in pairs:
        with job.collecting():
            regressed.append((_regressed(cohort, networks), networks))
    return regressed


def _regressed(cohort: Cohort, networks: Networks) -> Cohort:
    done = [run for run in cohort.runs if regressing.is_done(Result(run), networks)]
    failed = [run.name for run in cohort.runs if run not in done]
    if len(done) < 2:
        raise BadData(f"{cohort.target.name}: dual regression failed for {listed(failed)}.")
    runs = tuple(DualFiles(run.root, run.name, networks.method) for run in done)
    notes = [f"Left out, as their dual regression failed: {', '.join(failed)}."] * bool(failed)
    return replace(cohort, runs=runs, warnings=tuple(notes))


def of_template(job: Job, subjects: list[str], networks: Networks) -> list[tuple[Cohort, Networks]]:
    """Regress on --networks the runs that the participant level has not, if the input is there."""
    root = job.output_dir
    if job.args.bids_dir.is_dir():
        sources = Sources.of(job.args)
        for batch in job.batches(subjects):
            runs = [run for subject in batch for run in job.runs_of(sources, subject, [])]
            with job.holding([f"sub-{subject}" for subject in batch]):
                regressing.of_runs(job, sources.links, runs, networks, reuse=True)
                unseen = [s for s in batch if not outputs.subject_report(root, s).exists()]
                write_subject_reports(job, unseen)  # the group's page links to them
    made = (run for subject in subjects for run in derivatives.regressions(root, subject, TEMPLATE))
    found = [r for r in made if job.selection.accepts_result(r.name) and regressed_on(r, networks)]
    if not found and not job.errors:
        raise NothingFound(
            f"{job.args.bids_dir} has no selected run to regress on {networks.path}."
        )
    pairs = []
    for (name, _), own in cohorts.grouped(found).items():
        with job.collecting():
            notes = cohorts.absences(subjects, name, own)
            pairs.append((cohorts.form_cohort(name, own, job.settings, notes), networks))
    return pairs


def conclude(
    job: Job, regressed: list[tuple[Cohort, Networks]], question: Question | None
) -> list[GroupFiles]:
    """Returns the groups whose networks were gathered."""
    threads = job.threads(max(len(regressed), 1))
    workflows = [init_differences_wf(*own, question, job.settings, threads) for own in regressed]
    with job.holding([outputs.GROUP_FOLDER]):
        job.run(workflows)
    pairs = zip(regressed, workflows, strict=True)
    return [cohort.target for (cohort, _), workflow in pairs if workflow.name not in job.failed]


def links_of(job: Job) -> dict[str, Path]:
    """The group level may run where the input is not."""
    return Sources.of(job.args).links if job.args.bids_dir.is_dir() else {}
