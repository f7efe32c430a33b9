"""This module lays out the two help pages: the short one of --help, and that of --help-all."""

import argparse
import re
import textwrap
from typing import Any

DESCRIPTION = (
    "Independent component analysis (ICA) of resting-state and task fMRI. The participant level "
    "decomposes each run, says which components are reliable and which are artefacts, and can "
    "denoise the run. The group level matches the components across subjects, runs dual "
    "regression, and compares groups and sessions."
)
EXAMPLES = """\
examples:
  Decompose and denoise every run, then open results/sub-01.html:
    fmrilica /data/fmriprep results participant --denoise

  Then compare the groups in the column "diagnosis" of participants.tsv,
  adjusted for age, and open results/group.html:
    fmrilica /data/fmriprep results group --compare diagnosis --covariates age"""
COMMON_FLAGS = {
    "common options of both levels": (
        *("--participant-label", "--session-label", "--task-id", "--space", "--nprocs"),
    ),
    "common options of the participant level": (
        *("--methods", "--n-components", "--smoothing", "--confounds", "--denoise", "--labels"),
    ),
    "common options of the group level": (
        *("--dual-regression", "--compare", "--covariates", "--exclude", "--max-motion"),
    ),
}
_MORE = (
    "fmrilica --help-all lists every option. The manual is in the folder docs/ of the source "
    "code. Start with docs/tutorial.md."
)


def with_default(text: str, default: str) -> str:
    """Return a help text with its default at the end of the first sentence."""
    return re.sub(r"\.(?= |$)", lambda _: f" (default: {default}).", text, count=1)


class Formatter(argparse.HelpFormatter):
    """This formatter keeps the lines of the examples, and never breaks a flag at a hyphen."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        paragraph, separator, examples = text.partition("\n\n")
        return "\n".join(self._split_lines(paragraph, width)) + separator + examples


class ShortHelp(argparse.Action):
    """This action prints the examples and the common options, and exits."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        by_flag = {flag: action for action in parser._actions for flag in action.option_strings}
        sections = {"arguments": [a for a in parser._actions if not a.option_strings]}
        sections |= {title: [by_flag[f] for f in flags] for title, flags in COMMON_FLAGS.items()}
        page = Formatter(parser.prog)
        page.add_usage(parser.usage, [], [])
        page.add_text(parser.description)
        for title, actions in sections.items():
            page.start_section(title)
            page.add_arguments(actions)
            page.end_section()
        page.add_text(_MORE)
        print(page.format_help(), end="")
        parser.exit()
