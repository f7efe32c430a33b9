"""This module decides which subjects the group page shows in detail, so that it stays small."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmrilica.algorithms.settings import Progress
from fmrilica.reports.drawing.scene import THUMBNAIL_HEIGHT

# Subjects' pictures shrink as their number grows, so that together they stay near this many pixels.
PIXELS = 7e7
MAX_PICTURES = 4000
PICTURES_BUDGET = 9e6  # they may take this many characters
MAX_DETAILED = 2000  # this many subjects of a group have their probabilities and amplitudes shown
_GOLDEN_RATIO = (1 + 5**0.5) / 2

Pictures = dict[int, dict[str, Any]]  # by the number of the group component
Drawer = Callable[[str], Pictures]  # draws one subject


@dataclass(frozen=True)
class Gallery:
    """This is one group's allowance of pictures: their height, and the characters they may take.

    ``share`` is the share of the group's subjects that get pictures.
    """

    height: int
    share: float
    budget: float

    @classmethod
    def for_groups(cls, counts: list[int]) -> list["Gallery"]:
        """Divide the page's allowance among groups that have these ``counts`` of subjects' maps."""
        total = max(sum(counts), 1)
        drawn = min(total, MAX_PICTURES)
        height = int(min(np.sqrt(PIXELS / 3 / drawn), THUMBNAIL_HEIGHT))
        return [cls(height, drawn / total, PICTURES_BUDGET * count / total) for count in counts]

    def candidates(self, subjects: list[dict[str, Any]]) -> list[str]:
        """Return the subjects that get pictures, as long as the budget lasts."""
        return by_interest(subjects)[: int(np.ceil(self.share * len(subjects)))]

    def fill(
        self, subjects: list[str], drawers: dict[str, Drawer], progress: Progress
    ) -> dict[str, dict[str, Pictures]]:
        """Return, by subject, what each of ``drawers`` draws, until the budget is used up."""
        drawn: dict[str, dict[str, Pictures]] = {}
        size = 0
        for done, subject in enumerate(subjects, 1):
            if size <= self.budget:
                drawn[subject] = {kind: draw(subject) for kind, draw in drawers.items()}
                size += len(str(drawn[subject]))
            progress(done, len(subjects))
        return drawn


def by_interest(subjects: list[dict[str, Any]]) -> list[str]:
    """Order the subjects so that the first ones stand for all, however many of them are taken.

    The least typical subjects alternate with an even spread over the range of typicality.
    """
    ranked = sorted(subjects, key=lambda subject: subject.get("typicality") or 0)
    spread = np.argsort(np.arange(len(ranked)) * _GOLDEN_RATIO % 1)[::-1]
    order = np.column_stack([np.arange(len(ranked)), spread]).ravel().tolist()
    return [ranked[index]["participant_id"] for index in dict.fromkeys(order)]
