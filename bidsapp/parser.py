"""The command line. It imports nothing heavy, so that --help is quick."""

import argparse
import math
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from fmrilica import __version__
from fmrilica.formats.runs import DEFAULT_METHODS, METHOD_TITLES, Settings

DESCRIPTION = (
    "Model-free fMRI analysis. The participant level decomposes each run and says which "
    "components can be trusted. The group level finds those that recur across subjects."
)
_MB_PER_UNIT = {"K": 1 / 1024, "": 1, "M": 1, "G": 1024, "T": 1024**2}


class Number:
    """An argparse type: a number that ``fits``, or where that is allowed, "auto" for None."""

    def __init__(self, kind: type, wording: str, fits: Callable[[Any], bool], auto: bool = False):
        self.kind, self.auto, self._fits = kind, auto, fits
        self._wording = f"'auto' or {wording}" if auto else wording

    def __call__(self, text: str) -> Any:
        if self.auto and text == "auto":
            return None
        try:
            value = self.kind(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and self._fits(value)):
            raise argparse.ArgumentTypeError(f"'{text}' is not {self._wording}")
        return value


def _whole(least: int, auto: bool = False) -> Number:
    return Number(int, f"a whole number of at least {least}", lambda value: value >= least, auto)


_AMOUNT = Number(float, "a number of at least 0", lambda value: value >= 0)
_POSITIVE = Number(float, "a number above 0", lambda value: value > 0)
_SHARE = Number(float, "a number above 0 and at most 1", lambda value: 0 < value <= 1)


def _gigabytes(text: str) -> float:
    found = re.fullmatch(r"(\d+\.?\d*) ?([KMGT]?)I?B?", text.upper())
    if not found or not float(found[1]):
        raise argparse.ArgumentTypeError(f"'{text}' is no amount of memory, such as 8000 or 8G")
    return float(found[1]) * _MB_PER_UNIT[found[2]] / 1024


def _path(text: str) -> Path:
    return Path(text).expanduser().resolve()


def _file(text: str) -> Path:
    """Links stay as they are, so that a message about an unfetched one names it."""
    return Path(text).expanduser().absolute()


def _dataset(text: str) -> Path:
    """fMRIPrep's NAME=DIR is understood too."""
    return _path(text if Path(text).exists() else re.sub(r"^\w+=", "", text))


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args([_with_hyphens(str(arg)) for arg in args], namespace)


def _with_hyphens(argument: str) -> str:
    flag, equals, value = argument.partition("=")
    return flag.replace("_", "-") + equals + value if flag.startswith("--") else argument


def build_parser() -> argparse.ArgumentParser:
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
    for title, add_flags in _GROUPS.items():
        add_flags(parser.add_argument_group(title).add_argument)
    return parser


# fmt: off
def _selection(add: Callable[..., Any]) -> None:
    many = {"nargs": "+", "action": "extend", "metavar": "LABEL"}
    add("--participant-label", **many, help="subjects, with or without sub- (all)")
    add("--session-label", **many, help="sessions, with or without ses- (all)")
    add("--task-id", **many, help="tasks (all)")
    add("--bids-filter-file", type=_file, metavar="FILE",
        help='JSON as for fMRIPrep, such as {"bold": {"acquisition": "fast", "run": [1, 2]}}')
    add("-d", "--derivatives", type=_dataset, metavar="DIR",
        help="the preprocessed data (a single fMRIPrep dataset in BIDS_DIR/derivatives)")
    add("--ignore-derivatives", action="store_true",
        help="analyse the raw data even if BIDS_DIR/derivatives has fMRIPrep's")
    add("--space", metavar="LABEL",
        help="where there are several; 'native' for none, LABEL:res-2 for a resolution "
        "(MNI152NLin2009cAsym, else the only one)")


def _preparation(add: Callable[..., Any]) -> None:
    add("--dummy-scans", type=_whole(0, True), metavar="auto|N",
        help="leading volumes to drop (auto: flagged by fMRIPrep, or detected in raw data)")
    add("--smoothing", type=_AMOUNT, metavar="MM", help="FWHM; 0 for none (%(default)g)")
    add("--high-pass", type=_AMOUNT, metavar="SECONDS", help="period; 0 for none (%(default)g)")
    add("--confounds", nargs="+", metavar="COLUMN",
        help="columns of the confounds or motion table to regress out (none)")
    add("--mask", type=_file, metavar="FILE", help="a brain mask (the run's own, or computed)")
    add("--no-motion-correction", dest="motion_correction", action="store_false",
        help="do not realign raw data")
    add("--no-brain-mask", dest="brain_masking", action="store_false",
        help="compute no mask: use every voxel that has data")
    add("--no-registration", dest="registration", action="store_false",
        help="do not register raw data to MNI space")


def _decomposition(add: Callable[..., Any]) -> None:
    add("--methods", nargs="+", choices=METHOD_TITLES, metavar="METHOD",
        help=f"{' '.join(METHOD_TITLES)} ({' '.join(DEFAULT_METHODS)}; for the group, all found)")
    add("--n-components", type=_whole(1, True), metavar="auto|N", help="how many to find (auto)")
    add("--lica-mode", choices=("robust", "published"), help="Lattice ICA's variant (%(default)s)")
    add("--lica-alpha", type=Number(float, "a number above 0", lambda a: a > 0, True), metavar="A",
        help="EIHA's margin (chosen to give the number of components; 20 in published mode)")
    add("--fastica-mode", choices=("symmetric", "deflation"),
        help="all components at once, or one by one (%(default)s)")
    add("--fastica-contrast", choices=("tanh", "cube", "gauss"), help="nonlinearity (%(default)s)")
    add("--topoica-neighbourhood", choices=("ring", "grid"), help="topography (%(default)s)")
    add("--tol", type=_POSITIVE, metavar="TOL", help="tolerance of convergence (%(default)g)")
    add("--max-iter", type=_whole(1), metavar="N", help="most iterations (%(default)s)")
    add("--random-seed", type=_whole(0), metavar="N", help="fixed, so runs repeat (%(default)s)")
    add("--threshold", choices=("auto", "mixture", "percentile", "z", "correlation"),
        help="the rule for thresholded maps (auto: percentile for lica, else mixture)")
    add("--threshold-value", type=_POSITIVE, metavar="VALUE",
        help="its probability, percentile, |z| or r (0.5, 99, 2, 0.47)")


def _bootstrap(add: Callable[..., Any]) -> None:
    add("--bootstrap-runs", type=_whole(2), metavar="N", help="resamples (%(default)s)")
    add("--bootstrap-fraction", type=_SHARE, metavar="SHARE",
        help="of the voxels in each, but at least 5,000 or all (%(default)s)")
    add("--bootstrap-pcs", type=_whole(1, True), metavar="auto|N",
        help="principal components in each (auto: the components and 5 more)")
    add("--bootstrap-threshold", type=_SHARE, metavar="R",
        help="the correlation at which estimates are grouped (%(default)s)")
    add("--bootstrap-power", type=_whole(1), metavar="N",
        help="the longest path of links in published clustering (%(default)s)")
    add("--bootstrap-algorithm", choices=("fastica", "infomax", "topoica", "lica"),
        help="the solver of each run (%(default)s)")
    add("--bootstrap-resampling", choices=("blocks", "voxels"),
        help="voxels overstate reliability on smooth data (%(default)s)")
    add("--bootstrap-clustering", choices=("average", "published"),
        help="average linkage, or the thesis's rule (%(default)s)")


def _group_level(add: Callable[..., Any]) -> None:
    add("--match-on", choices=("space", "time"),
        help="maps, or time courses where subjects share a stimulus (%(default)s)")
    add("--match-alpha", type=_SHARE, metavar="P",
        help="the largest corrected p value of a group component (%(default)s)")
    add("--assume-aligned", action="store_true", help="match native-space maps as they lie")


def _running(add: Callable[..., Any]) -> None:
    add("--export-melodic", action="store_true", help="also write folders that FSL's tools open")
    add("--reports-only", action="store_true", help="rebuild the reports from the derivatives")
    add("--write-graph", action="store_true", help="write the workflow's graph to logs/")
    add("--nprocs", "--n-cpus", "--nthreads", type=_whole(1), metavar="N",
        help="threads in all (what the job was given)")
    add("--omp-nthreads", type=_whole(1), metavar="N",
        help="threads of one node (nprocs shared among the runs, at most 8)")
    add("--mem", "--mem-mb", type=_gigabytes, metavar="MB",
        help="memory, in MB or as 8G (what the job was given)")
    add("--use-plugin", type=_file, metavar="FILE", help="a nipype plugin file, to use Slurm")
    add("-w", "--work-dir", type=_path, metavar="DIR",
        help="keeps steps for reuse (a hidden folder of the output, emptied on success)")
    add("--skip-bids-validation", "--skip-bids-validator", action="store_true",
        help="do not check the dataset's description and file names")
    add("--notrack", action="store_true", help="accepted; nothing is ever tracked")
    add("-v", "--verbose", action="count", default=0, help="more detail; twice for nipype's own")
# fmt: on


_GROUPS = {
    "what to analyse": _selection,
    "preparation": _preparation,
    "decomposition": _decomposition,
    "bootstrap": _bootstrap,
    "group level": _group_level,
    "outputs and resources": _running,
}
_THRESHOLD_LIMITS = {"mixture": 1, "percentile": 100, "correlation": 1, "z": math.inf}


def parse(argv: list[str]) -> tuple[argparse.Namespace, Settings]:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.threshold_value is not None:
        if args.threshold == "auto":
            parser.error("--threshold-value needs --threshold, to say which rule it is for")
        if args.threshold_value >= (limit := _THRESHOLD_LIMITS[args.threshold]):
            parser.error(f"--threshold-value must be below {limit} for the {args.threshold} rule")
    if args.bootstrap_pcs and args.n_components and args.bootstrap_pcs < args.n_components:
        parser.error("--bootstrap-pcs must be at least --n-components")
    values = {field.name: getattr(args, field.name) for field in fields(Settings)}
    lists = {k: tuple(dict.fromkeys(v)) for k, v in values.items() if isinstance(v, list)}
    return args, Settings(**values | lists)
