"""What a program can see of an installed fmrilica: flags, defaults, exit codes, outputs, the API.

    python tests/released.py STUDIES OUT > tests/data/release-X.json

records it for a release, where STUDIES is what ``test_released.write_studies`` wrote. This file
uses nothing private but the parser. To record an earlier release, use its own version of it.
"""

import inspect
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import nibabel as nib
import pandas as pd

import fmrilica
from fmrilica import cli, interfaces
from fmrilica.parser import build_parser

METHODS = ["lica", "bootica", "fastica", "infomax", "topoica", "pca"]
SMALL = ["--n-components", "3", "--smoothing", "0", "--bootstrap-runs", "6", "--max-iter", "9"]


def exit_code(*arguments):
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        try:
            return cli.main([str(argument) for argument in arguments])
        except SystemExit as stop:
            return stop.code


def flags():
    return {
        flag: [f"takes {action.nargs}", *(f"choice {choice}" for choice in action.choices or ())]
        for action in build_parser()._actions
        for flag in action.option_strings or [action.dest]
    }


def defaults():
    """Of the flags, of the API's parameters and of the nodes' inputs, each as its repr."""
    parser = build_parser()
    found = {
        flag: parser.get_default(action.dest)
        for action in parser._actions
        for flag in action.option_strings[:1]
    }
    for name in fmrilica.__all__:
        for parameter in inspect.signature(getattr(fmrilica, name)).parameters.values():
            if parameter.default is not parameter.empty:
                found[f"{name}({parameter.name})"] = parameter.default
    for name in interfaces.__all__:
        inputs = getattr(interfaces, name).input_spec().get_traitsfree()
        found |= {f"{name}.inputs.{key}": value for key, value in inputs.items()}
    return {name: [repr(value)] for name, value in found.items()}


def exit_codes(studies, out):
    good, level = studies / "group", "participant"
    commands = {
        "help": ["--help"],
        "all help": ["--help-all"],
        "an unknown flag": [good, out, level, "--unknown"],
        "invalid BIDS": [studies, out, level],
        "an unknown subject": [good, out, level, "--participant-label", "none"],
        "too many components": [
            good,
            out,
            level,
            "--participant-label",
            "01",
            "--n-components",
            999,
        ],
        "no input": [studies / "absent", out, level],
        "an unwritable output": [good, studies / "raw/dataset_description.json/out", level],
    }
    return {case: [exit_code(*command)] for case, command in commands.items()}


def outputs(studies, out):
    one = ["--participant-label", "01", "--methods", *METHODS, "--export-melodic", "--denoise"]
    commands = [
        ["raw", "participant", "--methods", "lica"],
        ["group", "participant"],
        ["group", "group", "--compare", "group", "--permutations", "19"],
        ["group", "participant", *one],
        ["group", "group", "--methods", "lica", "--match-on", "time"],
        [
            "surface",
            "participant",
            "--methods",
            "lica",
            "--denoise",
            "--meshes",
            studies / "meshes",
        ],
        ["surface", "group", "--compare", "group", "--permutations", "19"],
    ]
    found = {}
    for study, *arguments in commands:
        assert exit_code(studies / study, out / study, *arguments, *SMALL) == 0, arguments
        for path in (out / study).rglob("*"):
            name = str(path.relative_to(out))
            if path.is_file() and not any(
                part in name for part in ("/.", "logs/", "group/sub-02", "sub-03", "sub-04")
            ):
                found.setdefault(name, _contents(path))
    return found


def _contents(path):
    """Columns, keys, or the number of dimensions."""
    if "Noise_" in path.name:  # its columns are a result: the components that were called noise
        return []
    if path.suffix == ".tsv":
        return path.read_text().splitlines()[0].split("\t")
    if path.suffix == ".json":
        return _keys(json.loads(path.read_text()))
    return [f"{nib.load(path).ndim}D"] if path.suffix == ".gz" else []


def _keys(content):
    """All keys, with those of inner objects, but without the paths of files outside a dataset."""
    own = [key for key in content if not key.startswith("file://")]
    inner = {key: _keys(content[key]) for key in own if isinstance(content[key], dict)}
    return [*own, *(f"{key}/{name}" for key, names in inner.items() for name in names)]


def api(studies):
    mask = nib.load(next(studies.glob("group/sub-01/func/*mask.nii.gz"))).get_fdata() > 0
    paths = sorted(studies.glob("group/*/func/*bold.nii.gz"))
    runs = [nib.load(path).get_fdata()[mask].T for path in paths]
    made = {
        "LatticeICA": fmrilica.LatticeICA(3).fit(runs[0]),
        "SpatialICA": fmrilica.SpatialICA(3).fit(runs[0]),
        "BootstrapICA": fmrilica.BootstrapICA(3, n_runs=6, mask=mask).fit(runs[0]),
        "match_components": fmrilica.match_components(
            [fmrilica.LatticeICA(3).fit(run) for run in runs], mask=mask
        ),
    }
    made["dual_regression"] = fmrilica.dual_regression(runs[0], made["LatticeICA"])
    design = pd.DataFrame({"participant_id": list("abcdefgh"), "group": list("xy") * 4})
    tests = fmrilica.compare_groups(runs[0][:8, :2], design, "group", n_permutations=19)
    compared = {"compare_groups": _signature(fmrilica.compare_groups) + list(tests.columns)}
    return compared | {
        name: _signature(getattr(fmrilica, name)) + _attributes(made[name]) for name in made
    }


def nodes():
    made = {name: getattr(interfaces, name) for name in interfaces.__all__}
    return {
        f"{name} {side}": sorted(getattr(own, f"{side}_spec")().copyable_trait_names())
        for name, own in made.items()
        for side in ("input", "output")
    }


def _signature(function):
    return [
        f"{own.name}=" if own.kind == own.KEYWORD_ONLY else f"{position}: {own.name}"
        for position, own in enumerate(inspect.signature(function).parameters.values())
    ]


def _attributes(result):
    methods = [name for name in ("fit", "transform", "fit_transform") if hasattr(result, name)]
    fields = result._fields if isinstance(result, tuple) else vars(result)
    properties = [name for name, own in vars(type(result)).items() if isinstance(own, property)]
    names = [f".{name}" for name in [*fields, *methods, *properties] if not name.startswith("_")]
    return names + [f".metrics_[{key}]" for key in getattr(result, "metrics_", ())]


def observe(studies, out):
    return {
        "flags": flags(),
        "defaults": defaults(),
        "exit codes": exit_codes(studies, out / "refused"),
        "outputs": outputs(studies, out),
        "api": api(studies),
        "nipype": nodes(),
    }


if __name__ == "__main__":
    parts = observe(*map(Path, sys.argv[1:]))
    lines = {
        part: ",\n".join(f"  {json.dumps(key)}: {json.dumps(own[key])}" for key in sorted(own))
        for part, own in parts.items()
    }
    print("{\n" + ",\n".join(f'"{part}": {{\n{text}\n}}' for part, text in lines.items()) + "\n}")
