"""This module runs the group level after matching: dual regression, and then the tests."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from glob import escape
from pathlib import Path

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.algorithms.networks.units import INPUT, NOISE
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids.source_files import fingerprints
from fmrilica.formats.derivatives import inventory, outputs
from fmrilica.formats.derivatives.cohorts import Cohort, Comparison
from fmrilica.formats.derivatives.networks import Networks
from fmrilica.formats.derivatives.outputs import TEMPLATE, GroupFiles, RunFiles
from fmrilica.formats.derivatives.results import GroupResult, RunResult
from fmrilica.formats.io.errors import BadData, NothingFound, listed
from fmrilica.stages import cohorts, dual_regression, selections
from fmrilica.stages.designs import ComparisonSpec, plan_comparison, run_table
from fmrilica.stages.exclusions import Exclusions
from fmrilica.stages.subject_reports import write_subject_reports
from fmrilica.workflows.networks import init_differences_wf

PREFERRED_METHOD = "bootica"  # the only method that says which components are reliable
_KEPT_IN_NOISE_UNITS = (
    "The runs cannot be read, so their earlier dual regressions are used unchanged. To compute "
    "them again in percent signal change, give the input dataset as BIDS_DIR."
)

Regressed = list[tuple[Cohort, Networks]]


def comparison_spec(job: Job) -> ComparisonSpec | None:
    """Return what --compare asks to test, or None if it was not given."""
    if not job.settings.compare:
        return None
    return ComparisonSpec.from_settings(job.settings, [job.args.bids_dir, *job.links.values()])


def check_design(spec: ComparisonSpec | None, cohort: Cohort) -> None:
    """Build the model once before matching, so that a faulty design is reported early."""
    if spec:
        runs = run_table([RunResult(run) for run in cohort.runs])
        plan_comparison(spec.before_regression(), runs)


def regress_on_group_maps(job: Job, matched: list[Cohort]) -> Regressed:
    """Regress the runs of each cohort on the maps of its group."""
    pairs = []
    for cohort in matched:
        if GroupResult(cohort.target).has("components"):
            pairs.append((cohort, _networks_for(job, cohort)))
        else:
            log.warning(
                "%s has no group components, so there is no dual regression or comparison.",
                cohort.target.name,
            )
    wanted = [(RunResult(run), networks) for cohort, networks in pairs for run in cohort.runs]
    by_subject = grouped_by(wanted, lambda pair: pair[0].participant)
    for batch in job.batches(list(by_subject)):
        in_batch = [pair for subject in batch for pair in by_subject[subject]]
        with job.lock(batch):
            dual_regression.regress_decomposed_runs(job, in_batch)
    regressed = []
    for cohort, networks in pairs:
        with job.collect_errors():
            regressed.append((_regressed_cohort(job, cohort, networks), networks))
    return regressed


def _networks_for(job: Job, cohort: Cohort) -> Networks:
    """Return the group maps on which the runs of a cohort are regressed."""
    group = GroupResult(cohort.target)
    asked = dual_regression.group_networks(job, group)
    earlier = Networks.from_group(group, NOISE, False)
    return _asked_or_earlier(
        job,
        asked,
        earlier,
        cohort.runs,
        lambda run: dual_regression.can_be_read(job, RunResult(run)),
    )


def _asked_or_earlier(
    job: Job,
    asked: Networks,
    earlier: Networks,
    runs: Sequence[RunFiles],
    can_be_redone: Callable[[RunFiles], bool],
) -> Networks:
    """Choose between the maps and units that were asked for and those of release 0.2.

    The earlier ones are kept if all runs were regressed on them, and some runs cannot be regressed
    again.
    """
    all_have_earlier = all(dual_regression.is_regressed(job, run, earlier) for run in runs)
    if asked == earlier or not all_have_earlier or all(map(can_be_redone, runs)):
        return asked
    log.warning(_KEPT_IN_NOISE_UNITS)
    return earlier


def _regressed_cohort(job: Job, cohort: Cohort, networks: Networks) -> Cohort:
    """Return the cohort with its dual regressions as its runs, without those that failed."""
    by_outcome = grouped_by(cohort.runs, lambda r: dual_regression.is_regressed(job, r, networks))
    done, failed = by_outcome.get(True, []), [run.name for run in by_outcome.get(False, [])]
    if len(done) < 2:
        raise BadData(f"{cohort.target.name}: dual regression failed for {listed(failed)}.")
    runs = tuple(run.regression(networks.method) for run in done)
    notes = (
        [f"Left out because their dual regression failed: {', '.join(failed)}."] if failed else []
    )
    return replace(cohort, runs=runs, warnings=tuple(notes))


def regress_on_given_maps(
    job: Job,
    subjects: list[str],
    networks: Networks,
    spec: ComparisonSpec | None,
    exclusions: Exclusions,
) -> Regressed:
    """Regress runs on the maps of --networks, and sort the results into cohorts.

    A run is regressed only if the participant level has not done so, and if the input dataset
    exists.
    """
    root = job.output_dir
    if job.args.bids_dir.is_dir():
        for batch in job.batches(subjects):
            runs = [run for s in batch for run in job.find_runs(s, [], exclusions.skips)]
            with job.lock([f"sub-{subject}" for subject in batch]):
                dual_regression.regress_input_runs(job, runs, networks, reuse=True)
                unreported = [s for s in batch if not outputs.subject_report(root, s).exists()]
                write_subject_reports(job, unreported)  # the group's page links to them
    stored = (run for subject in subjects for run in inventory.regressions(root, subject, TEMPLATE))
    finished = exclusions.kept([run for run in stored if job.selection.accepts_result(run.name)])
    # If no run failed, a run that is still in noise units has no input to regress again.
    earlier = replace(networks, units=NOISE)
    networks = _asked_or_earlier(job, networks, earlier, finished, lambda _: bool(job.errors))
    found = [run for run in finished if dual_regression.is_regressed(job, run, networks)]
    if not found and not job.errors:
        raise NothingFound(
            f"{job.args.bids_dir} has no selected run for the dual regression on {networks.path}. "
            "Check the filters and exclusions."
        )
    pairs = []
    for (name, _), members in cohorts.group_runs(found, bool(spec and spec.across_tasks)).items():
        with job.collect_errors():
            expected = exclusions.expected(subjects, members)
            notes = cohorts.missing_subject_warnings(expected, name, members)
            cohort = selections.with_selection(
                job, cohorts.form_cohort(name, members, job.settings, notes), exclusions
            )
            check_design(spec, cohort)
            selections.make_room(job, cohort)
            pairs.append((cohort, networks))
    return pairs


def aggregate_and_test(
    job: Job, regressed: Regressed, spec: ComparisonSpec | None
) -> list[GroupFiles]:
    """Summarise and compare each cohort's networks. Return the groups for which that worked."""
    threads, workflows = job.threads(max(len(regressed), 1)), {}
    for cohort, networks in regressed:
        with job.collect_errors():
            comparison = _checked_comparison(job, cohort, spec)
            primary = _primary_method(cohort, regressed)
            workflows[cohort.target] = init_differences_wf(
                cohort, networks, comparison, primary, job.settings, threads
            )
    with job.lock([outputs.GROUP_FOLDER]):
        finished = job.run(list(workflows.values()))
    return [target for target, workflow in workflows.items() if workflow.name in finished]


def _checked_comparison(job: Job, cohort: Cohort, spec: ComparisonSpec | None) -> Comparison | None:
    """Check that all runs have the same units, and return the comparison, if one is asked for."""
    results = [RunResult(run) for run in cohort.runs]
    demeaned = [result.name for result in results if result.sidecar["Units"] == INPUT]
    if 0 < len(demeaned) < len(results):
        raise BadData(
            f"{cohort.target.name}: some runs have no baseline, and their mean seems to have been "
            f"removed: {listed(demeaned)}. Unlike the other runs, they cannot be converted to "
            "percent signal change. Preprocess all runs in the same way, or pass --dual-units "
            "noise."
        )
    if not spec:
        return None
    comparison = plan_comparison(spec, run_table(results))
    sources = cohort.made_from.get("sources", {}) | _table_fingerprints(job, spec, comparison)
    return replace(comparison, made_from={"sources": sources})


def _table_fingerprints(job: Job, spec: ComparisonSpec, comparison: Comparison) -> dict[str, str]:
    """Return the fingerprints of the tables that gave a comparison its variables."""
    patterns = ("{}", "phenotype/{}", "sub-*/sub-*_{}")
    stems = {escape(Path(name).stem) for name in comparison.sources.values()}
    names = [
        p.format(f"{stem}.{end}") for p in patterns for stem in stems for end in ("tsv", "json")
    ]
    paths = sorted({path for root in spec.roots for name in names for path in root.glob(name)})
    return fingerprints((job.sources.uri(path), path) for path in paths)


def _primary_method(cohort: Cohort, regressed: Regressed) -> str:
    """Return the one method whose results count as findings.

    The p values are not corrected for testing several methods.
    """
    groups = [other.target for other, _ in regressed]
    methods = [group.method for group in groups if group.name == cohort.target.name]
    return PREFERRED_METHOD if PREFERRED_METHOD in methods else methods[0]
