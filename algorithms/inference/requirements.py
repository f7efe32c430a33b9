"""This module checks that a design can test its effect, and explains what is wrong if not."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData, unit_length
from fmrilica.algorithms.inference.variables import Variable
from fmrilica.algorithms.wording import counted

ALPHA = 0.05  # a test whose corrected p is at most this is a finding
COLLINEAR = 1e-3  # a column of length 1 is collinear if the others leave less than this of it
MAX_GROUPS = 8
MAX_CONTRASTS = 64
MIN_DOF = 2
FEW_DOF = 4.99  # below this, studies with no effect but unequal variances gave too many findings


class UnsuitableGroups(UnsuitableData):
    """The groups of ``variable`` are too small or too many."""

    def __init__(self, message: str, variable: str | None = None) -> None:
        super().__init__(message)
        self.variable = variable


class Terms(NamedTuple):
    """The terms of an effect are its ``tested`` columns, and the ``nuisance`` that it needs.

    The nuisance is a constant and, for an interaction, its lower-order terms.
    """

    name: str
    tested: Array
    nuisance: Array


def require_groups(
    effect: list[Variable], block: Array, family: str | None, left_out: list[str]
) -> None:
    """Require two independent subjects or families in each group and combination of groups."""
    try:
        _require_groups(effect, block, family)
    except UnsuitableData as error:
        if left_out:
            error.args = (
                f"{error}. The effect is tested within subjects, so "
                f"{counted(len(left_out), 'subject')} in whom it does not change had already been "
                "left out",
            )
        raise


def _require_groups(effect: list[Variable], block: Array, family: str | None) -> None:
    for variable in effect:
        _require_two_values(variable)
    grouped = [variable for variable in effect if variable.levels]
    name, unit = ":".join(v.name for v in effect), "family" if family else "subject"
    cells = product(*(variable.level_names for variable in grouped))
    members: dict[tuple[str, ...], set[int]] = {cell: set() for cell in cells}
    for *cell, number in zip(*(variable.labels for variable in grouped), block, strict=True):
        members[tuple(cell)].add(number)
    if grouped and (lone := [" ".join(cell) for cell, who in members.items() if len(who) < 2]):
        size = f"only one {unit}" if all(members.values()) else f"only one {unit} or none"
        raise UnsuitableGroups(
            f"'{name}' has a group with {size}: {', '.join(lone[:MAX_GROUPS])}. Correct its "
            "spelling, merge it with another group, or leave it out",
            name,
        )
    for variable in grouped:
        if len(variable.levels) > MAX_GROUPS:
            raise UnsuitableGroups(
                f"'{variable.name}' has {len(variable.levels)} groups, but at most {MAX_GROUPS} "
                "can be compared. Use fewer groups, or give numbers to test a slope",
                variable.name,
            )
    if (count := math.prod(math.comb(len(v.levels), 2) for v in grouped)) > MAX_CONTRASTS:
        raise UnsuitableData(
            f"'{name}' has {count} contrasts, but at most {MAX_CONTRASTS} can be tested. Select "
            "fewer groups or sessions"
        )


def _require_two_values(variable: Variable) -> None:
    if len(set(variable.labels)) < 2:
        found = f"is {variable.labels[0]} for every" if variable.labels else "has no value for any"
        raise UnsuitableData(
            f"'{variable.name}' {found} subject. A comparison needs at least two different values"
        )


def require_independent_rows(variance: str, within: bool, family: str | None) -> None:
    """Refuse the pooled variance if the rows of the design are not independent."""
    if variance == "pooled" and (within or family):
        cause = (
            "this effect is tested within subjects" if within else "relatives are not independent"
        )
        raise UnsuitableData(
            f"the pooled variance needs one independent row per subject, but {cause}. Use the "
            "robust variance, which is the default"
        )


def require_variation(covariate: Variable) -> None:
    """Refuse a covariate that has the same value for every subject."""
    if len(set(covariate.labels)) < 2:
        raise UnsuitableData(
            f"the covariate '{covariate.name}' is the same for every subject. Leave it out of the "
            "covariates"
        )


def require_estimable(terms: Terms, covariates: dict[str, Array], n_subjects: int) -> None:
    """Require enough degrees of freedom, and that no term is a combination of the others."""
    names, blocks = [terms.name, *covariates], [terms.tested, *covariates.values()]
    nuisance = terms.nuisance
    n_rows, n_columns = np.hstack([nuisance, *blocks]).shape
    if n_rows < n_columns + MIN_DOF:
        _require_few_terms(covariates, n_rows, n_subjects)
        raise UnsuitableData(
            f"{counted(n_subjects, 'subject is', 'subjects are')} too few for a model of "
            f"{', '.join(names)}, which needs {n_columns + MIN_DOF - n_rows} more. Add subjects, "
            "or use fewer covariates"
        )
    if _is_collinear(nuisance, [terms.tested]):
        raise UnsuitableData(
            f"the effect of '{terms.name}' cannot be separated from the variables that it consists "
            "of, or from the differences between subjects. Check that every group has every "
            "session or value"
        )
    for index, (name, columns) in enumerate(covariates.items(), 1):
        if _is_collinear(nuisance, blocks[: index + 1]):
            earlier = dict(zip(names[:index], blocks, strict=False))
            alone = [term for term in earlier if _is_collinear(nuisance, [earlier[term], columns])]
            raise UnsuitableData(
                f"the covariate '{name}' is collinear with {', '.join(alone or earlier)}, so their "
                "effects cannot be separated. Leave it out of the covariates"
            )


def _require_few_terms(covariates: dict[str, Array], n_rows: int, n_subjects: int) -> None:
    """Refuse a covariate that has nearly as many groups as the model has rows."""
    for name, columns in covariates.items():
        if (count := columns.shape[1]) > max(n_rows / 2, 2):
            raise UnsuitableData(
                f"the covariate '{name}' is read as groups and needs {count} terms in the model, "
                f"which is too many for {n_subjects} subjects. If it is a quantity, write it as "
                "plain numbers. Otherwise merge some of its groups, or leave it out"
            )


def _is_collinear(nuisance: Array, blocks: list[Array]) -> bool:
    columns = unit_length(np.hstack([nuisance, *blocks]).T)
    return bool(np.linalg.svd(columns, compute_uv=False)[-1] < COLLINEAR)


def small_sample_warning(
    smallest_p: float, dof: float, n_blocks: int, unit: str, n_measures: int = 1
) -> str | None:
    """Return a warning if so few subjects cannot give a finding, or cannot give a safe one."""
    if smallest_p > ALPHA:
        return (
            f"{n_blocks} {unit} are too few for any p value to reach {ALPHA}: the smallest "
            f"possible p value is {smallest_p:.2g}. This comparison cannot detect an effect."
        )
    if smallest_p * n_measures > ALPHA:
        return (
            f"{n_blocks} {unit} are too few to detect an effect that is in only one measure: it "
            f"will rarely reach p = {ALPHA} after the correction for {n_measures} measures. Choose "
            "one measure in advance."
        )
    if dof < FEW_DOF:
        return (
            f"The effect depends on very few {unit} ({dof:.1f} effective degrees of freedom). If "
            f"these vary more than the other {unit}, the p values are too low."
        )
    return None
