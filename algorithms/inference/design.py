"""This module turns a table of variables into the model of a comparison.

An effect is *between subjects* if none of its variables changes within a subject. Each subject's
rows are then averaged into one observation. Otherwise the effect is *within subjects*: each
subject gets a mean of its own, so that only the differences between its observations count.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array, UnsuitableData
from fmrilica.algorithms.inference import requirements
from fmrilica.algorithms.inference.layout import Layout, averaged_rows
from fmrilica.algorithms.inference.model import Model
from fmrilica.algorithms.inference.variables import (
    SESSION,
    SUBJECT,
    Variable,
    interaction_columns,
    interaction_contrasts,
    varies_within_subjects,
)

# A covariate with less than this share of its variance within subjects is a trait, such as age.
TRAIT_SHARE = 0.25


@dataclass(frozen=True)
class Design:
    """A design is a comparison that is ready to be fitted to one value per observation.

    ``observations`` lists, for each observation, the positions of the table's rows that it
    averages. ``subjects`` and the values of ``variables`` have one entry per observation.
    ``unadjusted`` is the model without covariates. ``smallest_p`` is the smallest p value that so
    few subjects allow. ``left_out`` names the subjects that have nothing to be compared with.
    With ``uneven_sessions``, subjects' means are over different sessions, and nothing adjusts for
    that.
    """

    model: Model
    unadjusted: Model
    contrasts: list[str]
    variables: list[Variable]
    observations: list[Array]
    subjects: list[str]
    n_blocks: int
    smallest_p: float
    left_out: list[str]
    unused_covariates: list[str]
    uneven_sessions: bool

    @property
    def within(self) -> bool:
        return any(variable.within for variable in self.variables)

    def size_warning(self, in_families: bool, n_measures: int = 1) -> str | None:
        """Return a warning if the study is too small for the test, and otherwise None."""
        unit, dof = "families" if in_families else "subjects", self.model.effective_dof.min()
        return requirements.small_sample_warning(
            self.smallest_p, dof, self.n_blocks, unit, n_measures
        )

    def averaged(self, values: Array) -> Array:
        """Turn ``values`` with one row per row of the table into one row per observation."""
        return averaged_rows(values, self.observations)


def build_design(
    table: pd.DataFrame,
    effect: Sequence[str],
    covariates: Sequence[str] = (),
    family: str | None = None,
    variance: str = "robust",
    cells: Array | None = None,
) -> Design:
    """Build the test of the interaction of the columns ``effect``, or of its single column.

    Rows that lack a value of the effect or of a covariate are not used. Within subjects, the rows
    that share a label in ``cells`` are averaged into one observation.
    """
    table, covariates, unused = _usable(table.reset_index(drop=True), effect, covariates)
    changing = [name for name in effect if varies_within_subjects(table, name)]
    requirements.require_independent_rows(variance, bool(changing), family)
    table, left_out = _with_a_change(table, changing)
    unit = table[SUBJECT]
    if changing:
        unit = pd.Series(table.index if cells is None else cells[table.index])
    tested = [Variable.from_table(table, name) for name in effect]
    layout = Layout(table, unit, family, tested)
    observed = [replace(variable, values=variable.values[layout.first]) for variable in tested]
    requirements.require_groups(observed, layout.block_of_observation, family, left_out)
    terms = _effect_terms(tested, layout)
    others = [Variable.from_table(table, name) for name in covariates]
    adjustments = {v.name: _covariate_term(v, tested, terms.nuisance, layout) for v in others}
    used = {name: columns for name, columns in adjustments.items() if columns.size}
    requirements.require_estimable(terms, used, len(set(layout.subjects)))
    weights, names = interaction_contrasts(tested)
    model = _model(terms, list(used.values()), weights, layout, variance)
    return Design(
        model=model,
        unadjusted=_model(terms, [], weights, layout, variance),
        contrasts=names,
        variables=observed,
        observations=[table.index[rows].to_numpy() for rows in layout.observations],
        subjects=layout.subjects,
        n_blocks=len(layout.blocks),
        smallest_p=max(model.smallest_p, _smallest_permutation_p(observed, layout)),
        left_out=left_out,
        unused_covariates=unused + [name for name in adjustments if name not in used],
        uneven_sessions=not changing and SESSION not in covariates and _has_missed_visits(table),
    )


def _usable(
    table: pd.DataFrame, effect: Sequence[str], covariates: Sequence[str]
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Return the rows that have all values, the covariates that can matter, and those that cannot.

    No subject is lost for lacking a covariate that cannot matter.
    """
    if len(effect) > 1:  # the parts of an interaction are in its model already
        covariates = [name for name in covariates if name not in effect]
    for name in covariates:
        if table[name].isna().all():
            raise UnsuitableData(
                f"the covariate '{name}' has no value for any subject. Leave it out"
            )
    unused = []
    if all(varies_within_subjects(table, name) for name in effect):
        unused = [name for name in covariates if not varies_within_subjects(table, name)]
    needed = [name for name in covariates if name not in unused]
    return table.dropna(subset=[*effect, *needed]), needed, unused


def _with_a_change(table: pd.DataFrame, changing: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Leave out, and name, the subjects in whom none of the ``changing`` variables changes."""
    if not changing:
        return table, []
    counts = table.groupby(SUBJECT, observed=True)[changing].transform("nunique")
    constant = (counts == 1).all(axis=1)
    return table[~constant], list(map(str, table[SUBJECT][constant].unique()))


def _has_missed_visits(table: pd.DataFrame) -> bool:
    """Say whether the study has repeated sessions and some subject lacks one of them."""
    if SESSION not in table or not varies_within_subjects(table, SESSION):
        return False
    visits = table.groupby(SUBJECT, observed=True)[SESSION].nunique()
    return visits.min() < table[SESSION].nunique() <= requirements.MAX_GROUPS


def _effect_terms(effect: list[Variable], layout: Layout) -> requirements.Terms:
    """Return the effect's columns. An interaction is adjusted for all its lower-order terms."""
    parts = [list(part) for n in range(1, len(effect)) for part in combinations(effect, n)]
    lower = [layout.span(interaction_columns(part)) for part in parts]
    tested = layout.rows(interaction_columns(effect))
    constant = np.ones((len(tested), 0 if layout.within else 1))
    name = ":".join(variable.name for variable in effect)
    return requirements.Terms(name, tested, np.hstack([constant, *lower]))


def _covariate_term(
    covariate: Variable, effect: list[Variable], nuisance: Array, layout: Layout
) -> Array:
    """Return the columns that adjust for a covariate.

    In group:session, a trait such as age confounds through the change that goes with it. So a trait
    also enters as age:session, even if it was recorded again at each visit.
    """
    requirements.require_variation(covariate)
    columns, changing = [covariate.columns()], [variable for variable in effect if variable.within]
    trait = covariate
    if covariate.within and not covariate.levels:
        values = covariate.values.astype(float)
        means = layout.subject_means(values)
        is_trait = np.var(values - means) < TRAIT_SHARE * np.var(values)
        trait = replace(covariate, values=means, within=not is_trait)
    if not trait.within and len(changing) < len(effect):
        parts = [part for n in range(len(changing)) for part in combinations(changing, n + 1)]
        columns += [interaction_columns([trait, *part]) for part in parts]
    return layout.span(np.hstack(columns), nuisance)


def _model(
    terms: requirements.Terms,
    covariates: list[Array],
    contrasts: Array,
    layout: Layout,
    variance: str,
) -> Model:
    nuisance = np.hstack([terms.nuisance, *covariates])
    blocks = None if variance == "pooled" else layout.blocks
    model = Model(terms.tested, nuisance, contrasts, layout.to_rows, blocks)
    if not model.has_variance:
        raise UnsuitableData(
            f"the effect of '{terms.name}' depends on only one subject or family, so its variance "
            "cannot be estimated. Add subjects, or use fewer covariates"
        )
    return model


def _smallest_permutation_p(effect: list[Variable], layout: Layout) -> float:
    """Return the share of permutations that a two-sided test cannot tell from the true order.

    These keep each group together, and may also exchange groups of the same size.
    """
    between = [variable for variable in effect if not variable.within]
    if not between:
        return 0.0
    labels = pd.Series(list(zip(*(variable.labels for variable in between), strict=True)))
    sizes = list(Counter(labels.groupby(layout.block_of_observation).agg(tuple)).values())
    if len(sizes) == 1:  # all families are alike, so they are not permuted
        return 0.0
    exchanges = 2 if len(set(sizes)) == 1 else 1
    if all(variable.levels for variable in between) and len(labels) == len(layout.blocks):
        exchanges = math.prod(map(math.factorial, Counter(sizes).values()))
    return exchanges * math.prod(map(math.factorial, sizes)) / math.factorial(sum(sizes))
