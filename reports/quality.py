"""This module builds the group report's section on the quality of the runs and the exclusions."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fmrilica.algorithms.measures import fences
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import inventory, outputs
from fmrilica.formats.derivatives.columns import QUALITY_MEASURES
from fmrilica.formats.derivatives.quality import BETWEEN_WARNINGS, NAMED, QualityResult
from fmrilica.formats.derivatives.results import GroupResult
from fmrilica.reports.pages import write_page

NO_GROUP = "n/a"

Groupings = dict[str, list[str | None]]


def write_page_without_groups(root: Path) -> None:
    """Write a group report that has only this section, because nothing could be matched."""
    path = root / outputs.GROUP_REPORT
    write_page(path, "unmatched.html.j2", quality=section(root, []), meanings={})


def section(root: Path, groups: list[GroupResult]) -> dict[str, Any]:
    """Return the data of each quality table, and what was excluded from each of the ``groups``."""
    results = {table.name: QualityResult(table) for table in inventory.quality_tables(root)}
    return {
        "tables": [_table(result) for result in results.values()],
        "exclusions": {f"{g.name}/{g.method}": _exclusions(g, results.get(g.name)) for g in groups},
        "n_deviations": fences.N_DEVIATIONS,
        "min_values": fences.MIN_VALUES,
    }


def counts_by_group(groupings: Groupings, is_excluded: Sequence[bool]) -> str:
    """Count the excluded runs in each group of the first variable. Return "" if there is none.

    >>> counts_by_group({"site": ["a", "a", "b"]}, [True, False, False])
    'by site: 1 of 2 in a, 0 of 1 in b'
    """
    for variable, groups in groupings.items():
        names = [group or NO_GROUP for group in groups]
        totals = Counter(names)
        excluded = Counter(name for name, out in zip(names, is_excluded, strict=True) if out)
        ordered = sorted(totals, key=entities.natural)
        return f"by {variable}: " + ", ".join(
            f"{excluded[n]} of {totals[n]} in {n}" for n in ordered
        )
    return ""


def _exclusions(group: GroupResult, table: QualityResult | None) -> dict[str, Any] | None:
    """Describe what was excluded from one result. Return None if no flag asked for that."""
    facts = group.sidecar
    if "Excluded" not in (selection := facts.get("Selection", {})):
        return None
    reasons = {entry["Run"]: entry["Reason"] for entry in selection["Excluded"]}
    used = facts.get("Runs") or list(facts["Fingerprints"])
    subjects = [{entities.parse(run)["sub"] for run in runs} for runs in (reasons, used)]
    n_named = sum(reason.startswith(NAMED) for reason in reasons.values())
    return {
        "n_excluded": len(reasons),
        "n_runs": len(reasons) + len(used),
        "n_named": n_named,
        "n_moving": len(reasons) - n_named,
        "n_subjects": len(subjects[0] - subjects[1]),
        "max_motion": next(iter(selection["MaxMotion"]), None),
        "by_group": _counts_of(table, [*reasons, *used], len(reasons)) if table else "",
    }


def _counts_of(table: QualityResult, runs: list[str], n_excluded: int) -> str:
    """Count by group the first ``n_excluded`` of the ``runs``, if the table knows them all."""
    rows = {name: row for row, name in enumerate(table.sidecar["MadeFrom"]["rows"])}
    if not rows.keys() >= set(runs):
        return ""
    groupings = {
        variable: [groups[rows[run]] for run in runs]
        for variable, groups in table.sidecar["Groupings"].items()
    }
    return counts_by_group(groupings, [index < n_excluded for index in range(len(runs))])


def _table(result: QualityResult) -> dict[str, Any]:
    """Return a table column by column, with each repeated text only once, to keep it small."""
    facts = result.sidecar
    names = list(facts["MadeFrom"]["rows"])
    order = {name: row for row, name in enumerate(names)}
    rows = result.rows()  # a user may have sorted it in a spreadsheet
    rows = rows[rows["source"].isin(order)].drop_duplicates("source").set_index("source")
    rows = rows.reindex(names)
    known = [name for name in QUALITY_MEASURES if name in rows and rows[name].notna().any()]
    joined: list[str | None] = _listed(rows["warnings"])
    warnings = [text.split(BETWEEN_WARNINGS) if text else [] for text in joined]
    texts = {text: n for n, text in enumerate(dict.fromkeys(t for run in warnings for t in run))}
    selection = facts["Selection"]
    return {
        "name": result.name,
        "runs": names,
        "places": _places(rows),
        "measures": [_measure(name, rows[name], facts["OutlierLimits"]) for name in known],
        "unknown": [m.title for n, m in QUALITY_MEASURES.items() if n in rows and n not in known],
        "groupings": [[name, groups] for name, groups in facts["Groupings"].items()],
        "warningTexts": list(texts),
        "warnings": [[texts[text] for text in run] for run in warnings],
        "excluded": _listed(rows["excluded"]),
        "named": selection.get("Exclude", []),
        "isSelection": bool(selection["Subjects"] or selection["Filters"]),
    }


def _measure(name: str, values: pd.Series, limits: dict[str, list[float | None]]) -> dict[str, Any]:
    measure = QUALITY_MEASURES[name]
    return {
        "name": name,
        "title": measure.title,
        "unit": measure.unit,
        "description": measure.description,
        "worse": measure.worse,
        "least": f"{measure.least_share:.0%}" if measure.least_share else f"{measure.least:g}",
        "limits": limits.get(name, [None, None]),
        "values": _listed(values),
    }


def _places(rows: pd.DataFrame) -> list[str | None]:
    """Return the address of each run within its subject's page, after the run's name.

    A run without results has none.
    """
    places = pd.Series(outputs.TEMPLATE, rows.index, object).where(rows["n_warnings"].notna())
    for name in rows.filter(regex="^n_components_"):
        (first,) = outputs.component_names(name.removeprefix("n_components_"), 1)
        is_free = places.eq(outputs.TEMPLATE) | name.endswith("_bootica")
        places = places.mask(rows[name].notna() & is_free, first)
    return _listed(places)


def _listed(values: pd.Series) -> list[Any]:
    return values.astype(object).where(values.notna(), None).tolist()
