"""``fmrilica``: from the command line to an exit code."""

import signal
import sys
from types import FrameType

from fmrilica import resources
from fmrilica.formats.errors import UserError, from_os_error
from fmrilica.parser import parse


class Stopped(BaseException):
    """No ``Exception``, so that nipype does not take it for one node's failure."""


def _stop(number: int, frame: FrameType | None) -> None:
    raise Stopped(number)


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    args, settings = parse(argv)
    resources.keep_libraries_serial()
    before = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        from fmrilica import group_level, participant_level  # late, so that --help is quick
        from fmrilica.job import Job

        level = group_level if args.analysis_level == "group" else participant_level
        with Job(args, settings, argv) as job:
            (level.rebuild_reports if args.reports_only else level.analyse)(job)
        errors = job.errors
    except UserError as error:
        errors = [error]
    except OSError as error:
        errors = [from_os_error(error)]
    except Stopped as stopped:
        print("fmrilica: stopped. Run the same command again to resume.", file=sys.stderr)
        return 128 + stopped.args[0]
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    for message in dict.fromkeys(map(str, errors)):
        print(f"fmrilica: error: {message}", file=sys.stderr)
    return errors[0].exit_code if errors else 0
