"""This module checks a column of the design table that was given to ``compare_groups``.

The caller chose the types of these columns. So only dates are converted, and whatever else looks
like a mistake gets a warning.
"""

import pandas as pd

from fmrilica.algorithms.inference import dates
from fmrilica.algorithms.inference.missing_codes import find_codes
from fmrilica.algorithms.inference.requirements import MAX_GROUPS
from fmrilica.algorithms.inference.variables import SESSION, TASK, level_name


def read_column(column: pd.Series) -> tuple[pd.Series, list[str]]:
    """Return the column as the model should use it, and the warnings about its values."""
    name, known = str(column.name), column.dropna().infer_objects()
    if name in (SESSION, TASK) or isinstance(column.dtype, pd.CategoricalDtype):
        return column, []
    if pd.api.types.is_numeric_dtype(known):
        return column, _code_warnings(name, known)
    if pd.api.types.is_timedelta64_dtype(known):
        days = pd.to_timedelta(column) / pd.Timedelta(days=1)
        return days, [f"'{name}' contains durations, which are converted to days."]
    texts = list(map(str, known))
    if dates.are_dates(texts):
        by_text, start = dates.as_days(name, dict.fromkeys(texts))
        message = (
            f"'{name}' contains dates, which are fitted as one slope on the number of days since "
            f"{start}."
        )
        return column.astype(object).map(lambda date: by_text.get(str(date))), [message]
    return column, _text_warnings(name, list(dict.fromkeys(texts)))


def _code_warnings(name: str, numbers: pd.Series) -> list[str]:
    codes = find_codes(map(float, numbers))
    return [
        f"'{name}' has the value {level_name(code)}, which is used as a real value. If it is a "
        "code for a missing value, replace it by NaN."
        for code in codes.clear + codes.doubtful
    ]


def _text_warnings(name: str, groups: list[str]) -> list[str]:
    """Warn of numbers that are stored as text, and of groups that differ only in spelling."""
    messages = []
    words = [text for text in groups if pd.isna(pd.to_numeric(text, errors="coerce"))]
    if len(groups) - len(words) > (max(len(words), 1) if words else MAX_GROUPS):
        cause = f"has text such as '{words[0]}' among its numbers" if words else "is stored as text"
        messages.append(
            f"'{name}' {cause}, so each of its {len(groups)} values is treated as a group. To fit "
            "one slope instead, convert it with pandas.to_numeric."
        )
    spellings: dict[str, str] = {}
    for text in groups:
        if (first := spellings.setdefault(text.strip().casefold(), text)) != text:
            messages.append(
                f"In '{name}', '{first}' and '{text}' are treated as two groups. If they are the "
                "same group, spell them in the same way."
            )
    return messages
