"""This module models the conditions of a run's task, and relates each component to them."""

from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.measures import task
from fmrilica.algorithms.measures.task_significance import (
    corrected_p_values,
    sidak,
    uncorrected_p_values,
)

TASK_PREFIX = "task_r_"  # followed by a condition, it names the column of that correlation
TOGETHER_R = "all_conditions_r"  # the column of the correlation with all conditions together
FOLLOWS_P = 0.05  # the family-wise error rate of the components that are said to follow the task
# Conditions that fill the whole run, as when rest is listed too, cancel each other. Their sum is
# used only if it has at least this share of the size of the largest response.
MIN_TOGETHER_SHARE = 0.5
CLEAR_GAIN = 0.1  # shifted onsets must raise r by this much to cause a warning
CLEAR_P = 0.005  # this is 0.05, divided among about ten shifts that really differ
_NO_TASK = {
    **{"task_r": np.nan, "task_condition": None, "task_p": np.nan, "task_lag": np.nan},
    **{TOGETHER_R: np.nan, "all_conditions_p": np.nan, "follows_task": None},
}


class Task:
    """A task holds the conditions that can be modelled, and their expected responses.

    ``responses`` (volumes, conditions) have the nuisance regressed out. ``warnings`` collects
    messages for the user.
    """

    def __init__(
        self, conditions: dict[str, list[list[float]]], times: Array, nuisance: Array
    ) -> None:
        self._times, self._nuisance = times, nuisance
        self.conditions: dict[str, Array] = {}
        self.warnings: list[str] = []
        self.responses = np.empty((len(times), 0))
        for name, events in conditions.items():
            self._add_condition(name, np.array(events))

    def _add_condition(self, name: str, events: Array) -> None:
        response = task.modelled_response(events, self._times)
        filtered = response - self._nuisance @ (self._nuisance.T @ response)
        if np.linalg.norm(filtered) <= 1e-4 * np.linalg.norm(response):
            self.warnings.append(
                f"The condition '{name}' is left out, because nothing remains of its modelled "
                "response after high-pass filtering and nuisance regression."
            )
            return
        self.conditions[name] = events
        self.responses = np.column_stack([self.responses, filtered])

    def facts(self) -> dict[str, Any]:
        """Return each condition's events and response, for the sidecar."""
        pairs = zip(self.conditions.items(), self.responses.T, strict=True)
        return {
            name: {"Events": events.tolist(), "Response": response.round(4).tolist()}
            for (name, events), response in pairs
        }

    def metrics(self, mixing: Array, names: list[str]) -> dict[str, Any]:
        """Return the task columns of the metrics table, for the components with these ``names``."""
        if not self.conditions:
            return _NO_TASK
        r = task.filtered_correlation(mixing, self.responses, self._nuisance)
        alone = uncorrected_p_values(mixing, self.responses, self._nuisance)
        times, nuisance = self._times, self._nuisance
        lags = [task.best_lags(mixing, rows, times, nuisance) for rows in self.conditions.values()]
        lag, shifted_r = np.transpose(lags, (1, 2, 0))
        best = np.arange(len(r)), np.abs(r).argmax(axis=1)
        self._check_onsets(mixing, names, np.abs(r), lag, shifted_r)
        return {
            "task_r": np.abs(r[best]),
            "task_condition": np.array(list(self.conditions), object)[best[1]],
            "task_p": sidak(alone)[best],
            "task_lag": lag[best],
            **{TASK_PREFIX + name: values for name, values in zip(self.conditions, r.T, strict=True)},
            **self._all_conditions(mixing, alone),
        }

    def _all_conditions(self, mixing: Array, p_of_each: Array) -> dict[str, Any]:
        """Return the fit to all conditions together, and which components follow the task.

        ``p_of_each`` has the uncorrected p values (components, conditions). The sum of several
        conditions is one more test per component, so it is corrected together with those.
        """
        together = self.responses.sum(axis=1, keepdims=True)
        largest = np.linalg.norm(self.responses, axis=0).max()
        is_cancelled = np.linalg.norm(together) < MIN_TOGETHER_SHARE * largest
        tests = [p_of_each]
        if len(self.conditions) > 1 and not is_cancelled:
            tests.append(uncorrected_p_values(mixing, together, self._nuisance))
        p = sidak(np.hstack(tests))
        r = task.filtered_correlation(mixing, together, self._nuisance)[:, 0]
        return {
            TOGETHER_R: np.nan if is_cancelled else r,
            "all_conditions_p": np.nan if is_cancelled else p[:, -1],
            "follows_task": p.min(axis=1) <= FOLLOWS_P,
        }

    def _check_onsets(
        self, mixing: Array, names: list[str], r: Array, lag: Array, shifted_r: Array
    ) -> None:
        """Warn if shifted onsets fit clearly better than the given ones.

        Only the condition that fits best is checked, because wrong onsets would shift all of them.
        """
        best = np.unravel_index(shifted_r.argmax(), r.shape)
        name, events = list(self.conditions.items())[best[1]]
        response = task.modelled_response(events, self._times - lag[best])[:, None]
        if shifted_r[best] < r[:, best[1]].max() + CLEAR_GAIN:
            return
        if corrected_p_values(mixing, response, self._nuisance)[best[0], 0] * r.shape[1] <= CLEAR_P:
            self.warnings.append(
                f"{names[best[0]]} follows the condition '{name}' clearly better with "
                f"{lag[best]:+g} s added to its onsets (r = {shifted_r[best]:.2f}, against at most "
                f"{r[:, best[1]].max():.2f} for the onsets as given). Check that the onsets "
                "count from the first stored volume, and check StartTime in the sidecar."
            )
