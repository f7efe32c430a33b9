"""This module follows one batch script from its submission to its end."""

import math
import time
from dataclasses import dataclass, field

from nipype.pipeline.engine import Node

from fmrilica.execution.cluster import slurm_job
from fmrilica.execution.cluster.slurm_commands import LAUNCH_FAILED, CommandFailed, JobId, Listed
from fmrilica.execution.cluster.slurm_script import BatchScript
from fmrilica.execution.console import log
from fmrilica.workflows.nodes import describe

# A job in one of these states has ended through no fault of its own, and Slurm will not requeue it.
INTERRUPTED = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL", LAUNCH_FAILED)
_FAILED = ("FAILED", "CANCELLED", "TIMEOUT", "DEADLINE", "OUT_OF_MEMORY")
_GONE = "GONE"  # squeue no longer lists the job
_ENDED = (*INTERRUPTED, *_FAILED, "COMPLETED", _GONE)
_REQUEUED = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "SPECIAL_EXIT")


@dataclass(eq=False)
class Task:
    """A task is a node's script and its jobs. There are several only after sbatch has failed."""

    node: Node
    script: BatchScript
    n_interruptions: int = 0  # of the node's earlier scripts
    states: dict[JobId, str] = field(default_factory=dict)
    events: list[str] = field(default_factory=list)
    submit_at: float = 0.0
    refusal: CommandFailed | None = None
    n_refusals: int = 0
    may_have_unknown_jobs: bool = False
    ended_at: float = math.inf
    _n_events_announced: int = 0

    @property
    def title(self) -> str:
        return describe(self.node)

    @property
    def live_jobs(self) -> list[JobId]:
        """Return the jobs that may still be in the queue."""
        return [j for j, s in self.states.items() if s not in _ENDED or s == LAUNCH_FAILED]

    @property
    def _has_exited(self) -> bool:
        return self.events[-1:] == ["exit"]

    def update(self, listed: list[Listed], cluster: str | None) -> None:
        """Take the states of this task's jobs from what squeue lists for one cluster."""
        self.states |= {job: _GONE for job in self.states if job.cluster == cluster}
        owner = self.script.owner() if self.may_have_unknown_jobs else None
        for job, state, details in listed:
            if job in self.states or self.script.path.name in details:
                self.states[job] = state
        if owner and all(job.number != owner for job in self.states):
            self.states[JobId(owner, cluster)] = "RUNNING"  # the next answer will tell
        if self._state() in _ENDED:
            self.note_end()
        else:
            self.ended_at = math.inf

    def note_end(self) -> None:
        """Start the time in which the job's files may still appear on this host."""
        self.ended_at = min(self.ended_at, time.monotonic())

    def announce_requeueing(self) -> None:
        """Tell the user, once, if the job was stopped and waits in the queue again."""
        is_news = self._has_exited and self._n_events_announced < len(self.events)
        if is_news and self._state() in _REQUEUED:
            self._n_events_announced = len(self.events)
            log.info("%s: Slurm has requeued the job. Waiting for it to start again.", self.title)

    def final_state(self) -> str | None:
        """Return the state in which the job ended, or None while an outcome may still come."""
        state = self._state()
        if state in (*INTERRUPTED, *_FAILED):
            return state
        is_overdue = time.monotonic() > self.ended_at + slurm_job.LATE_SECONDS
        if is_overdue or (state in _ENDED and self._has_exited):
            return self.script.state_in_log() or "ended without a result"
        return None

    def _state(self) -> str:
        """Return the state of the job that does the work, or of one that may yet do it."""
        states = list(self.states.values())
        if self.may_have_unknown_jobs and (owner := self.script.owner()):
            own = [state for job, state in self.states.items() if job.number == owner]
            states = own or ["RUNNING"]
        return min(states, key=lambda state: state in _ENDED, default="PENDING")
