"""This module writes the batch script of a node, and reads the files in which its job reports."""

import os
import pickle
import re
import shlex
import sys
import uuid
from contextlib import suppress
from pathlib import Path

from nipype.pipeline.engine import Node

from fmrilica.execution.cluster import slurm_job
from fmrilica.formats.io.errors import BadUsage

# If sbatch times out, several jobs may have this script. The first to start creates the owner's
# file, and the others do nothing. A requeued job keeps its number, so it is still the owner.
_BODY = """
(set -C; echo "job ${SLURM_JOB_ID:-}" >"$owner") 2>/dev/null || true
if [ "$(cat "$owner")" != "job ${SLURM_JOB_ID:-}" ] || [ -e "$outcome" ]; then exit 0; fi
trap '[ -e "$outcome" ] || echo exit >>"$events"' EXIT
trap 'exit 143' TERM
echo start >>"$events"
"""
_STATES_IN_LOG = {"PREEMPTION": "PREEMPTED", "NODE FAILURE": "NODE_FAIL", "TIME LIMIT": "TIMEOUT"}


class BatchScript:
    """A batch script runs one node. However often it is submitted, only one job does the work."""

    def __init__(self, node: Node, template: str) -> None:
        if "\\" in node.base_dir:
            raise BadUsage(
                f"Slurm cannot use the work folder {node.base_dir}, because its path contains a "
                "backslash. Choose another folder with -w."
            )
        folder = Path(node.output_dir()).parent / "batch"
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{node.name}_{uuid.uuid4().hex[:8]}.sh"
        self.log_file = self._file("log")
        self._file("node").write_bytes(pickle.dumps(node))
        variables = [
            f"{kind}={shlex.quote(str(self._file(kind)))}"
            for kind in ("owner", "events", "outcome")
        ]
        command = shlex.join([sys.executable, "-m", slurm_job.__name__, str(self._file("node"))])
        lines = [template, *variables, _BODY.strip(), f'{command} "$outcome"', ""]
        self.path.write_bytes(os.fsencode("\n".join(lines)))

    def outcome(self) -> str | None:
        """Return the node's traceback, "" if it succeeded, or None if the job has not said."""
        os.listdir(self.path.parent)  # noqa: PTH208 (it makes NFS forget that a file was missing)
        return self._read("outcome")

    def owner(self) -> str | None:
        """Return the number of the job that does the work, or None if no job has started."""
        found = re.fullmatch(r"job (\d+)\n", self._read("owner") or "")
        return found[1] if found else None

    def events(self) -> list[str]:
        """Return "start" for each start of the job, and "exit" for each end without an outcome."""
        return (self._read("events") or "").split()

    def state_in_log(self) -> str | None:
        """Return the state that Slurm's last message in the log implies, if there is one."""
        causes = re.findall(r"CANCELLED AT \S+ (?:DUE TO ([A-Z ]*[A-Z]))?", self._read("log") or "")
        return _STATES_IN_LOG.get(causes[-1]) if causes else None

    def withdraw(self) -> None:
        """Make sure that a job which starts this script from now on does nothing."""
        with suppress(OSError):  # a full disk must not keep us from cancelling the jobs
            self._file("owner").write_text("withdrawn\n")

    def _file(self, kind: str) -> Path:
        return self.path.with_suffix(f".{kind}")

    def _read(self, kind: str) -> str | None:
        try:
            return self._file(kind).read_text(errors="replace")
        except FileNotFoundError:
            return None
