"""The tables of the group level."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.group.matching import Matching
from fmrilica.algorithms.group.typicality import atypical, typicality
from fmrilica.formats.columns import TASK_PREFIX
from fmrilica.formats.derivatives import Result
from fmrilica.formats.outputs import component_names

_MATCH_COLUMNS = (
    *("group_component", "participant_id", "session", "run", "component"),
    *("similarity", "sign", "p_value", "source"),
)


@dataclass(frozen=True)
class MatchedRun:
    """What the tables say of a run. ``metrics`` has a row a component."""

    source: str
    participant: str
    metrics: pd.DataFrame
    session: str | None = None
    run: str | None = None

    @classmethod
    def of(cls, result: Result) -> "MatchedRun":
        within = (result.entities.get(key) for key in ("ses", "run"))
        return cls(result.name, result.participant, result.table("metrics"), *within)


def group_tables(matching: Matching, results: list[MatchedRun]) -> dict[str, pd.DataFrame]:
    """By output key."""
    names = component_names("group", len(matching.p_values))
    members = _members(matching, results, names)
    presence = pd.DataFrame(matching.presence.astype(int), columns=names)
    presence.insert(0, "participant_id", matching.subjects)
    return {
        "presence": presence,
        "matches": members[list(_MATCH_COLUMNS)],
        "metrics": _metrics(matching, members, names),
        "subjects": _subjects(matching, results),
    }


def _members(matching: Matching, results: list[MatchedRun], names: list[str]) -> pd.DataFrame:
    """A row a member, with its stability and its sign-aligned task correlations."""
    rows: list[dict[str, Any]] = []
    for run, result in enumerate(results):
        own = result.metrics.to_dict("records")
        for group in np.flatnonzero(matching.components[run] >= 0):
            member, sign = own[matching.components[run, group]], matching.signs[run, group]
            identity = (result.participant, result.session, result.run)
            scores = (matching.similarity[run, group], sign, matching.presence_p[run, group])
            values = (names[group], *identity, member["component"], *scores, result.source)
            rows.append(
                dict(zip(_MATCH_COLUMNS, values, strict=True))
                | {"stability": member.get("stability", np.nan), "group": group}
                | {name: sign * r for name, r in member.items() if name.startswith(TASK_PREFIX)}
            )
    rows.sort(key=lambda row: row["group"])
    return pd.DataFrame(rows, columns=None if rows else [*_MATCH_COLUMNS, "stability"])


def _metrics(matching: Matching, members: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Means are over subjects, however many runs each has."""
    tasks = [name for name in members if name.startswith(TASK_PREFIX)]
    by_subject = members.groupby(["group_component", "participant_id"])
    means = by_subject[["similarity", "stability", *tasks]].mean().groupby(level=0).mean()
    means = means.reindex(names).reset_index(drop=True).astype(float)
    strength = means[tasks].abs().dropna(how="all")
    conditions = strength.idxmax(axis=1).str.removeprefix(TASK_PREFIX) if len(strength) else None
    metrics = {
        "group_component": names,
        "n_subjects": matching.presence.sum(axis=0),
        "prevalence": matching.presence.mean(axis=0),
        "p_value": matching.p_values,
        "consistency": means["similarity"],
        "test_retest": pd.DataFrame(matching.retest).mean(),
        "stability": means["stability"],
        "task_r": strength.max(axis=1),
        "task_condition": conditions,
    }
    return pd.DataFrame(metrics, index=means.index).join(means[tasks])


def _subjects(matching: Matching, results: list[MatchedRun]) -> pd.DataFrame:
    labels = pd.Series([result.participant for result in results])
    similarity = pd.DataFrame(matching.similarity).groupby(labels, sort=False).mean()
    scores = typicality(similarity.to_numpy(), matching.presence)
    return pd.DataFrame(
        {
            "participant_id": matching.subjects,
            "n_runs": labels.value_counts()[matching.subjects].to_numpy(),
            "n_group_components": matching.presence.sum(axis=1),
            "typicality": scores,
            "atypical": atypical(scores),
            "test_retest": pd.DataFrame(matching.retest).mean(axis=1),
        }
    )
