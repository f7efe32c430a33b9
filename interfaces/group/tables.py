"""This module builds the tables that describe a matching."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.group import summary
from fmrilica.algorithms.group.matching import Matching
from fmrilica.algorithms.group.typicality import atypical, typicality
from fmrilica.algorithms.measures.task_model import TASK_PREFIX, TOGETHER_R
from fmrilica.formats.derivatives.columns import NOISE_KINDS
from fmrilica.formats.derivatives.outputs import component_names
from fmrilica.formats.derivatives.results import RunResult

_MATCH_COLUMNS = (
    *("group_component", "participant_id", "session", "run", "component"),
    *("similarity", "sign", "p_value", "source"),
)
_BOOTSTRAP_COLUMNS = ("stability", "reliable")
_AVERAGED = (*_BOOTSTRAP_COLUMNS, "noise_share", TOGETHER_R)


@dataclass(frozen=True)
class MatchedRun:
    """This holds what the tables need to know of a run. ``metrics`` has one row per component."""

    source: str
    participant: str
    metrics: pd.DataFrame
    session: str | None = None
    run: str | None = None

    @classmethod
    def from_result(cls, result: RunResult) -> "MatchedRun":
        within = (result.entities.get(key) for key in ("ses", "run"))
        return cls(result.name, result.participant, result.table("metrics"), *within)

    @property
    def reliable(self) -> Array | None:
        """Return which components are reliable, or None if the method is not the bootstrap."""
        return self.metrics["reliable"].to_numpy(bool) if "reliable" in self.metrics else None


def group_tables(matching: Matching, results: list[MatchedRun]) -> dict[str, pd.DataFrame]:
    """Return the tables of a matching, by output key."""
    names = component_names("group", len(matching.p_values))
    members = _members(matching, results, names)
    subjects = pd.Index(matching.subjects, name="participant_id", tupleize_cols=False)
    return {
        "presence": pd.DataFrame(matching.presence.astype(int), subjects, names).reset_index(),
        "probability": pd.DataFrame(matching.probability.round(4), subjects, names).reset_index(),
        "matches": members[list(_MATCH_COLUMNS)],
        "metrics": _metrics(matching, members, names),
        "subjects": _subjects(matching, results),
    }


def _members(matching: Matching, runs: list[MatchedRun], names: list[str]) -> pd.DataFrame:
    """Return one row per member, which is a run's component that belongs to a group component.

    A row includes the bootstrap measures, and the task correlations with their signs aligned to the
    group component.
    """
    rows: list[dict[str, Any]] = []
    for run, matched in enumerate(runs):
        components = matched.metrics.to_dict("records")
        for group in np.flatnonzero(matching.components[run] >= 0):
            member, sign = components[matching.components[run, group]], matching.signs[run, group]
            identity = (matched.participant, matched.session, matched.run)
            scores = (matching.similarity[run, group], sign, matching.presence_p[run, group])
            values = (names[group], *identity, member["component"], *scores, matched.source)
            rows.append(
                dict(zip(_MATCH_COLUMNS, values, strict=True))
                | {name: float(member.get(name, np.nan)) for name in _BOOTSTRAP_COLUMNS}
                | {"group": group, "noise_kind": member.get("noise_kind")}
                | {"noise_share": {"noise": 1.0, "signal": 0.0}.get(member.get("label"), np.nan)}
                | {name: sign * r for name, r in member.items() if name.startswith(TASK_PREFIX)}
                | {TOGETHER_R: sign * member.get(TOGETHER_R, np.nan)}
            )
    rows.sort(key=lambda row: row["group"])
    return pd.DataFrame(rows, columns=None if rows else [*_MATCH_COLUMNS, *_AVERAGED, "noise_kind"])


def _metrics(matching: Matching, members: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return one row per group component. Each subject counts once, however many runs it has."""
    tasks = [name for name in members if name.startswith(TASK_PREFIX)]
    means = summary.subject_means(members, ["similarity", *_AVERAGED, *tasks])
    means = means.reindex(names).reset_index(drop=True).astype(float)
    strength = means[tasks].abs().dropna(how="all")
    conditions = strength.idxmax(axis=1).str.removeprefix(TASK_PREFIX) if len(strength) else None
    n_subjects = matching.presence.sum(axis=0)
    low, high = summary.prevalence_interval(n_subjects, len(matching.subjects))
    metrics = {
        "group_component": names,
        "n_subjects": n_subjects,
        "prevalence": matching.presence.mean(axis=0),
        "p_value": matching.p_values,
        "consistency": means["similarity"],
        "test_retest": pd.DataFrame(matching.retest).mean(),
        "stability": means["stability"],
        "task_r": strength.max(axis=1),
        "task_condition": conditions,
        "replication": matching.replication,
        "prevalence_low": low,
        "prevalence_high": high,
        "presence_error": ((1 - matching.probability) * matching.presence).sum(axis=0) / n_subjects,
        "reliable_share": means["reliable"],
    }
    shares = means["noise_share"]
    kinds = members.groupby("group_component")["noise_kind"]
    votes = [_vote(share, kinds.get_group(name)) for name, share in zip(names, shares, strict=True)]
    labels = pd.DataFrame(votes, means.index, ["label", "noise_kind", "artefact"])
    return pd.DataFrame(metrics, index=means.index).join(
        [labels, shares, means[[*tasks, TOGETHER_R]]]
    )


def _vote(noise_share: float, kinds: pd.Series) -> tuple[str | None, str | None, str | None]:
    """Return a group component's label, its kind of noise and the reason."""
    label, kind = summary.majority_label(noise_share, kinds)
    if not kind:
        return label, kind, None
    most_often = NOISE_KINDS[kind][0]
    return (
        label,
        kind,
        (
            f"is labelled noise in {noise_share:.0%} of the subjects who have it, most often as "
            f"{most_often}"
        ),
    )


def _subjects(matching: Matching, runs: list[MatchedRun]) -> pd.DataFrame:
    """Return one row per subject, which says how typical its components are of the group."""
    labels = pd.Series([run.participant for run in runs])
    similarity = pd.DataFrame(matching.similarity).groupby(labels, sort=False).mean()
    scores = typicality(similarity.to_numpy(), matching.presence)
    table = {
        "participant_id": matching.subjects,
        "n_runs": labels.value_counts()[matching.subjects].to_numpy(),
        "n_group_components": matching.presence.sum(axis=1),
        "typicality": scores,
        "atypical": atypical(scores),
        "test_retest": pd.DataFrame(matching.retest).mean(axis=1),
    }
    return pd.DataFrame(table)
