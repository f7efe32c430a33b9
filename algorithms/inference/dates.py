"""This module turns dates into numbers of days, so that a model can give them one slope."""

import re
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta

import pandas as pd

from fmrilica.algorithms.arrays import UnsuitableData
from fmrilica.algorithms.inference.requirements import MAX_GROUPS

_TIME = r"(?:[T ]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_TIME}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WITH_MONTH = re.compile(rf"(\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?, )(\d{{4}}|\d\d){_TIME}", re.I)
_MIN_PER_DAY = 3  # a few dates with this many rows each are batches, and stay groups


def is_date(text: str) -> bool:
    """Return True if the text is written as a date, with or without a time."""
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _WITH_MONTH))


def are_dates(texts: Sequence[str]) -> bool:
    """Return True if most of a column's texts are dates, and not just the days of a few batches."""
    count = len(set(texts))
    are_batches = count <= 2 or count <= min(MAX_GROUPS, len(texts) / _MIN_PER_DAY)
    return not are_batches and sum(map(is_date, texts)) > len(texts) / 2


def as_days(name: str, texts: Collection[str]) -> tuple[dict[str, float], str]:
    """Return the days from the earliest date to each of ``texts``, and that earliest date."""
    day_first = _is_day_first(name, texts)
    dates = {text: _parsed(name, text, day_first) for text in texts}
    start = min(dates.values()).replace(hour=0, minute=0, second=0, microsecond=0)
    days = {text: (date - start) / timedelta(days=1) for text, date in dates.items()}
    return days, start.date().isoformat()


def _is_day_first(name: str, texts: Collection[str]) -> bool:
    """Tell 31/01/2024 from 01/31/2024. Refuse a column that fits both orders, or neither."""
    found = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    day_first, month_first = (any(int(match[part]) > 12 for match in found) for part in (1, 3))
    if found and day_first == month_first:
        raise UnsuitableData(
            f"in the column '{name}', it is not clear whether dates such as '{found[0][0]}' begin "
            "with the day or the month. Write them as year-month-day, such as 2024-01-31"
        )
    return day_first


def _parsed(name: str, text: str, day_first: bool) -> datetime:
    try:
        if is_date(text):
            swapped = day_first and bool(_YEAR_LAST.fullmatch(text))
            date = pd.to_datetime(text, dayfirst=swapped, format="mixed", utc=True)
            return date.to_pydatetime(warn=False)
    except ValueError:
        pass
    raise UnsuitableData(
        f"the column '{name}' contains dates, but also '{text}'. Replace that value by a date such "
        "as 2024-01-31, or mark it as missing"
    )
