"""This module runs each node as a Slurm job, and waits out or retries the faults that pass."""

import math
import time
from contextlib import suppress
from typing import Any

from nipype.pipeline.engine import Node

from fmrilica.algorithms.wording import counted
from fmrilica.execution.cluster import slurm_commands
from fmrilica.execution.cluster.slurm_commands import CommandFailed, JobId
from fmrilica.execution.cluster.slurm_options import SlurmOptions
from fmrilica.execution.cluster.slurm_script import BatchScript
from fmrilica.execution.cluster.slurm_task import INTERRUPTED, Task
from fmrilica.execution.console import log
from fmrilica.execution.failures import KILLED
from fmrilica.execution.scheduler import Ended
from fmrilica.formats.io.errors import BadUsage, UserError
from fmrilica.workflows.nodes import is_intact

SILENCE_SECONDS = 600.0  # a busy controller may fail to answer for this long
# A job writes a file when it ends. We call squeue only to find the jobs that could not do so, and
# we call it rarely, as its manual asks. After a fault, the pauses start short and then double.
FILE_SECONDS, QUEUE_SECONDS, SOON_SECONDS = 0.5, 30.0, 1.0
MAX_REQUEUES = 20


class SlurmWorkers:
    """This class submits nodes to Slurm and follows their jobs.

    ``arguments`` may have nipype's ``sbatch_args``, ``template``, ``max_jobs``, ``max_tries`` and
    ``retry_timeout``.
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._options = SlurmOptions(arguments)
        self._tasks: list[Task] = []
        self._retired: list[Task] = []  # they have ended, but a second job of theirs may turn up
        self._asked, self._interval = time.monotonic(), QUEUE_SECONDS
        self._silent_since = math.inf

    @property
    def running(self) -> list[Node]:
        return [task.node for task in self._tasks]

    def has_room_for(self, node: Node) -> bool:
        """Say whether a node can start now. None can while another waits to be submitted again."""
        all_submitted = all(task.states for task in self._tasks)
        return all_submitted and len(self._tasks) < self._options.max_jobs

    def start(self, node: Node) -> None:
        self._submit(self._add_task(node))

    def ended(self) -> list[Ended]:
        """Wait briefly, and return the nodes that have ended, each with its outcome."""
        time.sleep(FILE_SECONDS)
        if time.monotonic() >= self._asked + self._interval:
            self._ask_queue()
        self._submit_waiting()
        found = [(task.node, self._follow(task)) for task in list(self._tasks)]
        return [(node, ending or None) for node, ending in found if ending is not None]

    def stop(self) -> None:
        """Cancel all our jobs, also those that are requeued or that sbatch did not report."""
        tasks = [*self._tasks, *self._retired]
        for task in tasks:
            task.script.withdraw()
        if any(task.may_have_unknown_jobs for task in tasks):
            with suppress(CommandFailed):
                self._update(tasks)
        self._tasks, self._retired = [], []
        _cancel([job for task in tasks for job in task.live_jobs])

    def _add_task(self, node: Node, n_interruptions: int = 0) -> Task:
        self._tasks.append(Task(node, BatchScript(node, self._options.template), n_interruptions))
        return self._tasks[-1]

    def _submit(self, task: Task) -> None:
        """Call sbatch for a task. If it fails and that may pass, plan the next try."""
        options = self._options.sbatch_options(task.node, task.script.log_file)
        was_in_doubt, task.may_have_unknown_jobs = task.may_have_unknown_jobs, True
        try:  # a signal may arrive before sbatch has told us the job's number
            task.states[slurm_commands.submit([*options, str(task.script.path)])] = "PENDING"
            task.may_have_unknown_jobs = was_in_doubt
        except CommandFailed as failure:
            self._plan_retry(task, failure)

    def _plan_retry(self, task: Task, failure: CommandFailed) -> None:
        if not self._options.is_worth_retrying(failure):
            raise BadUsage(
                f"Slurm refused {task.script.path}: {failure}. Check sbatch_args in the plugin "
                "file."
            )
        if task.refusal is None:
            log.info("%s: sbatch failed, but the problem may be temporary: %s", task.title, failure)
        task.refusal = failure
        if failure.is_job_limit and any(other.states for other in self._tasks):
            task.submit_at = time.monotonic() + QUEUE_SECONDS  # one of our jobs will make room
        else:
            task.n_refusals += 1
            task.submit_at = time.monotonic() + self._options.pause(task.n_refusals)

    def _submit_waiting(self) -> None:
        """Submit the first task that has no job, unless Slurm turns out to have taken it."""
        task = next((task for task in self._tasks if not task.states), None)
        if task is None or time.monotonic() < task.submit_at:
            return
        if task.may_have_unknown_jobs and not self._ask_queue():
            task.submit_at = time.monotonic() + self._interval
        elif task.states:
            log.debug("%s: Slurm accepted the job, although sbatch failed", task.title)
        elif task.n_refusals <= self._options.n_retries:
            self._submit(task)
        else:
            raise UserError(
                f"{task.title}: sbatch failed {counted(task.n_refusals, 'time')}: {task.refusal}. "
                "Run the same command when Slurm accepts jobs again, or raise max_tries in the "
                "plugin file."
            )

    def _ask_queue(self) -> bool:
        """Update the states of the jobs, and say whether Slurm answered."""
        self._asked, self._interval = time.monotonic(), min(2 * self._interval, QUEUE_SECONDS)
        try:
            self._update([*self._tasks, *self._retired])
        except CommandFailed as failure:
            self._silent_since = min(self._silent_since, self._asked)
            if time.monotonic() > self._silent_since + SILENCE_SECONDS:
                raise UserError(
                    f"Slurm does not answer: {failure}. Run the same command when Slurm is "
                    "available again."
                ) from None
            return False
        self._silent_since = math.inf
        for task in self._tasks:
            task.announce_requeueing()
        _cancel([job for task in self._retired for job in task.live_jobs])
        return True

    def _update(self, tasks: list[Task]) -> None:
        clusters = {job.cluster for task in tasks for job in task.states}
        if any(task.may_have_unknown_jobs for task in tasks):
            clusters |= self._options.clusters
        for cluster in clusters:
            listed = slurm_commands.list_jobs(cluster)
            for task in tasks:
                task.update(listed, cluster)

    def _follow(self, task: Task) -> str | None:
        """Return the traceback of a task's node, "" if it succeeded, or None if it is not over."""
        if (outcome := task.script.outcome()) is not None:
            if outcome or is_intact(task.node):
                self._retire(task)
                return outcome
            task.note_end()
        self._read_events(task)
        if (state := task.final_state()) is None:
            return None
        self._retire(task)
        _cancel(task.live_jobs)
        if state in INTERRUPTED:
            self._start_again(task, state)
            return None
        numbers = ", ".join(job.number for job in task.states)
        return f"{KILLED} Slurm job {numbers}: {state}. Its script is {task.script.path}."

    def _read_events(self, task: Task) -> None:
        """Read whether the job was stopped or started again. Only squeue can say why it stopped."""
        before, task.events = task.events, task.script.events()
        if task.events.count("exit") > before.count("exit"):
            self._interval = SOON_SECONDS
        if task.events.count("start") > MAX_REQUEUES + 1:
            raise _too_often(task, f"requeued more than {MAX_REQUEUES} times")

    def _retire(self, task: Task) -> None:
        task.script.withdraw()
        self._tasks.remove(task)
        if task.may_have_unknown_jobs:
            self._retired.append(task)

    def _start_again(self, task: Task, state: str) -> None:
        count = task.n_interruptions + 1
        if count > self._options.n_retries:
            raise _too_often(
                task, f"interrupted {counted(count, 'time')}, most recently with the state {state}"
            )
        log.info(
            "%s: Slurm ended the job with the state %s. Submitting it again.", task.title, state
        )
        self._add_task(task.node, count)


def _too_often(task: Task, what: str) -> UserError:
    return UserError(
        f"{task.title}: its Slurm job was {what}. Run the same command to resume, if possible on "
        "a partition where jobs are not preempted."
    )


def _cancel(jobs: list[JobId]) -> None:
    if left := slurm_commands.cancel(jobs):
        log.warning(
            "Slurm did not answer, so some jobs may still be running. Cancel them before you run "
            "the command again: scancel %s",
            " ".join(job.number for job in left),
        )
