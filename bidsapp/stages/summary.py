"""This module prints the closing summary: what was found, and where the reports are."""

from collections import Counter
from pathlib import Path
from typing import Any, Literal

from fmrilica.algorithms.inference.requirements import ALPHA
from fmrilica.algorithms.measures.task_model import FOLLOWS_P, TASK_PREFIX, TOGETHER_R
from fmrilica.algorithms.wording import counted
from fmrilica.execution.console import say
from fmrilica.formats.derivatives import outputs
from fmrilica.formats.derivatives.inventory import by_run
from fmrilica.formats.derivatives.labelling import labels
from fmrilica.formats.derivatives.outputs import DualFiles, GroupFiles, QualityFiles, RunFiles
from fmrilica.formats.derivatives.quality import QualityResult
from fmrilica.formats.derivatives.results import ComparisonResult, GroupResult, RunResult
from fmrilica.formats.derivatives.sidecars import Denoising
from fmrilica.reports import task
from fmrilica.reports.pages import records
from fmrilica.reports.quality import counts_by_group

MAX_LISTED = 12
MAX_FINDINGS = 5
MAX_EXCLUDED = 30


def print_runs(published: list[RunFiles]) -> None:
    """Print the findings, warnings and report paths of the participant level."""
    runs = by_run([RunResult(files) for files in published])
    if not runs:
        return
    say(f"Analysed {counted(len(runs), 'run')}.")
    for results in runs[:MAX_LISTED]:
        say(f"  {results[0].name}")
        for result in results:
            say(f"    {result.method}: {_findings(result)}")
            for line in _task_findings(result):
                say(f"      {line}")
        if cleaning := results[0].cleaning:
            say(f"    {_denoised(cleaning, results)}")
    if len(runs) > MAX_LISTED:
        say(f"  and {len(runs) - MAX_LISTED} more")
    _print_run_messages(runs, "Notes", "Note")
    _print_run_messages(runs, "Warnings", "Warning")
    subjects = dict.fromkeys(results[0].entities["sub"] for results in runs)
    print_reports([outputs.subject_report(published[0].root, subject) for subject in subjects])


def _print_run_messages(
    runs: list[list[RunResult]], key: Literal["Notes", "Warnings"], kind: str
) -> None:
    """Print each message once, with the first run that has it."""
    by_run = {run[0].name: [text for r in run for text in r.sidecar[key]] for run in runs}
    counts = Counter(text for texts in by_run.values() for text in dict.fromkeys(texts))
    for text, count in counts.most_common(MAX_LISTED):
        first = next(name for name, texts in by_run.items() if text in texts)
        say(f"{kind} ({first}{f' and {count - 1} more' if count > 1 else ''}): {text}")
    if len(counts) > MAX_LISTED:
        say(f"{len(counts) - MAX_LISTED} more {key.lower()} are in the reports.")


def _findings(result: RunResult) -> str:
    """Describe the components of one result in one line."""
    metrics = result.table("metrics")
    if isinstance(result.files, DualFiles):
        return f"dual regression on {counted(len(metrics), 'map')}"
    text = counted(len(metrics), "component")
    if "reliable" in metrics:
        text += f", {metrics['reliable'].sum()} reliable"
    if "borderline" in metrics:
        n_borderline, n_resamples = metrics["borderline"].sum(), result.sidecar["Resamples"]
        text += f" ({counted(n_borderline, 'borderline verdict')} after {n_resamples} resamples)"
    return f"{text}, {len(result.noise)} labelled noise"


def _task_findings(result: RunResult) -> list[str]:
    """Describe the best fits to the task, and name every component that follows it."""
    if isinstance(result.files, DualFiles) or not result.sidecar["Conditions"]:
        return []
    rows, lines = records(result.table("metrics")), []
    if task.has_joint_fit(rows, result.sidecar["Conditions"]):
        best = max(rows, key=lambda row: abs(row[TOGETHER_R]))
        lines.append(_fit(best, "all conditions together", TOGETHER_R, "all_conditions_p"))
    best = max(rows, key=lambda row: row["task_r"] or 0)
    condition = best["task_condition"]
    lines.append(_fit(best, f"'{condition}'", TASK_PREFIX + condition, "task_p"))
    if len(names := [row["component"] for row in task.followers(rows)]) > 1:
        lines.append(f"{len(names)} components follow the task: {', '.join(names)}.")
    return lines


def _fit(row: dict[str, Any], model: str, r_column: str, p_column: str) -> str:
    text, p = f"{row['component']} follows {model} at r = {row[r_column]:.2f}", row.get(p_column)
    return f"{text}, which may be chance (p = {p:.2f})." if p and p > FOLLOWS_P else f"{text}."


def _denoised(facts: Denoising, results: list[RunResult]) -> str:
    """Describe a denoising in one line. DVARS measures the change between successive volumes."""
    before, after = facts["Quality"]["MeanDVARS"]
    action = "Denoised and realigned" if facts["Realigned"] else "Denoised"
    count = counted(len(facts["Removed"]), "component")
    removed = f"{action}: removed {count} of {facts['Method']} ({facts['Mode']})."
    if labels.removed_everything(facts, results):
        return f"{removed} No signal is left."
    return f"{removed} DVARS changed by {after / before - 1:+z.0%}."


def print_groups(
    published: list[GroupFiles], summarised: list[GroupFiles], effect: str | None
) -> None:
    """Print the findings and warnings of the group level.

    ``summarised`` are the groups whose dual regressions were summarised, and tested for ``effect``.
    """
    warnings, notes = [], []
    compared = {g: ComparisonResult(g.comparison(effect)) for g in summarised} if effect else {}
    checks = {group for group, comparison in compared.items() if comparison.is_check}
    for group in sorted(published, key=lambda group: group in checks):
        result = GroupResult(group)
        say(f"{result.name}, {result.method}: {_group_findings(result)}")
        warnings += result.sidecar["Warnings"]
        notes += result.sidecar["Notes"]
        if result.has("subjects") and (subjects := result.table("subjects"))["atypical"].any():
            names = ", ".join(subjects["participant_id"][subjects["atypical"]])
            say(f"  Subjects whose components are atypical of the group: {names}")
        if group in summarised and result.summary:
            say("  Each run has its own maps, time courses and connectivity.")
            warnings += result.summary["Warnings"]
            notes += result.summary["Notes"]
        if contrast := compared.get(group):
            _print_comparison(contrast, _titles(result))
            notes += contrast.sidecar["Notes"]
            warnings += [] if contrast.is_check else contrast.sidecar["Warnings"]
    if effect and len({group.name for group in summarised}) > 1:
        warnings.append(
            "Each task or space was tested on its own, and the p values are not corrected for "
            "that. Choose one in advance with --task-id or --space."
        )
    for note in dict.fromkeys(notes):
        say(f"Note: {note}")
    for warning in dict.fromkeys(warnings):
        say(f"Warning: {warning}")


def print_quality(tables: list[QualityFiles]) -> None:
    """Print the excluded runs of each group with their reasons, and the number of outliers."""
    for result in map(QualityResult, tables):
        rows = result.rows()
        is_excluded = rows["excluded"].notna()
        if is_excluded.any():
            counts = counts_by_group(result.sidecar["Groupings"], is_excluded.tolist())
            by_group = f" ({counts})" if counts else ""
            total = counted(len(rows), "run")
            say(f"{result.name}: excluded {is_excluded.sum()} of {total}{by_group}.")
        for row in rows[is_excluded][:MAX_EXCLUDED].itertuples():
            say(f"  {row.source}: {row.excluded}")
        if (more := is_excluded.sum() - MAX_EXCLUDED) > 0:
            say(f"  and {more} more, which are listed in {result.files['quality']}")
        if count := rows["outlier"][~is_excluded].notna().sum():
            say(
                f"{result.name}: {counted(count, 'run is an outlier', 'runs are outliers')} in a "
                "quality measure, but not excluded. See Quality in the report."
            )


def _group_findings(result: GroupResult) -> str:
    facts = result.sidecar
    count = facts["NumberOfComponents"]
    found = counted(count, "map" if result.is_given else "group component")
    return (
        f"{found if count else 'no component recurs clearly enough'} in "
        f"{facts['NumberOfRuns']} runs of {counted(facts['NumberOfSubjects'], 'subject')}."
    )


def _titles(result: GroupResult) -> dict[str, str]:
    """Return each group component's name with its network, or with its label if that is noise."""
    titles = {}
    for row in records(result.table("metrics")):
        name, kind = row["group_component"], "noise" if row.get("label") == "noise" else None
        titles[name] = f"{name} ({said})" if (said := kind or row.get("network")) else name
    return titles


def _print_comparison(contrast: ComparisonResult, titles: dict[str, str]) -> None:
    tests, facts = contrast.table("tests"), contrast.sidecar
    findings = tests[tests["p_all_measures"] <= ALPHA]
    if contrast.is_check:
        say(
            f"  This is only a check of the results of {facts['PrimaryMethod']}: "
            f"{counted(len(findings), 'test reaches', 'tests reach')} p <= {ALPHA} here."
        )
        return
    within = "within" if any(factor["Within"] for factor in facts["Factors"]) else "in"
    say(
        f"  {'; '.join(facts['Contrasts'])}, {within} {len(facts['Subjects'])} subjects: "
        f"{counted(len(findings), 'finding')} at p <= {ALPHA}, corrected for the family-wise error "
        f"(FWE) across all tests of {', '.join(sorted(set(tests['measure'])))}."
    )
    for row in findings[:MAX_FINDINGS].fillna({"other_component": ""}).itertuples():
        names = list(filter(None, [row.group_component, row.other_component]))
        tested, interval = " with ".join(titles[name] for name in names), ""
        if row.measure != "map":
            interval = f" (95% CI {row.ci_low:.3g} to {row.ci_high:.3g})"
        say(
            f"    {row.measure} of {tested}: {row.contrast} = {row.effect:+.3g}"
            f"{interval}, t = {row.t:.1f}, p = {row.p_all_measures:.2g}"
        )
        for name in filter(facts["NoiseLabels"].get, names):
            by_group = facts["NoiseLabels"][name].items()
            counts = (f"{n_noise} of {n_runs} {group}" for group, (n_noise, n_runs) in by_group)
            say(f"      Caution: {name} was labelled noise in {', '.join(counts)} runs.")


def print_reports(paths: list[Path]) -> None:
    paths = [path for path in paths if path.exists()]
    for path in paths[:MAX_LISTED]:
        say(f"Report: {path}")
    if len(paths) > MAX_LISTED:
        say(f"and {len(paths) - MAX_LISTED} more reports in {paths[0].parent}")
