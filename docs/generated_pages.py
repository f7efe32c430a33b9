"""This Sphinx extension makes the first page from the README, and the reference from the code."""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fmrilica
from fmrilica import interfaces
from fmrilica.formats.derivatives import columns
from fmrilica.parser import build_parser

README = Path(__file__).parents[1] / "README.md"
_CONDITION = {"task_r_<condition>": columns.describe_condition("<condition>")}
TABLES = {
    "A run's components: `metrics.tsv`": columns.RUN_COLUMNS | _CONDITION,
    "A run's dual regression: `Dual_metrics.tsv`": columns.DUAL_COLUMNS,
    "Group components: `metrics.tsv`": columns.GROUP_COLUMNS | _CONDITION,
    "Comparisons: `tests.tsv`": columns.TEST_COLUMNS | columns.SURFACE_TEST_COLUMNS,
    "Quality control: `quality.tsv`": columns.QUALITY_COLUMNS,
}


def first_page() -> Iterator[str]:
    """Yield the README, and one section of the site's menu for each of its tables of pages."""
    text = README.read_text()
    yield re.sub(r"\]\((?!https://|#)", "](../", text).replace("](../docs/", "](")
    for table in re.findall(r"(?:^\|.*\n)+", text.partition("## Documentation")[2], re.MULTILINE):
        caption = table.split("|")[1].strip()
        pages = re.findall(r"^\| \[(.*?)\]\(docs/(.*?)\.md\)", table, re.MULTILINE)
        entries = "\n".join(f"{title} <{page}>" for title, page in pages)
        yield f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```"


def options() -> Iterator[str]:
    """Yield a heading for each group of options, and a definition for each option."""
    for group in build_parser()._action_groups:
        if group._group_actions and group.title:
            yield f"## {group.title[0].upper()}{group.title[1:]}"
        for action in group._group_actions:
            usage = argparse.HelpFormatter("fmrilica")._format_action_invocation(action)
            yield f"`{usage}`\n: {_as_markdown(action.help or '')}"


def output_columns() -> Iterator[str]:
    """Yield a heading and a table of descriptions for each result table."""
    for title, described in TABLES.items():
        rows = (f"| `{name}` | {_as_markdown(text)} |" for name, text in described.items())
        yield f"## {title}"
        yield "\n".join(["| column | meaning |", "| --- | --- |", *rows])


def api() -> Iterator[str]:
    """Yield the directives that show the docstring of each public name."""
    yield "## Estimators and functions"
    for name in fmrilica.__all__:
        if isinstance(getattr(fmrilica, name), type):
            methods = "".join(f"\n\n   .. automethod:: {method}" for method in ("fit", "transform"))
            yield _directive(f"autoclass:: fmrilica.{name}{methods}")
        else:
            yield _directive(f"autofunction:: fmrilica.{name}")
    yield "## Interfaces for nipype"
    for name in interfaces.__all__:
        interface = getattr(interfaces, name)
        yield _directive(f"autoclass:: fmrilica.interfaces.{name}")
        yield _traits_table("input", interface.input_spec())
        yield _traits_table("output", interface.output_spec())


def _directive(text: str) -> str:
    return f"```{{eval-rst}}\n.. {text}\n```"


def _traits_table(kind: str, spec: Any) -> str:
    rows = (f"| `{name}` | {_as_markdown(trait.desc or '')} |" for name, trait in spec.items())
    return "\n".join([f"| {kind} | meaning |", "| --- | --- |", *rows])


def _as_markdown(text: str) -> str:
    """Escape what Markdown would read as markup, and show flags as code."""
    return re.sub(r"(?<!\w)--[a-z][a-z-]+", r"`\g<0>`", re.sub(r"[*<|_\[]", r"\\\g<0>", text))


def _complete(app: Any, page: str, source: list[str]) -> None:
    """Add the generated text to a page as Sphinx reads it."""
    generated = {"options": options, "columns": output_columns, "api": api}
    if page == "index":
        source[0] = "\n\n".join(first_page())
    elif generate := generated.get(page.removeprefix("reference/")):
        source[0] = "\n\n".join([source[0], *generate()])
    source[0] = source[0].replace("](../README.md", "](index.md")


def setup(app: Any) -> None:
    """Register the extension with Sphinx."""
    app.connect("source-read", _complete)
