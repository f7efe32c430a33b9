"""This module estimates how long a piece of work will still take, from its speed so far."""

import time
from collections.abc import Callable

MIN_SECONDS = 1.0  # a speed that was measured over less time says little


class TimeLeft:
    """This follows the progress of one piece of work, whose parts are assumed to take equally long.

    Work that counts from the start again, or to another total, has begun a new phase.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._created = clock, clock()
        self._phase_start, self._first, self._done = self._created, 0, 0
        self._total: int | None = None

    @property
    def age(self) -> float:
        """Return the seconds since the work began."""
        return self._clock() - self._created

    def update(self, done: int, total: int | None) -> None:
        """Record the progress. A ``total`` of None means that it is not known just now."""
        if total is None:
            return
        if total != self._total or done < self._done:
            self._phase_start, self._first = self._clock(), done
        self._done, self._total = done, total

    def in_words(self) -> str:
        """Return the estimate as a phrase, or an empty text if there is none yet."""
        elapsed, gained = self._clock() - self._phase_start, self._done - self._first
        if not self._total or not gained or elapsed < MIN_SECONDS or self._done >= self._total:
            return ""
        return f"about {_duration(elapsed / gained * (self._total - self._done))} left"


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(round(seconds), 1)} s"
    return f"{round(seconds / 60)} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
