"""This module is ``fmrilica-demo``. It simulates a small study, and runs both levels on it.

The simulator is imported only inside functions, to keep ``--help`` fast.
"""

import argparse
import sys
from pathlib import Path

from fmrilica import cli
from fmrilica.execution import resources
from fmrilica.formats.io.errors import BadUsage, UserError, from_os_error

N_SUBJECTS, N_SURFACE_SUBJECTS = 14, 10
SESSIONS = ("pre", "post")
MAX_MOTION_MM = 0.5
ANATOMY_MM = 2
# Each kind of study has files that the others lack.
_FILES_OF_KIND = {
    "volumes": "sub-*/func/*_bold.nii.gz",
    "surfaces": "sub-*/func/*_bold.func.gii",
    "two sessions": "sub-*/ses-*",
}


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the demo's command line."""
    parser = argparse.ArgumentParser(
        "fmrilica-demo",
        description="Simulate a small fMRI study of patients and controls, and analyse it with "
        "fmrilica. The study has five well-known networks, artefacts, and two differences between "
        "the groups. At the end, the demo lists what was planted, so that you can check the "
        "results. Nothing is downloaded.",
    )
    parser.add_argument(
        "output_dir",
        type=Path,
        help="The folder to write to. The simulated dataset goes into its subfolder 'study', and "
        "the results and reports go into 'results'.",
    )
    parser.add_argument(
        "--study-only",
        action="store_true",
        help="Write the simulated dataset, but do not analyse it (default: analyse it too).",
    )
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument(
        "--surface",
        action="store_true",
        help=f"Simulate {N_SURFACE_SUBJECTS} subjects on the fsaverage5 cortical surface "
        f"(default: {N_SUBJECTS} subjects as volumes in MNI space).",
    )
    kinds.add_argument(
        "--longitudinal",
        action="store_true",
        help="Simulate two sessions per subject, and test whether the groups change differently "
        "between them (default: one session, and a comparison of the groups).",
    )
    return parser


def main(argv: list[str] | None = None) -> int:
    """Run the demo, and return its exit code."""
    parser = build_parser()
    args = parser.parse_args(argv)
    root = args.output_dir.resolve()
    if sys.platform == "win32":
        parser.error(cli.ON_WINDOWS)
    resources.keep_libraries_serial()
    try:
        _check_folder(root / "study", args)
        _simulate(root / "study", args)
    except (UserError, OSError) as raised:
        error = from_os_error(raised) if isinstance(raised, OSError) else raised
        print(f"fmrilica-demo: error: {error}", file=sys.stderr)
        return error.exit_code
    if not args.study_only and (exit_code := _analyse(root, args)):
        return exit_code
    _say_what_was_planted(root, args)
    return 0


def _check_folder(study: Path, args: argparse.Namespace) -> None:
    """Refuse a folder that holds anything but an earlier simulated study of the same kind."""
    from fmrilica.demo.study import SIMULATOR
    from fmrilica.formats.bids.dataset import Dataset, require_writable

    require_writable(study)
    if any(study.iterdir()) and SIMULATOR not in Dataset.open(study).generators:
        raise BadUsage(f"{study} holds files that the demo did not write. Choose another folder.")
    wanted = "surfaces" if args.surface else "two sessions" if args.longitudinal else "volumes"
    for kind, pattern in _FILES_OF_KIND.items():
        if kind != wanted and any(study.glob(pattern)):
            raise BadUsage(f"{study} holds the demo's study of {kind}. Choose another folder.")


def _simulate(folder: Path, args: argparse.Namespace) -> None:
    from fmrilica.demo import recipes
    from fmrilica.demo.study import write_participants, write_surface_study, write_volume_study
    from fmrilica.formats.external import template

    count = N_SURFACE_SUBJECTS if args.surface else N_SUBJECTS
    print(f"Simulating {count} subjects in {folder}", file=sys.stderr)
    if args.surface:
        surfaces = recipes.surface_study(count)
        write_surface_study(folder, surfaces, recipes.SURFACE_SPACE)
        write_participants(folder, surfaces)
    else:
        volumes, sessions = recipes.volume_study(count), SESSIONS if args.longitudinal else ()
        write_volume_study(folder, volumes, template.SPACE, template.load(ANATOMY_MM), sessions)
        write_participants(folder, volumes)


def _analyse(root: Path, args: argparse.Namespace) -> int:
    """Run the participant level and then the group level, and return the exit code."""
    folders = [str(root / "study"), str(root / "results")]
    group = ["group", "--compare", "group:session" if args.longitudinal else "group"]
    if not args.surface:
        group += ["--max-motion", str(MAX_MOTION_MM)]
    return cli.main([*folders, "participant"]) or cli.main([*folders, *group])


def _say_what_was_planted(root: Path, args: argparse.Namespace) -> None:
    from fmrilica.demo.planted import describe
    from fmrilica.execution.console import say

    say(f"\n{describe(args.surface, args.longitudinal)}\n")
    if args.study_only:
        say(f"The study is in {root / 'study'}")
    else:
        say(f"Open this page first: {root / 'results' / 'group.html'}")
        say(f"Then look at one subject: {root / 'results' / 'sub-01.html'}")
