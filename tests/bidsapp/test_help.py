"""--help is short and begins with examples that work. --help-all explains every option."""

import re
import shlex

import pytest

from fmrilica.algorithms.settings import SETTINGS, Settings
from fmrilica.parser import build_parser, parse

OPTIONS = [action for action in build_parser()._actions if action.option_strings]


@pytest.fixture
def shown_by(monkeypatch, capsys):
    def shown(flag):
        monkeypatch.setenv("COLUMNS", "80")
        with pytest.raises(SystemExit) as stop:
            parse([flag])
        assert stop.value.code == 0
        return capsys.readouterr().out

    return shown


def listed(page):
    return set(re.findall(r"^  (?:-\w(?: DIR)?, )?(--[a-z-]+)", page, re.MULTILINE))


def test_the_short_help_opens_with_an_example_of_each_level(shown_by):
    page = shown_by("--help")
    examples = re.findall(r"^    fmrilica (.*)", page[: page.index("arguments:")], re.MULTILINE)
    levels = [parse(shlex.split(example))[0].analysis_level for example in examples]
    assert levels == ["participant", "group"]
    assert {"--n-components", "--denoise", "--compare"} <= listed(page)
    assert len(listed(page)) < len(OPTIONS) / 3
    assert "--help-all" in page
    assert shown_by("-h") == page


def test_the_long_help_has_every_option_and_breaks_no_flag(shown_by):
    page = shown_by("--help-all")
    assert len(listed(page)) == len(OPTIONS)
    assert not re.search(r"\w-$", page, re.MULTILINE)


@pytest.mark.parametrize("action", OPTIONS, ids=lambda action: action.dest)
def test_each_option_is_a_sentence_with_its_default(action):
    assert action.help[0].isupper()
    assert action.help.endswith(".")
    assert action.help.count("(default: ") == (0 if action.help.endswith("and exit.") else 1)


def test_a_default_that_is_shown_as_a_value_is_the_one_that_is_used():
    helps = {action.dest: action.help for action in OPTIONS}
    for name, setting in SETTINGS.items():
        shown = re.search(r"\(default: (.*?)\)", helps[name])[1]
        if shown not in (setting.default_text, "off", "none"):
            settings = parse(["in", "out", "group", setting.flag, *shown.split()])[1]
            assert getattr(settings, name) == getattr(Settings, name), name
    assert helps["permutations"].startswith(
        "Number of permutations for the group comparison (default: 5000)."
    )
