"""The closing summary: what was found, and where the reports are."""

from collections import Counter
from pathlib import Path
from typing import Any

from fmrilica.execution.console import say
from fmrilica.formats import outputs
from fmrilica.formats.cleaned import last_cleaning
from fmrilica.formats.derivatives import Result, by_run
from fmrilica.formats.outputs import GroupFiles, RunFiles

MAX_LISTED = 12


def of_runs(published: list[RunFiles]) -> None:
    runs = by_run([Result(files) for files in published])
    if not runs:
        return
    say(f"Analysed {len(runs)} run(s).")
    for results in runs[:MAX_LISTED]:
        say(f"  {results[0].name}")
        for result in results:
            say(f"    {result.method}: {_findings(result)}")
        if cleaning := last_cleaning(results[0].run_files):
            say(f"    {_cleaned(cleaning)}")
    if len(runs) > MAX_LISTED:
        say(f"  and {len(runs) - MAX_LISTED} more")
    warnings = [dict.fromkeys(w for r in run for w in r.sidecar["Warnings"]) for run in runs]
    counts = Counter(warning for own in warnings for warning in own)
    for warning, count in counts.most_common(MAX_LISTED):
        first = next(run[0].name for run, own in zip(runs, warnings, strict=True) if warning in own)
        say(f"Warning ({first}{f' and {count - 1} more' if count > 1 else ''}): {warning}")
    if len(counts) > MAX_LISTED:
        say(f"{len(counts) - MAX_LISTED} more warnings are in the reports.")
    subjects = dict.fromkeys(results[0].entities["sub"] for results in runs)
    of_reports([outputs.subject_report(published[0].root, subject) for subject in subjects])


def _findings(result: Result) -> str:
    metrics = result.table("metrics")
    text = f"{len(metrics)} component(s)"
    if "reliable" in metrics:
        text += f", {metrics['reliable'].sum()} reliable"
    text += f", {len(result.noise)} noise"
    if metrics["task_r"].notna().any():
        best = metrics.loc[metrics["task_r"].idxmax()]
        text += (
            f"; {best['component']} follows '{best['task_condition']}' at r = {best['task_r']:.2f}"
        )
        text += "" if best["task_p"] <= 0.05 else f", as chance might (p = {best['task_p']:.2f})"
    return text


def _cleaned(facts: dict[str, Any]) -> str:
    before, after = facts["Quality"]["MeanDVARS"]
    return (
        f"cleaned{' and realigned' * facts['Realigned']}: {len(facts['Removed'])} of "
        f"{facts['Method']}'s components removed ({facts['Mode']}); DVARS {after / before - 1:+.0%}"
    )


def of_groups(published: list[GroupFiles]) -> None:
    results = [Result(files) for files in published]
    for result in results:
        facts, subjects = result.sidecar, result.table("subjects")
        found = f"{facts['NumberOfComponents']} group component(s)"
        say(
            f"{result.name}, {result.method}: "
            f"{found if facts['NumberOfComponents'] else 'no component recurs clearly enough'} in "
            f"{facts['NumberOfRuns']} runs of {facts['NumberOfSubjects']} subject(s)."
        )
        if subjects["atypical"].any():
            say(f"  Atypical: {', '.join(subjects['participant_id'][subjects['atypical']])}")
    for warning in dict.fromkeys(w for result in results for w in result.sidecar["Warnings"]):
        say(f"Warning: {warning}")
    of_reports([files.root / outputs.GROUP_REPORT for files in published[:1]])


def of_reports(paths: list[Path]) -> None:
    paths = [path for path in paths if path.exists()]
    for path in paths[:MAX_LISTED]:
        say(f"Report: {path}")
    if len(paths) > MAX_LISTED:
        say(f"and {len(paths) - MAX_LISTED} more reports in {paths[0].parent}")
