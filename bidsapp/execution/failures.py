"""This module turns the traceback of a failed node into a message for the user."""

import json
import os
import re

from fmrilica.formats.io.errors import UserError, from_os_error

KILLED = "worker killed"  # sentences for the user may follow it
_REFUSAL = re.compile(r"StepRefused: (\{.*\})")
_OS_ERROR = re.compile(r"Error: \[Errno (\d+)\] [^:\n]*(?:: ['\"](.*?)['\"])?")


class WorkerLost(UserError):
    """A worker was killed or ran out of memory. The next one would probably end in the same way."""


def explain(traceback: str, what: str) -> UserError | None:
    """Return the error to show for the node named ``what``, or None if the cause is a bug."""
    if refusal := _REFUSAL.search(traceback):
        content = json.loads(refusal[1])
        error = UserError(content["message"])
        error.exit_code = content["code"]
        return error
    if KILLED in traceback or "MemoryError" in traceback:
        details = traceback.removeprefix(KILLED) if traceback.startswith(KILLED) else ""
        return WorkerLost(
            f"{what}: the worker process was killed or ran out of memory. Give the job more memory "
            f"or time, or lower --nprocs, then run the same command to resume.{details}"
        )
    if found := _OS_ERROR.search(traceback):
        return from_os_error(OSError(int(found[1]), os.strerror(int(found[1])), found[2]))
    return None
