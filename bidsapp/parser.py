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
from fmrilica.help_pages import DESCRIPTION, EXAMPLES, Formatter, ShortHelp, with_default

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
        raise argparse.ArgumentTypeError(f"'{text}' is not an amount of memory, such as 8000 or 8G")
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
    parser = _Parser(
        "fmrilica",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description=f"{DESCRIPTION}\n\n{EXAMPLES}",
        epilog="Both levels accept every option. In a long flag, you may write _ in place of -.",
        formatter_class=Formatter,
        add_help=False,
        allow_abbrev=False,  # an abbreviation that works today could be ambiguous tomorrow
    )
    parser.set_defaults(**vars(Settings()))
    sections = (setting.section for setting in SETTINGS.values())
    titles = dict.fromkeys(["arguments", "what to analyse", *sections, "help"])
    add_to = {title: parser.add_argument_group(title).add_argument for title in titles}
    _add_arguments(add_to["arguments"])
    _add_selection_flags(add_to["what to analyse"])
    for name, setting in SETTINGS.items():
        add_to[setting.section](setting.flag, dest=name, **_argparse_options(name))
    _add_file_flags(add_to["labelling and denoising"], add_to["dual regression"])
    _add_execution_flags(add_to["outputs and resources"])
    _add_help_flags(add_to["help"])
    return parser


def _argparse_options(name: str) -> dict[str, Any]:
    """Return the keyword arguments of ``add_argument`` for the setting called ``name``."""
    setting, default = SETTINGS[name], getattr(Settings, name)
    text = with_default(setting.help, setting.default_text or _in_words(default))
    if isinstance(default, bool):
        return {"action": "store_false" if default else "store_true", "help": text}
    options: dict[str, Any] = {"help": text, "metavar": setting.metavar}
    if isinstance(setting.values, Number):
        options["type"] = NumberType(setting.values)
    elif setting.values:
        options["choices"] = setting.values
    if setting.bare:
        options |= {"nargs": "?", "const": setting.bare}
    return options | ({"nargs": "+"} if setting.many else {})


def _in_words(default: Any) -> str:
    """Return the default of a setting as the help shows it."""
    if isinstance(default, tuple):
        return " ".join(default) or "none"
    if default is None or default is False:
        return "auto" if default is None else "off"
    return default if isinstance(default, str) else f"{default:g}"


# fmt: off
def _add_arguments(add: Callable[..., Any]) -> None:
    add("bids_dir", type=_path, metavar="BIDS_DIR",
        help="The input: the output folder of fMRIPrep, or a raw BIDS dataset.")
    add("output_dir", type=_path, metavar="OUTPUT_DIR",
        help="The folder for the results and the reports.")
    add("analysis_level", choices=("participant", "group"),
        help="The level of the analysis. Run participant first, and then group with the same two "
        "folders.")


def _add_selection_flags(add: Callable[..., Any]) -> None:
    many = {"nargs": "+", "action": "extend", "metavar": "LABEL"}
    add("--participant-label", **many,
        help="Subjects to analyse, with or without sub- (default: all).")
    add("--session-label", **many,
        help="Sessions to analyse, with or without ses- (default: all).")
    add("--task-id", **many, help="Tasks to analyse, such as rest (default: all).")
    add("--bids-filter-file", type=_file_path, metavar="FILE",
        help="JSON file that selects runs by their BIDS entities, as in fMRIPrep (default: none). "
        'An example is {"bold": {"acquisition": "fast", "run": [1, 2]}}.')
    add("-d", "--derivatives", type=_dataset_path, metavar="DIR",
        help="Folder of the preprocessed data, if BIDS_DIR is the raw dataset (default: the "
        "fMRIPrep dataset in BIDS_DIR/derivatives, if there is exactly one).")
    add("--ignore-derivatives", action="store_true",
        help="Analyse the raw data even if BIDS_DIR/derivatives holds fMRIPrep's output (default: "
        "off).")
    add("--space", metavar="LABEL",
        help="Space of the preprocessed data to analyse (default: MNI152NLin2009cAsym, or the "
        "only one). Give fsLR or fsaverage5 for the cortical surface, native for files that name "
        "no space, or LABEL:res-2 to choose a resolution too.")
    add("--meshes", type=_file_path, metavar="DIR",
        help="Folder with the meshes of a surface space, named as in TemplateFlow (default: "
        "those of the dataset or of TemplateFlow's folder, or else the built-in fsLR 32k and "
        "fsaverage5).")
    add("--mask", type=_file_path, metavar="FILE",
        help="Brain mask for all runs (default: each run's own mask, or else a computed one).")
    add("--exclude", nargs="+", action="extend", metavar="NAME",
        help="Leave these subjects, sessions or runs out of the group level (default: none). Give "
        "names such as sub-05 or sub-05_ses-2, or a file with one name on each line.")
    add("--max-motion", type=NumberType(positive()), metavar="MM",
        help="Leave a run out of the group level if its mean framewise displacement is above this "
        "many millimetres (default: no limit).")


def _add_file_flags(to_labels: Callable[..., Any], to_networks: Callable[..., Any]) -> None:
    to_labels("--labels", type=_file_path, metavar="PATH",
              help="File or folder of reviewed labels, downloaded from a report or saved by "
              "FSLeyes (default: none). They replace the automatic labels. Runs that already have "
              "results are not decomposed again.")
    to_labels("--atlas", type=_file_path, metavar="FILE",
              help="Atlas by which the components are named, with a .tsv table of names beside it "
              "(default: the network coordinates of Seitzman and others, 2020).")
    to_networks("--networks", type=_file_path, metavar="FILE",
                help="Run dual regression on the spatial maps in this NIfTI, CIFTI or GIFTI file, "
                "such as published networks (default: the study's own group components). The "
                "results have the method name 'template'. Nothing is decomposed or matched unless "
                "you also give --methods.")


def _add_execution_flags(add: Callable[..., Any]) -> None:
    threads = NumberType(integer(1, MAX_THREADS))
    add("--reports-only", action="store_true",
        help="Only build the reports again, from the results in OUTPUT_DIR (default: off).")
    add("--write-graph", action="store_true",
        help="Write the graph of the nipype workflow to OUTPUT_DIR/logs (default: off).")
    add("--nprocs", "--n-cpus", "--nthreads", type=threads, metavar="N",
        help="Largest number of threads in total (default: all cores that the job may use).")
    add("--omp-nthreads", type=threads, metavar="N",
        help="Largest number of threads for one step of one run (default: --nprocs shared among "
        "the runs, and at most 8).")
    add("--mem", "--mem-mb", type=_gigabytes, metavar="MB",
        help="Memory to plan for, in megabytes or with a unit, such as 8G (default: all memory "
        "that the job may use).")
    add("--use-plugin", type=_file_path, metavar="FILE",
        help="A nipype plugin file, with which each step is submitted to Slurm (default: all steps "
        "run on this machine).")
    add("-w", "--work-dir", type=_path, metavar="DIR",
        help="Folder in which intermediate results are kept for later commands (default: a hidden "
        "folder in OUTPUT_DIR, which is emptied after success).")
    add("--skip-bids-validation", "--skip-bids-validator", action="store_true",
        help="Skip the check of the dataset's description and file names (default: off).")
    add("--notrack", action="store_true",
        help="This flag is accepted because other BIDS Apps have it (default: off). fmrilica never "
        "sends any data.")
    add("-v", "--verbose", action="count", default=0,
        help="Print more detail (default: off). Give it twice to see nipype's messages too.")


def _add_help_flags(add: Callable[..., Any]) -> None:
    add("-h", "--help", action=ShortHelp, nargs=0, default=argparse.SUPPRESS,
        help="Show two examples and the most common options, and exit.")
    add("--help-all", action="help", help="Show every option, and exit.")
    add("--version", action="version", version=f"fmrilica {__version__}",
        help="Show the version of fmrilica, and exit.")
# fmt: on


def parse(argv: list[str]) -> tuple[argparse.Namespace, Settings]:
    """Return the parsed arguments and the settings, or exit if some flags contradict others."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.threshold_value is not None:
        if args.threshold == "auto":
            parser.error("--threshold-value needs --threshold, which names the rule to use it for.")
        if args.threshold_value >= (limit := THRESHOLD_RULES[args.threshold][1]):
            parser.error(f"--threshold-value must be below {limit} for the {args.threshold} rule.")
    if args.bootstrap_pcs and args.n_components and args.bootstrap_pcs < args.n_components:
        parser.error("--bootstrap-pcs must be at least --n-components.")
    fixes_dimensions = args.lica_mode == "published" or args.lica_alpha or args.bootstrap_pcs
    if args.order_sweep and fixes_dimensions:
        parser.error(
            "--order-sweep gives every method the same dimensionality, so it cannot be combined "
            "with --lica-mode published, --lica-alpha or --bootstrap-pcs."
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
            f"({', '.join(methods)}). Add it to --methods."
        )


def _check_networks(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Turn on dual regression if ``--compare`` needs it, and check the flags of both."""
    for name in ("covariates", "family"):
        if getattr(args, name) and not args.compare:
            parser.error(f"{SETTINGS[name].flag} needs --compare, which names the effect to test.")
    if "presence" in args.measures and args.networks and not args.methods:
        parser.error(
            "--measures presence needs matched components, but nothing is matched with --networks. "
            "Leave out presence, or add --methods."
        )
    args.dual_regression = args.dual_regression or bool(args.compare)
    if args.match_on == "time" and (args.dual_regression or args.networks):
        parser.error(
            "Dual regression and --compare need spatial maps, which --match-on time does not give. "
            "Leave out --match-on time."
        )


def _as_unique_tuple(value: Any) -> Any:
    """Convert a list to a tuple without repeats, and return any other value unchanged."""
    return tuple(dict.fromkeys(value)) if isinstance(value, list) else value
