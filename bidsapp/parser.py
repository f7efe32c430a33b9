"""This module defines the command line. It imports no large library, so that --help is quick."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fmrilica import __version__
from fmrilica.algorithms.methods import DEFAULT_METHODS
from fmrilica.algorithms.settings import (
    MAX_THREADS,
    SETTINGS,
    THRESHOLD_RULES,
    Number,
    Settings,
    integer,
    positive,
)

DESCRIPTION = (
    "Model-free fMRI analysis. The participant level decomposes each run and says which "
    "components can be trusted and which are artefacts, and can clean the run. The group "
    "level finds those that recur across subjects, gives each subject its own, and compares groups."
)
_MB_PER_UNIT = {"K": 1 / 1024, "": 1, "M": 1, "G": 1024, "T": 1024**2}


class NumberType:
    """This argparse type converts text to a number, and checks that it lies in a range."""

    def __init__(self, number: Number) -> None:
        self.number = number

    def __call__(self, text: str) -> Any:
        try:
            value = None if text == "auto" else self.number.kind(text)
        except ValueError:
            value = math.nan
        if not self.number.accepts(value):
            raise argparse.ArgumentTypeError(f"'{text}' is not {self.number}")
        return value


def _gigabytes(text: str) -> float:
    """Convert an amount of memory, such as "8000" (megabytes) or "8G", to gigabytes."""
    found = re.fullmatch(r"(\d+\.?\d*) ?([KMGT]?)I?B?", text.upper())
    if not found or not float(found[1]):
        raise argparse.ArgumentTypeError(f"'{text}' is no amount of memory, such as 8000 or 8G")
    return float(found[1]) * _MB_PER_UNIT[found[2]] / 1024


def _path(text: str) -> Path:
    """Return an absolute path, with links followed."""
    return Path(text).expanduser().resolve()


def _file_path(text: str) -> Path:
    """Return an absolute path without following links, so that messages name a broken link."""
    return Path(text).expanduser().absolute()


def _dataset_path(text: str) -> Path:
    """Return the folder of a dataset, which may be given as NAME=DIR, as in fMRIPrep."""
    return _path(text if Path(text).exists() else re.sub(r"^\w+=", "", text))


class _Parser(argparse.ArgumentParser):
    """This parser also accepts underscores in place of the hyphens in long flags."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args([_with_hyphens(str(arg)) for arg in args], namespace)


def _with_hyphens(argument: str) -> str:
    flag, equals, value = argument.partition("=")
    return flag.replace("_", "-") + equals + value if flag.startswith("--") else argument


def build_parser() -> argparse.ArgumentParser:
    """Return the parser, with one flag per setting and the flags for inputs and resources."""
    # An abbreviation that works today could be ambiguous once a flag is added.
    parser = _Parser("fmrilica", description=DESCRIPTION, allow_abbrev=False)
    parser.usage = "%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]"
    parser.epilog = "Long flags accept _ for -. Both levels accept every flag."
    parser.set_defaults(**vars(Settings()))
    add = parser.add_argument
    add("bids_dir", type=_path, metavar="BIDS_DIR", help="raw BIDS, or preprocessed derivatives")
    add("output_dir", type=_path, metavar="OUTPUT_DIR", help="where derivatives and reports go")
    add("analysis_level", choices=("participant", "group"), help="the level to run")
    add("--version", action="version", version=f"fmrilica {__version__}")
    titles = dict.fromkeys(["what to analyse", *(setting.section for setting in SETTINGS.values())])
    add_to = {title: parser.add_argument_group(title).add_argument for title in titles}
    _add_selection_flags(add_to["what to analyse"])
    for name, setting in SETTINGS.items():
        add_to[setting.section](setting.flag, dest=name, **_argparse_options(name))
    _add_file_flags(add_to["labels and cleaning"], add_to["networks and differences"])
    _add_execution_flags(add_to["outputs and resources"])
    return parser


def _argparse_options(name: str) -> dict[str, Any]:
    """Return the keyword arguments of ``add_argument`` for the setting called ``name``."""
    setting, default = SETTINGS[name], getattr(Settings, name)
    if isinstance(default, bool):
        return {"action": "store_false" if default else "store_true", "help": setting.help}
    text = " ".join(default) if isinstance(default, tuple) else default
    suffix = "" if text in (None, "") else f" ({text:{'s' if isinstance(text, str) else 'g'}})"
    options: dict[str, Any] = {"help": setting.help + suffix, "metavar": setting.metavar}
    if isinstance(setting.values, Number):
        options["type"] = NumberType(setting.values)
    elif setting.values:
        options["choices"] = setting.values
    if setting.bare:
        options |= {"nargs": "?", "const": setting.bare}
    return options | ({"nargs": "+"} if setting.many else {})


# fmt: off
def _add_selection_flags(add: Callable[..., Any]) -> None:
    many = {"nargs": "+", "action": "extend", "metavar": "LABEL"}
    add("--participant-label", **many, help="subjects, with or without sub- (all)")
    add("--session-label", **many, help="sessions, with or without ses- (all)")
    add("--task-id", **many, help="tasks (all)")
    add("--bids-filter-file", type=_file_path, metavar="FILE",
        help='JSON as for fMRIPrep, such as {"bold": {"acquisition": "fast", "run": [1, 2]}}')
    add("-d", "--derivatives", type=_dataset_path, metavar="DIR",
        help="the preprocessed data (a single fMRIPrep dataset in BIDS_DIR/derivatives)")
    add("--ignore-derivatives", action="store_true",
        help="analyse the raw data even if BIDS_DIR/derivatives has fMRIPrep's")
    add("--space", metavar="LABEL",
        help="where there are several; 'native' for none, LABEL:res-2 for a resolution, "
        "fsLR or fsaverage5 for surfaces (MNI152NLin2009cAsym, else the only one)")
    add("--meshes", type=_file_path, metavar="DIR",
        help="A folder with the meshes of a surface space, named as in TemplateFlow (default: "
        "those of the dataset or of TemplateFlow's folder, else the built-in fsLR 32k and "
        "fsaverage5).")
    add("--mask", type=_file_path, metavar="FILE", help="a brain mask (the run's own, or computed)")
    add("--exclude", nargs="+", action="extend", metavar="NAME",
        help="Leave these subjects, sessions or runs out of the group level. Give names such as "
        "sub-05 or sub-05_ses-2, or a file with one name on each line (default: none).")
    add("--max-motion", type=NumberType(positive()), metavar="MM",
        help="Leave a run out of the group level if its mean framewise displacement is above this "
        "many millimetres (default: no limit).")


def _add_file_flags(to_labels: Callable[..., Any], to_networks: Callable[..., Any]) -> None:
    to_labels("--labels", type=_file_path, metavar="PATH",
              help="a file or folder of reviewed labels, from the report or FSLeyes. They overrule "
              "ours, and runs that have results are not decomposed again")
    to_networks("--networks", type=_file_path, metavar="FILE",
                help="dual regression on these 4D, CIFTI or GIFTI maps, a group's or published, "
                "as the method 'template'. Nothing is decomposed or matched unless --methods is "
                "given")
    to_networks("--atlas", type=_file_path, metavar="FILE",
                help="name the components by these labels or maps, with a .tsv of names beside "
                "them (Seitzman's coordinates)")


def _add_execution_flags(add: Callable[..., Any]) -> None:
    threads = NumberType(integer(1, MAX_THREADS))
    add("--reports-only", action="store_true", help="rebuild the reports from the derivatives")
    add("--write-graph", action="store_true", help="write the workflow's graph to logs/")
    add("--nprocs", "--n-cpus", "--nthreads", type=threads, metavar="N",
        help="threads in all (what the job was given)")
    add("--omp-nthreads", type=threads, metavar="N",
        help="threads of one node (nprocs shared among the runs, at most 8)")
    add("--mem", "--mem-mb", type=_gigabytes, metavar="MB",
        help="memory, in MB or as 8G (what the job was given)")
    add("--use-plugin", type=_file_path, metavar="FILE", help="a nipype plugin file, to use Slurm")
    add("-w", "--work-dir", type=_path, metavar="DIR",
        help="keeps steps for reuse (a hidden folder of the output, emptied on success)")
    add("--skip-bids-validation", "--skip-bids-validator", action="store_true",
        help="do not check the dataset's description and file names")
    add("--notrack", action="store_true", help="accepted; nothing is ever tracked")
    add("-v", "--verbose", action="count", default=0, help="more detail; twice for nipype's own")
# fmt: on


def parse(argv: list[str]) -> tuple[argparse.Namespace, Settings]:
    """Return the parsed arguments and the settings, or exit if some flags contradict others."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.threshold_value is not None:
        if args.threshold == "auto":
            parser.error("--threshold-value needs --threshold, to say which rule it is for")
        if args.threshold_value >= (limit := THRESHOLD_RULES[args.threshold][1]):
            parser.error(f"--threshold-value must be below {limit} for the {args.threshold} rule")
    if args.bootstrap_pcs and args.n_components and args.bootstrap_pcs < args.n_components:
        parser.error("--bootstrap-pcs must be at least --n-components")
    fixes_dimensions = args.lica_mode == "published" or args.lica_alpha or args.bootstrap_pcs
    if args.order_sweep and fixes_dimensions:
        parser.error(
            "--order-sweep gives every method the same order and dimensions, which "
            "--lica-mode published, --lica-alpha and --bootstrap-pcs would undo"
        )
    _check_denoising(parser, args)
    _check_networks(parser, args)
    return args, Settings(**{name: _as_unique_tuple(getattr(args, name)) for name in SETTINGS})


def _check_denoising(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Turn on denoising if another flag implies it, and check that its method will be run."""
    if args.denoise_method or args.denoise_spaces:
        args.denoise = args.denoise or SETTINGS["denoise"].bare
    methods = args.methods or DEFAULT_METHODS
    decomposes = args.analysis_level == "participant" and not (
        args.labels or args.reports_only or (args.networks and not args.methods)
    )
    if decomposes and args.denoise_method not in (None, *methods):
        parser.error(
            f"--denoise-method {args.denoise_method} is not among the methods that are run "
            f"({', '.join(methods)}). Add it to --methods"
        )


def _check_networks(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Turn on dual regression if ``--compare`` needs it, and check the flags of both."""
    for name in ("covariates", "family"):
        if getattr(args, name) and not args.compare:
            parser.error(f"{SETTINGS[name].flag} needs --compare, to say which effect is tested")
    if "presence" in args.measures and args.networks and not args.methods:
        parser.error("--measures presence needs matched components, and --networks gives none")
    args.dual_regression = args.dual_regression or bool(args.compare)
    if args.match_on == "time" and (args.dual_regression or args.networks):
        parser.error("dual regression and --compare need maps, which --match-on time does not give")


def _as_unique_tuple(value: Any) -> Any:
    """Convert a list to a tuple without repeats, and return any other value unchanged."""
    return tuple(dict.fromkeys(value)) if isinstance(value, list) else value
