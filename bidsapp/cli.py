"""This module is the ``fmrilica`` command. It turns a command line into an exit code."""

import os
import sys
from argparse import Namespace
from importlib import import_module

from fmrilica.algorithms.settings import Settings
from fmrilica.execution import resources
from fmrilica.execution.signals import Stopped, stoppable
from fmrilica.formats.io.errors import UserError, from_os_error
from fmrilica.parser import parse

ON_WINDOWS = (
    "fmrilica cannot run directly on Windows, which lacks the process and file-locking features "
    "that it needs. Use the Windows Subsystem for Linux (WSL), or Docker."
)


def main(argv: list[str] | None = None) -> int:
    """Run the command, print its errors, and return the exit code."""
    argv = sys.argv[1:] if argv is None else argv
    args, settings = parse(argv)
    if sys.platform == "win32":
        print(f"fmrilica: error: {ON_WINDOWS}", file=sys.stderr)
        return 2
    resources.keep_libraries_serial()
    try:
        with stoppable():
            errors = _run(args, settings, argv)
    except UserError as error:
        errors = [error]
    except OSError as error:
        errors = [from_os_error(error)]
    except Stopped as stopped:
        _say_stopped()
        return 128 + stopped.args[0]
    for message in dict.fromkeys(map(str, errors)):
        print(f"fmrilica: error: {message}", file=sys.stderr)
    return errors[0].exit_code if errors else 0


def _say_stopped() -> None:
    """Say that the job has stopped, unless the terminal has closed."""
    try:
        print("fmrilica: stopped. Run the same command again to resume.", file=sys.stderr)
    except OSError:  # Python would try to write again as it exits, and then change the exit code
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _run(args: Namespace, settings: Settings, argv: list[str]) -> list[UserError]:
    """Run the requested analysis level, and return the errors that it collected."""
    with resources.importing():  # late, so that --help is quick
        from fmrilica.execution.job import Job

        level = import_module(f"fmrilica.{args.analysis_level}_level")
    with Job(args, settings, argv) as job:
        (level.rebuild_reports if args.reports_only else level.analyse)(job)
    return job.errors
