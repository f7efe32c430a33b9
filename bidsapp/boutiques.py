"""``python -m fmrilica.boutiques`` prints a Boutiques descriptor made from the parser."""

import argparse
import json
from pathlib import Path
from typing import Any, get_type_hints

from fmrilica import __version__
from fmrilica.help_pages import DESCRIPTION
from fmrilica.parser import NumberType, build_parser

_EXISTING = "participant_level_analysis_dir"


def descriptor() -> dict[str, Any]:
    """Return the Boutiques descriptor of the command line."""
    actions = build_parser()._actions
    inputs = [_input(action) for action in actions if action.default != argparse.SUPPRESS]
    keys = " ".join(entry["value-key"] for entry in inputs)
    # Boutiques' BIDS App takes a name for a new output folder, or one that exists.
    (output,) = (entry for entry in inputs if entry["id"] == "output_dir")
    output["optional"] = True
    inputs.append(output | {"id": _EXISTING, "name": "participant results", "type": "File"})
    either = {"id": "output", "name": "output folder", "members": ["output_dir", _EXISTING]}
    results = {"id": "results", "name": "Derivatives and reports", "path-template": "[OUTPUT_DIR]"}
    return {
        "name": "fmrilica",
        "description": DESCRIPTION,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": f"mkdir -p [OUTPUT_DIR]; fmrilica {keys}",
        "inputs": inputs,
        "groups": [either | {"mutually-exclusive": True, "one-is-required": True}],
        "output-files": [results],
        "tags": {"domain": ["neuroinformatics", "fmri"], "application-type": "bids"},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    """Describe one argument of the parser as a Boutiques input."""
    flag = next((name for name in action.option_strings if name.startswith("--")), None)
    name = flag[2:].replace("-", "_") if flag else action.dest
    entry = {
        "id": name,
        "name": name.replace("_", " "),
        "description": action.help,
        "type": _type(action),
        "value-key": f"[{name.upper()}]",
        "optional": bool(flag),
        "command-line-flag": flag,
        "list": action.nargs == "+" or None,
        "value-choices": list(action.choices) if action.choices else None,
    }
    if entry["type"] == "Number" and isinstance(action.type, NumberType):
        entry["integer"] = action.type.number.kind is int
    return {key: value for key, value in entry.items() if value is not None}


def _type(action: argparse.Action) -> str:
    """Return the Boutiques type of an argument."""
    if action.nargs == 0:
        return "Flag"
    if isinstance(action.type, NumberType):
        return "String" if action.type.number.auto else "Number"
    is_path = action.type and get_type_hints(action.type).get("return") is Path
    # Boutiques wants a File to exist already.
    return "File" if is_path and action.dest not in ("output_dir", "work_dir") else "String"


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
