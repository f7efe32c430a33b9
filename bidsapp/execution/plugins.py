"""Running nodes on this host, so that failures are reported and nothing is left running."""

import ctypes
import multiprocessing
import os
import shutil
import signal
import sys
from multiprocessing.connection import Connection, wait
from pathlib import Path
from traceback import format_exc
from typing import Any

import yaml
from nipype.pipeline.engine import Node
from nipype.pipeline.plugins import MultiProcPlugin

from fmrilica.execution.failures import KILLED
from fmrilica.execution.monitor import Monitor
from fmrilica.formats import files
from fmrilica.formats.errors import BadUsage

_LOCAL_NAMES = ("MultiProc", "LegacyMultiProc", "Linear")
_PR_SET_PDEATHSIG = 1
_WAKE_SECONDS = 0.2  # to show progress


def read_plugin_file(path: Path) -> tuple[bool, dict[str, Any]]:
    """Whether it asks for Slurm, and its ``plugin_args``."""
    files.require_readable(path)
    try:
        content = yaml.safe_load(path.read_bytes())
        name, arguments = content["plugin"], dict(content.get("plugin_args") or {})
    except (yaml.YAMLError, TypeError, KeyError, ValueError) as error:
        raise BadUsage(f"{path} is no plugin file. It needs a line 'plugin: SLURM'.") from error
    if name not in ("SLURM", *_LOCAL_NAMES):
        raise BadUsage(
            f"{path}: the plugin '{name}' is not supported, as its failures would go unseen. "
            "Use SLURM or MultiProc, or submit a job for each subject."
        )
    if name == "SLURM" and not shutil.which("sbatch"):
        raise BadUsage(f"{path} asks for Slurm, but there is no sbatch here. Run where there is.")
    return name == "SLURM", arguments


class Watched:
    """A plugin that tells a monitor what happens, and can be stopped."""

    poll_seconds: float
    monitor: Monitor
    proc_done: Any
    procs: list[Node]
    pending_tasks: list[tuple[int, int]]

    def stop(self) -> None:
        raise NotImplementedError

    def _send_procs_to_workers(self, **arguments: Any) -> None:
        super()._send_procs_to_workers(**arguments)  # type: ignore[misc]
        running = [self.procs[job] for _, job in self.pending_tasks]
        self.monitor.on_poll(running, int(self.proc_done.sum()) - len(running), len(self.procs))

    def _report_crash(self, node: Node, result: dict[str, Any]) -> None:
        self.monitor.on_failure(node, "".join(result["traceback"]))


class LocalPlugin(Watched, MultiProcPlugin):
    """A process for each node. Unlike a pool's, its memory is returned and its death is seen."""

    poll_seconds = 0.0  # it waits on its workers instead

    def __init__(self, nprocs: int, mem_gb: float) -> None:
        super().__init__({"n_procs": nprocs, "memory_gb": mem_gb, "raise_insufficient": False})
        self._workers: dict[int, tuple[Any, Connection]] = {}

    def stop(self) -> None:
        for process, _ in self._workers.values():
            process.kill()
            process.join()

    def _send_procs_to_workers(self, **arguments: Any) -> None:
        n_started = self.proc_done.sum()
        super()._send_procs_to_workers(**arguments)
        if self._workers and self.proc_done.sum() == n_started:
            wait([receiver for _, receiver in self._workers.values()], _WAKE_SECONDS)

    def _sort_jobs(self, jobids: list[int], scheduler: None = None) -> list[int]:
        """Finish one run before starting the next, and its widest nodes first."""
        return sorted(
            jobids, key=lambda job: (self.procs[job]._hierarchy, -self.procs[job].n_procs)
        )

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        context = multiprocessing.get_context("fork")  # so that no worker imports anything again
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(node, sender, os.getpid()))
        process.start()
        sender.close()
        self._taskid += 1
        self._workers[self._taskid] = (process, receiver)
        return self._taskid

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        receiver = self._workers[taskid][1]
        if not receiver.poll():
            return None
        try:
            return {"result": None, "traceback": receiver.recv()}
        except EOFError:
            return {"result": None, "traceback": KILLED}

    def _clear_task(self, taskid: int) -> None:
        process, receiver = self._workers.pop(taskid)
        process.join()
        receiver.close()


def _work(node: Node, sender: Connection, parent: int) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    if sys.platform == "linux":  # an orphan would write on into a folder that is no longer locked
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    try:
        node.run()
    except Exception:
        sender.send(format_exc())
    else:
        sender.send(None)
