"""nipype's Slurm plugin, with each node asking for its own threads and memory."""

import math
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node
from nipype.pipeline.plugins import SLURMPlugin
from nipype.pipeline.plugins.tools import create_pyscript

from fmrilica.execution.plugins import Watched
from fmrilica.formats.errors import BadUsage, UserError

HEADROOM_MB = 512  # a job that exceeds its request is killed
SILENCE_SECONDS = 600.0  # for which a busy controller may fail to answer


class ClusterPlugin(Watched, SLURMPlugin):
    """It calls sbatch and squeue itself. nipype quotes no paths and misses their exit codes."""

    poll_seconds = 1.0

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__(plugin_args=arguments)
        self._queued: set[int] = set()
        self._answered = time.monotonic()

    def stop(self) -> None:
        if self._pending:
            _call("scancel", *map(str, self._pending))

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        if {"'", "\\", "%"} & set(node.base_dir):
            raise BadUsage(f"Slurm cannot work in {node.base_dir}. Choose a -w without ', \\ or %.")
        for stale in Path(node.output_dir()).glob("result_*.pklz"):
            stale.unlink()  # it would pass for the result of a job that was cancelled
        program = Path(create_pyscript(node, updatehash))
        script = program.with_suffix(".sh")
        script.write_text(f"{self._template}\nexec {shlex.join([sys.executable, str(program)])}\n")
        done = _call(
            "sbatch",
            f"--job-name={node.name}.{node.title}",
            f"--output={program.with_suffix('.log')}",
            *shlex.split(self._sbatch_args or ""),
            f"--cpus-per-task={node.n_procs}",
            f"--mem={math.ceil(node.mem_gb * 1024) + HEADROOM_MB}M",
            str(script),
        )
        if not (found := re.search(self._jobid_re, done.stdout)):
            said = " ".join(done.stderr.split())
            raise BadUsage(f"Slurm refused {script}: {said}. Check the plugin file's sbatch_args.")
        job = int(found[1])
        self._pending[job] = node.output_dir()
        self._queued.add(job)
        return job

    def _send_procs_to_workers(self, **arguments: Any) -> None:
        """Once a poll, so one question to the controller serves all jobs."""
        done = _call("squeue", "--noheader", "--all", f"--user={os.getuid()}", "--format=%A")
        if not done.returncode:
            self._queued, self._answered = set(map(int, done.stdout.split())), time.monotonic()
        elif time.monotonic() > self._answered + SILENCE_SECONDS:
            raise UserError(f"Slurm does not answer: {done.stderr.strip()}. Rerun when it does.")
        super()._send_procs_to_workers(**arguments)

    def _is_pending(self, taskid: int) -> bool:
        return taskid in self._queued


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, check=False)
