"""This module calls sbatch, squeue and scancel, and reads their answers."""

import os
import re
import subprocess
import time
from collections.abc import Iterable
from typing import NamedTuple

SUBMIT_SECONDS = 300.0  # sbatch itself tries for two minutes if the queue is full
ANSWER_SECONDS = 120.0
CANCEL_PAUSES = (0.0, 1.0, 4.0)  # the seconds before each call of scancel
LAUNCH_FAILED = "LAUNCH_FAILED"  # our name for a job that Slurm holds because it could not start
_SUBMITTED = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?|^(\d+)(?:;(\S+))?$", re.M)
_PASSING = re.compile(
    r"timed? ?out|unable to contact|zero bytes|try again|temporar|standby|queue full|munge"
    r"|(communication \w+|message \w+) failure|connection (refused|reset)|authentication"
    r"|not available at the moment|unexpected message",
    re.I,
)
_MISTAKE = re.compile(r"invalid|unrecognized option", re.I)


class JobId(NamedTuple):
    """A job is known by its number, and by its cluster if that is not the default one."""

    number: str
    cluster: str | None


class Listed(NamedTuple):
    """This is one line of squeue. ``details`` has the script's path and the reason to wait."""

    job: JobId
    state: str
    details: str


class CommandFailed(Exception):
    """A command of Slurm has failed. The message is Slurm's own."""

    @property
    def is_passing(self) -> bool:
        """Say whether the controller was busy or away. It may have acted all the same."""
        return bool(_PASSING.search(str(self)))

    @property
    def is_mistake(self) -> bool:
        """Say whether Slurm blames an option, so that trying again cannot help."""
        return not self.is_passing and bool(_MISTAKE.search(str(self)))

    @property
    def is_job_limit(self) -> bool:
        """Say whether the user has as many jobs in the queue as Slurm allows."""
        return bool(re.search(r"(Max|Grp)SubmitJob", str(self)))


def submit(arguments: list[str]) -> JobId:
    """Call sbatch, and return the new job."""
    response = _call(["sbatch", *arguments], SUBMIT_SECONDS)
    if not (found := _SUBMITTED.search(response.stdout)):
        raise _failure(response)
    return JobId(found[1] or found[3], found[2] or found[4])


def list_jobs(cluster: str | None) -> list[Listed]:
    """Return the user's jobs on a cluster, with those that ended in the last few minutes."""
    options = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
    response = _call(["squeue", *_flags(cluster), *options, "--format=%A %T %o %r"], ANSWER_SECONDS)
    if response.returncode:
        raise _failure(response)
    jobs = []
    for number, state, details in re.findall(r"^ *(\d+) *(\S*)(.*)", response.stdout, re.M):
        is_stuck = state == "PENDING" and "launch failed requeued held" in details
        jobs.append(Listed(JobId(number, cluster), LAUNCH_FAILED if is_stuck else state, details))
    return jobs


def cancel(jobs: Iterable[JobId]) -> list[JobId]:
    """Cancel the jobs, and return those for which Slurm could not be reached."""
    by_cluster: dict[str | None, list[JobId]] = {}
    for job in dict.fromkeys(jobs):
        by_cluster.setdefault(job.cluster, []).append(job)
    return [job for own in by_cluster.values() if not _cancel_together(own) for job in own]


def _cancel_together(jobs: list[JobId]) -> bool:
    """Cancel jobs of one cluster, and say whether Slurm answered."""
    command = ["scancel", *_flags(jobs[0].cluster), *(job.number for job in jobs)]
    for pause in CANCEL_PAUSES:
        time.sleep(pause)
        if not _failure(_call(command, ANSWER_SECONDS)).is_passing:
            return True
    return False


def _flags(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _failure(response: subprocess.CompletedProcess[str]) -> CommandFailed:
    said = " ".join(response.stderr.split())
    return CommandFailed(said or f"{response.args[0]} ended with exit code {response.returncode}")


def _call(command: list[str], seconds: float) -> subprocess.CompletedProcess[str]:
    """Run a Slurm command without the user's default filters, which would hide our jobs.

    The command is detached from the terminal, so that a closing terminal does not end scancel.
    """
    filters = ("SQUEUE_", "SCANCEL_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(filters)}
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
            env=environment,
            timeout=seconds,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        said = f"{command[0]} timed out after {seconds:g} s"
        return subprocess.CompletedProcess(command, 1, "", said)
